_target_: nafdm_torch.WindowedEP
weights: pretrained # or a weights.pt, which brings its own options; null for untrained
training:
  snr_db: [13, 19]
  snr_tilt: 3
  batch_size: 16
  pool: 24
  max_steps: 200
  lr: 0.04
  gradient_clip_val: 0.001
  loss_from_layer: 6
