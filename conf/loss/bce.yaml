_target_: nafdm_torch.training.cross_entropy
