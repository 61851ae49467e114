_target_: nafdm_torch.ConvNet
weights: pretrained # none are shipped, so it is untrained unless you give a weights.pt
training:
  snr_db: [10, 25]
  batch_size: 256
  max_steps: 1000
  lr: 0.005
