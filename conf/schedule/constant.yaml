_target_: nafdm_torch.training.Constant
warmup: 0 # steps
