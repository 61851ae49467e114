# 383 symbols in 256 samples, behind a random precoder. docs/transmitter.md has the commands.
waveform: {num_subcarriers: 256, alpha: 0.668, fill: true}
precoder: random
detector:
  type: unfolded_vamp
  iterations: 20
  training: {snr_db: [16, 22], batch_size: 32, pool: 16, max_steps: 200, lr: 0.02, loss_from_layer: 12}
detectors: [unfolded_vamp]
snr_db: [13, 15, 17, 19, 21]
stop: {frame_errors: 100, max_frames: 100000}
