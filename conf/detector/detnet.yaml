_target_: nafdm_torch.DetNet
weights: pretrained # none are shipped, so it is untrained unless you give a weights.pt
training:
  snr_db: [12, 22]
  batch_size: 256
  max_steps: 1000
  lr: 1.0e-4
