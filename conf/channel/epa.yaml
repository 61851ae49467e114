_target_: nafdm_torch.ProfileChannel
profile: epa
carrier_hz: 4e9
subcarrier_spacing_hz: 30e3 # of the whole frame
sample_rate_hz: null # in place of the spacing
speed_kmh: 500
pulse: null # sinc or raised_cosine; null rounds each delay
