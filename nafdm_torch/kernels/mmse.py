"""The MMSE detector's kernel."""

import numpy as np

from nafdm_torch.constellation import QAM
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import Alphabet, alphabet_of, demap
from nafdm_torch.kernels.equalizer import equalize
from nafdm_torch.kernels.frames import load, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.simd.compiling import kernel
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import maximum
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_mmse(waveform: Waveform, qam: QAM, unbiased: bool, min_gain: float) -> Launch:
    settings = (alphabet_of(qam), unbiased, tables.mean_ici(waveform), min_gain)
    return Launch(
        run_mmse,
        lambda dtype: (tables.operator(waveform, "demodulation", dtype), *settings),
        qam.bits_per_symbol,
    )


@kernel
def run_mmse(
    queue: np.ndarray,
    batch: Batch,
    demodulation: Operator,
    alphabet: Alphabet,
    unbiased: bool,
    ici: float,
    min_gain: float,
) -> None:
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        samples, mse = equalize(received, taps, batch.delays, noise, np.bool_(True))
        equalized, gain = product(demodulation, samples), maximum(1 - mse, min_gain)
        if unbiased:
            for n in range(equalized.rows):
                equalized[n] *= 1 / gain
        variance = mse * (1 + ici) / gain + ici
        store(batch, start, alphabet, demap(alphabet, equalized, variance, np.bool_(True)))
