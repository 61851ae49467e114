_target_: nafdm_torch.training.Cosine
warmup: 0 # steps
