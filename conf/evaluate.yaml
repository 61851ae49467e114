defaults:
  - common
  - hardware
  - waveform: nafdm
  - precoder: none
  - channel: paper
  - pilot: none
  - code: none
  - executor: local
  - detectors: [mmse, soft_id, unfolded_soft_id, unfolded_ep]
  - _self_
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

snr_db: null # Es/N0, a list or one number; 5 to 30 in steps of 2.5 unless this or ebn0_db is set
ebn0_db: null
sampling: plain # fades: draw deep fades more often and weight them back, to reach a low BER
stop:
  frame_errors: 200
  max_frames: 1000000
  skip_after_clean: false # true: after a point without errors, skip the higher ones
  precision: null # such as 0.05: end on this share of the BER, in place of frame_errors
target_ber: [1e-3, 1e-4]
baselines: true
theory: [] # any of state_evolution, union_bound and exit
by_layer: false # true: also count the errors of each layer
multiplications: true # false: do not count the operations of each detector
export:
  path: null # a .mat or .npz file for nafdm-detect
  frames: 1000 # at each point
  mat_version: "5"

label: null
seed: 0
device: cpu
output_dir: null # null: a folder under runs/, named after the settings
overwrite: false # true: start anew, and replace the run in that folder

hydra:
  help:
    header: |
      nafdm-evaluate measures the error rates of detectors on the same frames, and plots them.
      The same output_dir resumes a run, or adds points, frames and detectors to it.

        nafdm-evaluate 'detectors=[mmse,soft_id]' 'snr_db=[10,15,20]' output_dir=runs/curve
