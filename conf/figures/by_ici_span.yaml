kind: curves
title: Soft ID with pruned ICI
colour_by: detector
detector_labels:
  span_0: D = 0
  span_8: D = N/4
  span_16: D = N/2
  span_20: D = 5N/8
  span_24: D = 3N/4
  span_31: D = N - 1
shared:
  snr_db: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30]
  detectors:
    span_0: {type: soft_id, ici_span: 0}
    span_8: {type: soft_id, ici_span: 8}
    span_16: {type: soft_id, ici_span: 16}
    span_20: {type: soft_id, ici_span: 20}
    span_24: {type: soft_id, ici_span: 24}
    span_31: {type: soft_id, ici_span: 31}
runs:
  alpha_85: {waveform.alpha: 0.85}
  alpha_90: {waveform.alpha: 0.9}
panels:
  - {y: ber, runs: [alpha_85], title: "α = 0.85"}
  - {y: ber, runs: [alpha_90], title: "α = 0.9"}
