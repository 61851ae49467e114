kind: curves
title: Detectors, uncoded
shared:
  detectors: [soft_id, mmse, id]
  snr_db: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35]
runs:
  alpha_85: {label: "nAFDM, α = 0.85", waveform.alpha: 0.85}
  alpha_90: {label: "nAFDM, α = 0.9", waveform.alpha: 0.9}
  afdm: {label: AFDM, waveform: afdm, detectors: [soft_id, mmse]}
panels:
  - {y: ber}
  - {y: effective_se}
