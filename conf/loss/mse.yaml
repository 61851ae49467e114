_target_: nafdm_torch.training.squared_error
