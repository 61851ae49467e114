kind: correlation
title: Correlation matrix (N = 16)
shared:
  waveform.num_subcarriers: 16
runs:
  alpha_100: {label: "α = 1", waveform.alpha: 1}
  alpha_80: {label: "α = 0.8", waveform.alpha: 0.8}
  alpha_40: {label: "α = 0.4", waveform.alpha: 0.4}
