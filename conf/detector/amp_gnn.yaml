_target_: nafdm_torch.AMPGNN
weights: pretrained # none are shipped, so it is untrained unless you give a weights.pt
training:
  snr_db: [12, 20]
  batch_size: 32
  max_steps: 600
  lr: 0.004
  gradient_clip_val: 0.01
  validation_frames: 1024
