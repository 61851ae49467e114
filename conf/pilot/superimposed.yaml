_target_: nafdm_torch.SuperimposedPilot
share: 0.2 # of the energy of a frame
spacing: null # bins between taps; null: as in AFDM's own chirp
max_delay: null # what the frame and its receiver allow for; null: as the channel
max_doppler: null
