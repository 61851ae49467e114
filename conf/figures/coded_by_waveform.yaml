kind: curves
title: Waveforms with rate-5/6 LDPC
shared:
  detectors: [soft_id]
  code: ldpc
  ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16]
runs:
  nafdm: {label: "nAFDM, α = 0.9, soft ID", waveform.alpha: 0.9}
  sefdm: {label: "SEFDM, α = 0.9, soft ID", waveform: {type: sefdm, alpha: 0.9}}
  ocdm: {label: "OCDM, soft ID", waveform: ocdm}
  ofdm: {label: "OFDM, soft ID", waveform: ofdm}
  afdm: {label: "AFDM, soft ID", waveform: afdm}
  nafdm_best:
    label: nAFDM, α = 0.9, EP in 4 passes
    waveform.alpha: 0.9
    detectors: {unfolded_ep: {passes: 4, calibrated: true}}
    ebn0_db: [4, 5, 6, 7, 8, 9, 10]
  afdm_best:
    label: AFDM, EP in 4 passes
    waveform: afdm
    detectors: {unfolded_ep: {passes: 4, calibrated: true}}
    ebn0_db: [4, 5, 6, 7, 8, 9]
panels:
  - {y: ber}
  - {y: bler}
  - {y: effective_se}
