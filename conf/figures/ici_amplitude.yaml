kind: ici_amplitude
title: Correlation between subcarriers (N = 16)
shared:
  waveform.num_subcarriers: 16
runs:
  alpha_100: {label: "α = 1", waveform.alpha: 1}
  alpha_90: {label: "α = 0.9", waveform.alpha: 0.9}
  alpha_80: {label: "α = 0.8", waveform.alpha: 0.8}
  alpha_60: {label: "α = 0.6", waveform.alpha: 0.6}
  alpha_40: {label: "α = 0.4", waveform.alpha: 0.4}
