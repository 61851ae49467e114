"""The MMSE detector's kernel."""

import numpy as np

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import (
    Alphabet,
    alphabet_of,
    demap_given,
    mean_variance,
    prior_moments,
)
from nafdm_torch.kernels.equalizer import filled, solve_streams
from nafdm_torch.kernels.frames import left_over, load, load_rows, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import each_product
from nafdm_torch.kernels.simd.compiling import kernel
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import maximum
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_mmse(
    waveform: Waveform, qam: Constellation, unbiased: bool, max_log: bool, *floors: float
) -> Launch:
    """``floors`` are the least gain, and the least variance under a prior."""
    settings = alphabet_of(qam), unbiased, max_log, tables.mean_ici(waveform), *floors
    return Launch(
        run_mmse,
        lambda dtype: (*tables.operators(waveform, dtype, "modulation", "equalizing"), *settings),
        qam.bits_per_symbol,
        takes_prior=True,
        takes_arrays=True,
    )


@kernel
def run_mmse(
    queue: np.ndarray,
    batch: Batch,
    modulation: Operator,
    equalizing: Operator,
    alphabet: Alphabet,
    unbiased: bool,
    max_log: bool,
    ici: float,
    min_gain: float,
    prior_floor: float,
) -> None:
    delays, size, streams = batch.delays, equalizing.height, batch.streams
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        noise *= equalizing.height / equalizing.width
        prior, mean = load_rows(batch.prior, batch.frames, start), received
        doubts, loadings = filled(noise * 0 + 1, streams), filled(noise, streams)
        if prior.rows:
            mean, variances = prior_moments(alphabet, prior)
            for stream in range(streams):
                doubts[stream] = maximum(mean_variance(variances, stream, size), prior_floor)
                loadings[stream] = noise / doubts[stream]
            received = left_over(received, taps, delays, each_product(modulation, mean))
        samples, errors = solve_streams(received, taps, delays, loadings, np.bool_(True))
        equalized = each_product(equalizing, samples)
        for stream in range(streams):
            mse = errors[stream]
            gain = maximum(1 - mse, min_gain)
            for n in range(stream * size, (stream + 1) * size if unbiased else 0):
                equalized[n] *= 1 / gain
            errors[stream] = (mse * (1 + ici) / gain + ici) * doubts[stream]
        for n in range(equalized.rows if prior.rows else 0):
            equalized[n] += mean[n]
        logits = demap_given(alphabet, equalized, errors, max_log, prior)
        store(batch, start, alphabet, logits)
