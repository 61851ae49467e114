defaults:
  - common
  - waveform: nafdm
  - channel: paper
  - code: none
  - detector: unfolded_soft_id
  - _self_
  - experiment: null

modulation:
  order: 4
csi:
  kappa: 0
  distribution: disc
  per_path: false

# Each detector's file brings its own recipe, under detector.training.
data:
  snr_db: null # [low, high]; null: the recipe's, moved to the modulation order
  batch_size: ${oc.select:detector.training.batch_size,256}
  pool: ${oc.select:detector.training.pool,1}
  snr_tilt: ${oc.select:detector.training.snr_tilt,0}
optimizer:
  lr: ${oc.select:detector.training.lr,0.02}
  waveform_lr: 1e-4
validation:
  snr_db: null # null: 10 to 25 dB, moved to the modulation order
  frames: 8192
trainer: # and any other argument of Lightning's Trainer
  max_steps: ${oc.select:detector.training.max_steps,300}
  val_check_interval: 50
  gradient_clip_val: ${oc.select:detector.training.gradient_clip_val,1.0}
  devices: 1
  strategy: auto

seed: 0
device: cpu
output_dir: null # null: a folder under runs/, named after the settings
