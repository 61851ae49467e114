_target_: nafdm_torch.SphereDecoder
max_nodes: 5000000
