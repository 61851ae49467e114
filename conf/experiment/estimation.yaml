# The true channel against its estimates: python evaluate.py experiment=estimation
waveform:
  num_subcarriers: 256
pilot: gap
detectors:
  windowed_ep:
    estimation: [perfect, pilot, joint]
snr_db: [10, 12, 14, 16, 18, 20]
stop:
  frame_errors: 100
  max_frames: 20000
