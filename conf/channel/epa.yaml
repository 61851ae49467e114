_target_: nafdm_torch.ProfileChannel
profile: epa
carrier_hz: 4e9
subcarrier_spacing_hz: 30e3
speed_kmh: 500
