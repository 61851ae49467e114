_target_: nafdm_torch.StoredChannel
file: ??? # a .mat or .npz file of realisations
part: all # train (the first 80 %), test (the rest), or [start, stop] as shares
normalize: file # or each, or none
sample_rate_hz: null # for physical units; null: the file's own, or N times 30 kHz
pulse: null # sinc or raised_cosine; null rounds each delay
