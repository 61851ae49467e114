_target_: nafdm_torch.LDPCCode
rate: 5/6
length: null # null: the first from 768 bits on that fills whole frames
iterations: 20
backend: auto # or sionna, for Sionna's decoder in place of the compiled one
