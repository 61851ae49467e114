defaults:
  - common
  - waveform: nafdm
  - detector: soft_id
  - _self_
  - experiment: null

modulation:
  order: 4

input: null # a .mat or .npz file
output: null # null: <input>_detected, in output_dir or else beside the input
frame_axis: null # rows or columns, where the shapes leave it open
overwrite: false

seed: 0 # accepted like everywhere; detection draws nothing
device: cpu
output_dir: null
