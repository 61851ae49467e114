_target_: nafdm_torch.LDPCCode
rate: 5/6
length: null # null: the first from 768 bits on that fills whole frames
iterations: 20
