_target_: nafdm_torch.OFDMSlot
fft_size: 64
num_symbols: 14
cp_length: 5
first_cp_length: null # a longer prefix for the first symbol, as in 5G; null: like the others
first_cp_every: 14 # symbols from one longer prefix to the next; 7 at a spacing of 15 kHz
