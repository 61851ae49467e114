_target_: nafdm_torch.EmbeddedPilot
share: 0.1 # of the energy of a frame
margin: 0 # bins on either side of a path, for fractional Doppler
position: 0 # the subcarrier
max_delay: null # what the frame and its receiver allow for; null: as the channel
max_doppler: null
