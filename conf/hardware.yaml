# The radios of nafdm-train and nafdm-evaluate. These values are ideal hardware.
amplifier:
  backoff_db: null # the input's saturation power over its mean power; null: no amplifier
  model: rapp # or saleh, linear, or a section with a _target_ such as nafdm_torch.MeasuredAmplifier; those default to 3 dB
  smoothness: 2 # Rapp's p
  oversampling: 4
  pulse: sinc # or root_raised_cosine
  rolloff: 0.25
  band_centre: 0 # the frequency that goes on the carrier, over the sample rate
oscillator:
  carrier_offset: 0 # in subcarrier spacings
  phase_walk: 0 # in radians rms over a frame
  carrier_offset_hz: null
  linewidth_hz: null
  phase_noise_mask: null # pairs of Hz and dBc/Hz, or a CSV file of them
  sample_rate_hz: null # for those three; null: the channel's
imbalance:
  gain_db: 0
  phase_deg: 0
dc_offset:
  level_db: null # over the power that is sent; null: no DC
  phase_deg: 0
clock:
  timing_error: 0 # how late the receiver samples, in samples
  drift_ppm: 0
converter:
  bits: null # for each of I and Q; null: no converter
  headroom_db: null # null: what suits a Gaussian signal best
transmit_block: null # a section with a _target_, before the amplifier
receive_block: null # likewise, after the converter
