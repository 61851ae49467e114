defaults:
  - common
  - waveform: nafdm
  - pilot: none
  - detector: soft_id
  - _self_
  - experiment: null

modulation:
  order: 4
  labels: default # or matlab, or ts38211 for its diagonal BPSK

input: null # a .mat or .npz file
output: null # null: <input>_detected, in output_dir or else beside the input
frame_axis: null # rows or columns, where the shapes leave it open
overwrite: false
convention: # of the transmitter that wrote the file
  doppler_sign: -1 # or 1
  time_origin: frame # or prefix
  doppler_at: receiver # or transmitter
  domain: time # or symbols
channel:
  pulse: null # sinc or raised_cosine, for delays between samples
  rolloff: 0.25
  pulse_margin: 6

seed: 0 # accepted like everywhere; detection draws nothing
device: cpu
output_dir: null

hydra:
  help:
    header: |
      nafdm-detect turns received frames in a .mat or .npz file into bits, symbols and logits.
      docs/formats.md lists the variables that the file must hold.

        nafdm-detect input=frames.mat waveform.alpha=0.9 detector=unfolded_ep
        nafdm-detect input=frames.mat waveform.num_subcarriers=256 pilot=gap    # estimates the channel
