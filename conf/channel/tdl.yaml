_target_: nafdm_torch.TDLChannel
model: A
delay_spread_ns: 300
carrier_hz: 4e9
subcarrier_spacing_hz: 30e3
speed_kmh: 500
