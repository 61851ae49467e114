defaults:
  - common
  - waveform: nafdm
  - precoder: none
  - pilot: none
  - detector: soft_id
  - _self_
  - experiment: null

modulation:
  order: 4
  labels: default # or matlab, or ts38211 for its diagonal BPSK
  points: qam # or psk, apsk, pretrained, pretrained_awgn, or a CSV, .mat or .npy file
  learnable: false # true: a training moves them
antennas: # an export has its own
  receive: 1
  transmit: 1 # each sends a stream of its own
  receive_correlation: 0
  transmit_correlation: 0
  powers_db: null

input: null # .mat, .npz, .npy, SigMF, or raw samples
variables: null # a .mat or .npz file with what the input lacks, such as bits
output: null # null: <input>_detected, in output_dir or else beside the input
frame_axis: null # rows or columns, where the shapes leave it open
overwrite: false
picture: true # of the bursts, the channel and the symbols of a long vector, beside the output
adapt: false # true: first train a compensator on the frames' own decisions
adapt_steps: null # of that training; null: the compensator's recipe
samples: # of a raw file, or of one long vector
  type: null # cf32, cf64, ci32, ci16, ci8 or cu8; null: by the file's ending, or else cf32
  start: null # the first sample of the first frame, from 0; null: found by a pilot, or else 0
  frames: null # how many to read; null: all
  prefix: null # whether each frame comes with its prefix; null: by the file and its length
  oversampling: null # samples a symbol, not always whole; null: as nafdm-transmit noted, or else 1
  rolloff: null # of the root-raised cosine, where that is above 1; null: likewise, or else 0.25
carrier_offset: null # in subcarrier spacings, to be taken out; null: likewise
unit_power: null # frame or data: what the transmitter gives the power 1; null: by the file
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
      nafdm-detect turns received frames into bits, symbols and logits. It reads .mat, .npz, .npy,
      SigMF and raw files; docs/recordings.md says what they must hold.

        nafdm-detect input=frames.mat waveform.alpha=0.9 detector=unfolded_ep
        nafdm-detect input=frames.mat antennas.receive=4 antennas.transmit=2 detector=unfolded_ep
        nafdm-detect input=frames.mat waveform.num_subcarriers=256 pilot=gap    # estimates the channel
