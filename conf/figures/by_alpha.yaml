kind: against_alpha
title: Compression factor
shared:
  snr_db: [5, 10, 15, 20, 25]
runs:
  nafdm:
    label: nAFDM with soft ID
    detectors: [soft_id]
    alphas: [0.7, 0.725, 0.75, 0.775, 0.8, 0.825, 0.85, 0.875, 0.9, 0.925, 0.95, 0.975, 1]
  afdm: {label: AFDM with MMSE, waveform: afdm, detectors: [mmse]}
panels:
  - {y: ber, snr_db: [15, 20, 25]}
  - {y: effective_se, snr_db: [5, 10, 15]}
