_target_: nafdm_torch.MRCDFE
iterations: 30
branches: null # null: all
