_target_: nafdm_torch.Precoded
seed: 0 # of the random precoder that it starts as
learnable: true
