_target_: nafdm_torch.MMSE
unbiased: true
