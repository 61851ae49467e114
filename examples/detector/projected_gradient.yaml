_target_: projected_gradient.ProjectedGradient
iterations: 16
training:
  snr_db: [14, 22]
  lr: 0.03
  max_steps: 300
