_target_: nafdm_torch.training.rate_loss # 1 less the bit-metric rate
