kind: curves
title: Waveforms with rate-5/6 LDPC and soft ID
shared:
  detectors: [soft_id]
  code: ldpc
  ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16]
runs:
  nafdm: {label: "nAFDM, α = 0.9", waveform.alpha: 0.9}
  sefdm: {label: "SEFDM, α = 0.9", waveform: {type: sefdm, alpha: 0.9}}
  ocdm: {label: OCDM, waveform: ocdm}
  ofdm: {label: OFDM, waveform: ofdm}
  afdm: {label: AFDM, waveform: afdm}
panels:
  - {y: ber}
  - {y: bler}
  - {y: effective_se}
