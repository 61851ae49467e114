_target_: nafdm_torch.UnfoldedPIC
weights: pretrained # or a weights.pt, which brings its own options; null for untrained
training:
  snr_db: [12, 22]
  snr_tilt: 2
  batch_size: 128
  pool: 16
  max_steps: 300
  lr: 0.06
  gradient_clip_val: 0.002
  loss_from_layer: 10
  start:
    max_snr_db: 22
