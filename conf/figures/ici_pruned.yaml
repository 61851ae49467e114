kind: correlation
title: Pruned correlation matrix (N = 16, α = 0.85)
shared:
  waveform.num_subcarriers: 16
runs:
  full: {label: "D = N - 1", ici_span: 15}
  half: {label: "D = N/2", ici_span: 8}
  quarter: {label: "D = N/4", ici_span: 4}
