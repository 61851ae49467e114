kind: curves
title: Coded against uncoded at equal nominal SE
shared:
  detectors: [soft_id]
  ebn0_db: [4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30]
runs:
  nafdm: {label: "nAFDM, α = 5/6, rate 5/6, soft ID", waveform.alpha: 5/6, code: ldpc}
  sefdm: {label: "SEFDM, α = 5/6, rate 5/6, soft ID", waveform: {type: sefdm, alpha: 5/6}, code: ldpc}
  afdm: {label: "AFDM, uncoded, soft ID", waveform: afdm}
  ofdm: {label: "OFDM, uncoded, soft ID", waveform: ofdm}
  nafdm_best:
    label: nAFDM, α = 5/6, rate 5/6, EP in 4 passes
    waveform.alpha: 5/6
    code: ldpc
    detectors: {unfolded_ep: {passes: 4, calibrated: true}}
    ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11]
panels:
  - {y: ber}
