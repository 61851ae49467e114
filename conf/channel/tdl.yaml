_target_: nafdm_torch.TDLChannel
model: A
delay_spread_ns: 300
carrier_hz: 4e9
subcarrier_spacing_hz: 30e3 # of the whole frame
sample_rate_hz: null # in place of the spacing
speed_kmh: 500
pulse: null # sinc or raised_cosine; null rounds each delay
gaussian: false # true: exactly Rayleigh paths in place of Sionna's, as sampling=fades needs
