# Not a figure of the paper, which states that AFDM has the full diversity: 4 on these channels.
kind: curves
title: Diversity under the beam search (N = 32, 4QAM, 4 paths), from weighted fades
frame_share: 0.1
shared:
  detectors: [beam_search]
  sampling: fades
  snr_db: [10, 12.5, 15, 17.5, 20, 22.5, 25]
  # Every frame of the budget is counted, since OFDM errs in strong channels too.
  stop: {frame_errors: null}
runs:
  ofdm: {label: OFDM, waveform: ofdm}
  otfs: {label: OTFS, waveform: otfs}
  afdm: {label: AFDM, waveform: afdm}
  nafdm: {label: "nAFDM, α = 0.85", waveform: nafdm}
  ofdm_slow: {label: OFDM, waveform: ofdm, channel.max_doppler: 0.05}
  otfs_slow: {label: OTFS, waveform: otfs, channel.max_doppler: 0.05}
  afdm_slow: {label: AFDM, waveform: afdm, channel.max_doppler: 0.05}
  nafdm_slow: {label: "nAFDM, α = 0.85", waveform: nafdm, channel.max_doppler: 0.05}
panels:
  - {y: ber, runs: [ofdm, otfs, afdm, nafdm], title: "The paper's channel: Doppler up to 2 subcarriers"}
  - {y: ber, runs: [ofdm_slow, otfs_slow, afdm_slow, nafdm_slow], title: Doppler up to 0.05}
