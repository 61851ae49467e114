_target_: nafdm_torch.Precoded
seed: 0 # of its phases and its permutation
