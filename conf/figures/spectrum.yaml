# Not in the paper: what the waveforms measurably occupy.
kind: spectrum
title: Measured spectrum and peak power (N = 32, 4QAM, at the sample rate)
runs:
  nafdm: {label: "nAFDM, α = 0.8", waveform.alpha: 0.8}
  sefdm: {label: "SEFDM, α = 0.8", waveform: {type: sefdm, alpha: 0.8}}
  notfs: {label: "nOTFS, α = 0.8", waveform: {type: notfs, alpha: 0.8}}
  afdm: {label: AFDM, waveform: afdm}
  ocdm: {label: OCDM, waveform: ocdm}
  ofdm: {label: OFDM, waveform: ofdm}
  otfs: {label: OTFS, waveform: otfs}
