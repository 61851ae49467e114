kind: curves
title: Waveforms, uncoded
shared:
  detectors: [soft_id, mmse]
  snr_db: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35, 37.5, 40, 42.5, 45, 47.5, 50]
runs:
  nafdm: {label: "nAFDM, α = 0.85", waveform: nafdm}
  sefdm: {label: "SEFDM, α = 0.85", waveform: sefdm}
  ocdm: {label: OCDM, waveform: ocdm}
  ofdm: {label: OFDM, waveform: ofdm}
panels:
  - {y: ber}
  - {y: effective_se}
