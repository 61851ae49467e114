kind: curves
title: EVA at 500 km/h (4 GHz, 30 kHz spacing), with soft ID
shared:
  detectors: [soft_id]
  channel: eva
  snr_db: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35]
runs:
  afdm: {label: AFDM, waveform: afdm}
  otfs: {label: OTFS, waveform: otfs}
  nafdm_85: {label: "nAFDM, α = 0.85", waveform.alpha: 0.85}
  notfs_85: {label: "nOTFS, α = 0.85", waveform: {type: notfs, alpha: 0.85}}
  nafdm_80: {label: "nAFDM, α = 0.8", waveform.alpha: 0.8}
  notfs_80: {label: "nOTFS, α = 0.8", waveform: {type: notfs, alpha: 0.8}}
panels:
  - {y: ber}
  - {y: effective_se}
