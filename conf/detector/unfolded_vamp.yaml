_target_: nafdm_torch.UnfoldedVAMP
weights: pretrained # or a weights.pt, which brings its own options; null for untrained
training:
  snr_db: [13, 21]
  snr_tilt: 2
  batch_size: 128
  pool: 24
  max_steps: 400
  lr: 0.04
  gradient_clip_val: 0.001
  loss_from_layer: 6
  start:
    max_snr_db: 22
