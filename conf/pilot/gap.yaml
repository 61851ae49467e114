_target_: nafdm_torch.GapPilot
share: 0.1 # of the energy of a frame
max_delay: null # what the frame and its receiver allow for; null: as the channel
max_doppler: null
