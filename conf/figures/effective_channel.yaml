kind: effective_channel
title: Effective channel of one path (N = 16, delay 1, c1 = c2 = 3/2N)
shared:
  waveform: {num_subcarriers: 16, c1: 0.09375, c2: 0.09375}
  delay: 1
runs:
  a:
    label: "AFDM, ν = 1"
    waveform.alpha: 1
    doppler: 1
  c:
    label: "nAFDM, α = 0.9, ν = 1"
    waveform.alpha: 0.9
    doppler: 1
  e:
    label: "nAFDM, α = 0.8, ν = 1"
    waveform.alpha: 0.8
    doppler: 1
  b:
    label: "AFDM, ν = 0.4"
    waveform.alpha: 1
    doppler: 0.4
  d:
    label: "nAFDM, α = 0.9, ν = 0.4"
    waveform.alpha: 0.9
    doppler: 0.4
  f:
    label: "nAFDM, α = 0.8, ν = 0.4"
    waveform.alpha: 0.8
    doppler: 0.4
