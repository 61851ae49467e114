"""The kernel of unrolled VAMP."""

import numpy as np

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import (
    Alphabet,
    alphabet_of,
    demap_given,
    mean_variance,
    moments,
    prior_moments,
)
from nafdm_torch.kernels.equalizer import filled, solve_streams
from nafdm_torch.kernels.frames import left_over, load, load_rows, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import each_product
from nafdm_torch.kernels.simd.compiling import kernel
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import maximum, minimum, pair
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_vamp(
    waveform: Waveform,
    qam: Constellation,
    scales: np.ndarray,
    feedback: np.ndarray,
    limits: tuple[float, float, float, float],
) -> Launch:
    """A row of ``scales`` is a layer's on the prior, the step, the noise and the ICI. One of
    ``feedback`` is its scale on the Onsager term, its two dampings and its variance floor."""
    settings = alphabet_of(qam), scales, feedback, tables.mean_ici(waveform), *limits
    return Launch(
        run_vamp,
        lambda dtype: (*tables.operators(waveform, dtype, "modulation", "equalizing"), *settings),
        qam.bits_per_symbol,
        takes_prior=True,
        takes_arrays=True,
    )


@kernel
def run_vamp(
    queue: np.ndarray,
    batch: Batch,
    modulation: Operator,
    equalizing: Operator,
    alphabet: Alphabet,
    scales: np.ndarray,
    feedback: np.ndarray,
    ici: float,
    min_gain: float,
    max_onsager: float,
    min_variance: float,
    prior_floor: float,
) -> None:
    delays, size, streams = batch.delays, equalizing.height, batch.streams
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        noise *= equalizing.height / equalizing.width
        zero, count = received[0] * 0, streams * size
        mean, pull, weight = filled(zero, count), empty(zero, count, 1), empty(zero, count, 1)
        variance = filled(noise * 0 + 1, streams)
        loadings, spreads = empty(noise, streams, 1), empty(noise, streams, 1)
        prior = load_rows(batch.prior, batch.frames, start)
        if prior.rows:
            mean, variances = prior_moments(alphabet, prior)
            for stream in range(streams):
                variance[stream] = maximum(mean_variance(variances, stream, size), prior_floor)
        for layer in range(len(scales)):
            residual = received
            if layer or prior.rows:
                residual = left_over(received, taps, delays, each_product(modulation, mean))
            for stream in range(streams):
                loadings[stream] = noise / (variance[stream] * scales[layer, 0])
            samples, errors = solve_streams(residual, taps, delays, loadings, np.bool_(True))
            equalized = each_product(equalizing, samples)
            for stream in range(streams):
                own, mse = variance[stream], errors[stream]
                assumed, gain = own * scales[layer, 0], maximum(1 - mse, min_gain)
                spread = assumed * mse / gain * scales[layer, 2] + own * (ici * scales[layer, 3])
                step, precision, spreads[stream] = scales[layer, 1] / gain, 1 / spread, spread
                for n in range(stream * size, (stream + 1) * size):
                    equalized[n] = mean[n] + equalized[n] * step
                    pull[n], weight[n] = equalized[n] * precision, pair(precision, precision)
            if layer == len(feedback):
                logits = demap_given(alphabet, equalized, spreads, np.bool_(False), prior)
                store(batch, start, alphabet, logits)
                break
            means, variances = moments(alphabet, pull, weight, prior)
            for stream in range(streams):
                left, spread = mean_variance(variances, stream, size), spreads[stream]
                onsager = minimum(left * (1 / spread) * feedback[layer, 0], max_onsager)
                restore = 1 / (1 - onsager)
                for n in range(stream * size, (stream + 1) * size):
                    extrinsic = (means[n] - equalized[n] * onsager) * restore
                    mean[n] += (extrinsic - mean[n]) * feedback[layer, 1]
                target = left * restore + spread * feedback[layer, 3]
                moved = variance[stream] + (target - variance[stream]) * feedback[layer, 2]
                variance[stream] = minimum(maximum(moved, min_variance), 1)
