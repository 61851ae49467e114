kind: curves
title: Coded against uncoded at equal nominal SE, with soft ID
shared:
  detectors: [soft_id]
  ebn0_db: [4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30]
runs:
  nafdm: {label: "nAFDM, α = 5/6, rate 5/6", waveform.alpha: 5/6, code: ldpc}
  sefdm: {label: "SEFDM, α = 5/6, rate 5/6", waveform: {type: sefdm, alpha: 5/6}, code: ldpc}
  afdm: {label: "AFDM, uncoded", waveform: afdm}
  ofdm: {label: "OFDM, uncoded", waveform: ofdm}
panels:
  - {y: ber}
