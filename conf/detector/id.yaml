_target_: nafdm_torch.ID
iterations: 10
