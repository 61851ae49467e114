_target_: nafdm_torch.MRCDFE
iterations: null # null: the limit of the sweeps
branches: null # null: all
