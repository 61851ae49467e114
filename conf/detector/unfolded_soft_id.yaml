_target_: nafdm_torch.UnfoldedSoftID
weights: pretrained # or a weights.pt, which brings its own options; null for untrained
training:
  snr_db: [5, 28]
  snr_tilt: 1.2
  batch_size: 128
  pool: 16
  max_steps: 300
  lr: 0.06
  gradient_clip_val: 0.005
  loss_from_layer: 10
  # A precoder has a thousand values, which the few errors of the floor alone cannot steer.
  with_precoder: {snr_db: [16, 25], snr_tilt: 0.5, batch_size: 256, pool: 8}
