_target_: nafdm_torch.simulation.LocalExecutor
