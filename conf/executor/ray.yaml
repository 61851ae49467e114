_target_: nafdm_torch.simulation.RayExecutor
address: null # null: start an instance on loopback
workers: null # null: all cores
