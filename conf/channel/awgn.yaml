_target_: nafdm_torch.AWGNChannel
