_target_: nafdm_torch.UnfoldedEP
weights: pretrained # or a weights.pt, which brings its own options; null for untrained
training:
  snr_db: [13, 18]
  snr_tilt: 3
  batch_size: 96
  pool: 24
  max_steps: 300
  lr: 0.06
  gradient_clip_val: 0.001
  loss_from_layer: 5
  start:
    negative_precision: clip
    damping: 0.7
    variance_floor: 0.002
    relative_floor: 0.05
    max_snr_db: 18
