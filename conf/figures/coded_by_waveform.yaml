kind: curves
title: Waveforms with rate-5/6 LDPC
shared:
  detectors: [soft_id]
  code: ldpc
runs: # each ends just below BER 1e-5
  nafdm:
    label: nAFDM, α = 0.9, soft ID
    waveform.alpha: 0.9
    ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]
  sefdm:
    label: SEFDM, α = 0.9, soft ID
    waveform: {type: sefdm, alpha: 0.9}
    ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18]
  ocdm: {label: "OCDM, soft ID", waveform: ocdm, ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12, 13]}
  ofdm: {label: "OFDM, soft ID", waveform: ofdm, ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]}
  afdm: {label: "AFDM, soft ID", waveform: afdm, ebn0_db: [4, 5, 6, 7, 8, 9, 10, 11, 12]}
  nafdm_best:
    label: nAFDM, α = 0.9, EP in 4 passes
    waveform.alpha: 0.9
    detectors: {unfolded_ep: {passes: 4, calibrated: true}}
    ebn0_db: [4, 5, 6, 7, 8, 9, 9.5]
  afdm_best:
    label: AFDM, EP in 4 passes
    waveform: afdm
    detectors: {unfolded_ep: {passes: 4, calibrated: true}}
    ebn0_db: [4, 5, 6, 7, 8, 9]
panels:
  - {y: ber}
  - {y: bler}
  - {y: effective_se}
