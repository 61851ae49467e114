# The demo's detectors: python evaluate.py experiment=demo
detectors:
  mmse:
  id:
  soft_id:
  unfolded_soft_id_untrained: {type: unfolded_soft_id, weights: null, temperature: 0.02}
  unfolded_soft_id:
  unfolded_vamp_untrained: {type: unfolded_vamp, weights: null}
  unfolded_vamp:
  unfolded_ep:
snr_db: [5, 7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30]
stop:
  frame_errors: 200
  max_frames: 100000
