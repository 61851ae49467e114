kind: curves
title: Pilots at equal bandwidth, time and energy (N = 256, joint estimation with windowed EP)
frame_share: 0.02
shared:
  waveform.num_subcarriers: 256
  detectors: {windowed_ep: {estimation: joint, estimates: 6}}
  snr_db: [8, 10, 12, 14, 16, 17, 18, 19, 20]
runs: # each pilot has the share that did best on validation frames
  gap:
    label: "nAFDM, α = 0.85, gap pilot of 5 %: 1.94 bits a sample"
    pilot: {type: gap, share: 0.05}
  superimposed:
    label: "AFDM, superimposed pilot of 20 %: 1.94 bits a sample"
    waveform: afdm
    pilot: {type: superimposed, share: 0.2}
  embedded:
    label: "AFDM, embedded pilot of 5 %: 1.64 bits a sample"
    waveform: afdm
    pilot: {type: embedded, share: 0.05}
    snr_db: [8, 10, 12, 14, 15, 16, 17, 18]
panels:
  - {y: ber}
  - {y: ber, x: ebn0_db}
  - {y: nmse}
