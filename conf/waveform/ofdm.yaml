_target_: nafdm_torch.NAFDM
num_subcarriers: 32
alpha: 1.0
c1: 0.0
c2: 0.0
cp_length: 8
