_target_: nafdm_torch.DoublySelectiveChannel
num_paths: 4
max_delay: null # null: num_paths - 1
max_doppler: 2.0
whole_dopplers: false
