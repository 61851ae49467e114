defaults:
  - common
  - hardware
  - waveform: nafdm
  - precoder: none
  - channel: paper
  - pilot: none
  - code: none
  - detector: unfolded_soft_id
  - _self_
  - optimizer: adam
  - schedule: cosine
  - loss: recipe
  - callbacks: none
  - experiment: null

modulation:
  order: 4
  labels: default # or matlab, or ts38211 for its diagonal BPSK
  points: qam # or psk, apsk, pretrained, pretrained_awgn, or a CSV, .mat or .npy file
  learnable: false # true: a training moves them
antennas:
  receive: 1
  transmit: 1 # each sends a stream of its own
  receive_correlation: 0 # of neighbouring antennas
  transmit_correlation: 0
  powers_db: null # one for each stream; null: all alike
csi:
  kappa: 0
  distribution: disc
  per_path: false

# Each detector's file may bring its own recipe, under detector.training; else its class does.
# A learned compensator brings its own, in place of either. A learned transmitter changes some of it.
data:
  snr_db: null # [low, high]; null: the recipe's, moved to the modulation order and the antennas
  batch_size: ${oc.select:detector.training.batch_size,recipe}
  pool: ${oc.select:detector.training.pool,recipe}
  snr_tilt: ${oc.select:detector.training.snr_tilt,recipe}
  # Each of these can be a range [low, high], from which every batch draws its own value.
  alpha: null
  speed_kmh: null
  max_doppler: null
  kappa: null
  file: null # a .mat or .npz file of frames with their bits, in place of simulated ones
  labels: bits # or decisions: a compensator learns from its own, and the file needs no bits
  frame_axis: null # rows or columns, where that file's shapes leave it open
convention: # of the transmitter that wrote data.file
  doppler_sign: -1 # or 1
  time_origin: frame # or prefix
  doppler_at: receiver # or transmitter
  domain: time # or symbols
optimizer:
  lr: ${oc.select:detector.training.lr,recipe}
  waveform_lr: 1e-4 # of a learnable alpha, c1 or c2
  transmitter_lr: null # of a learned precoder or learned points; null: the recipe's
validation:
  snr_db: null # null: 10 to 25 dB, moved likewise
  frames: null # null: 8192 at each point, or fewer above N = 128
  file: null # stored frames; null: a fifth of data.file, if that is set
  keep: best # or last
trainer: # and other arguments of Lightning's Trainer
  max_steps: ${oc.select:detector.training.max_steps,recipe}
  val_check_interval: 50
  gradient_clip_val: ${oc.select:detector.training.gradient_clip_val,recipe}
  devices: 1
  strategy: auto

seed: 0
device: cpu
output_dir: null # null: a folder under runs/, named after the settings
overwrite: false # true: start anew, and replace the run in that folder

hydra:
  help:
    header: |
      nafdm-train trains a detector, and leaves its best weights and TensorBoard's logs.
      The same command resumes a run that was stopped.

        nafdm-train detector=unfolded_ep waveform.alpha=0.75 output_dir=runs/ep
