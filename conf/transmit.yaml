defaults:
  - common
  - waveform: nafdm
  - precoder: none
  - pilot: embedded
  - _self_
  - experiment: null

modulation:
  order: 4
  labels: default # or matlab, or ts38211 for its diagonal BPSK
  points: qam # or psk, apsk, pretrained, pretrained_awgn, or a CSV, .mat or .npy file
  learnable: false
antennas:
  receive: 1 # only for the metadata, as are the last three
  transmit: 1 # each sends a stream of its own
  receive_correlation: 0
  transmit_correlation: 0
  powers_db: null
weights: null # of a training: its transmitter is sent, and its detector goes with the file

output: null # name.sigmf-meta, or a raw file such as name.cs16
overwrite: false
frames: null # of random bits; null: 100
bits: null # a .mat or .npz file with your own
burst: null # frames in a row; null: all
gap: 0 # symbols of silence after each burst
samples:
  type: null # cf32, cf64, ci32, ci16, ci8 or cu8; null: by the file's ending, or else cf32
  oversampling: 2 # samples a symbol, not always whole; 1 sends no pulse
  rolloff: null # of the root-raised cosine; null: 0.25
sample_rate_hz: null # only for the metadata
peak: 0.7 # the largest magnitude, as a share of the full scale

seed: 0 # of the random bits
output_dir: null

hydra:
  help:
    header: |
      nafdm-transmit writes frames for a radio to play, with their bits, and with metadata from
      which nafdm-detect knows the rest. docs/recordings.md says more.

        nafdm-transmit output=frames.sigmf-meta waveform=afdm waveform.num_subcarriers=256
        nafdm-transmit output=frames.cs16 waveform.num_subcarriers=256 pilot=gap burst=8 gap=500
