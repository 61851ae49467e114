kind: complexity
title: Complex multiplications a frame, as the paper counts them
shared:
  sizes: [16, 32, 64, 128, 256, 512, 1024]
runs:
  nafdm: {label: "nAFDM, α = 0.8", waveform.alpha: 0.8, detectors: [mmse, id, soft_id]}
  notfs: {label: "nOTFS, α = 0.8, 4 delay bins", waveform: {type: notfs, alpha: 0.8}}
  afdm: {label: "AFDM, OCDM, OFDM", waveform: afdm}
