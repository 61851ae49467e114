_target_: nafdm_torch.OCDM
num_subcarriers: 32
alpha: 1.0
c1: null # null: 1 / 2N
c2: null # null: 1 / 2N
cp_length: 8
prefix: cyclic # or chirp
