_target_: nafdm_torch.OAMPNet2
weights: pretrained # none are shipped, so it is untrained unless you give a weights.pt
training:
  snr_db: [12, 20]
  batch_size: 128
  max_steps: 400
  lr: 0.02
