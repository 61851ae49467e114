# The README's plot: python evaluate.py --multirun experiment=floor precoder=none,random
waveform.num_subcarriers: 64
detectors: [soft_id]
snr_db: [10, 14, 18, 22, 26, 30]
stop: {frame_errors: 100, max_frames: 200000}
baselines: false
multiplications: false
