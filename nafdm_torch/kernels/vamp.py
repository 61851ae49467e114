"""The kernel of unrolled VAMP."""

import numpy as np

from nafdm_torch.constellation import QAM
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import (
    Alphabet,
    alphabet_of,
    demap_given,
    mean_variance,
    moments,
    prior_moments,
)
from nafdm_torch.kernels.equalizer import equalize
from nafdm_torch.kernels.frames import load, load_rows, store, through_channel
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.simd.compiling import kernel
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import maximum, minimum, pair
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_vamp(
    waveform: Waveform,
    qam: QAM,
    scales: np.ndarray,
    feedback: np.ndarray,
    limits: tuple[float, float, float, float],
) -> Launch:
    """A row of ``scales`` is a layer's on the prior, the step, the noise and the ICI. One of
    ``feedback`` is its scale on the Onsager term, its two dampings and its variance floor."""
    settings = alphabet_of(qam), scales, feedback, tables.mean_ici(waveform), *limits
    return Launch(
        run_vamp,
        lambda dtype: (
            tables.operator(waveform, "modulation", dtype),
            tables.operator(waveform, "demodulation", dtype),
            *settings,
        ),
        qam.bits_per_symbol,
        takes_prior=True,
    )


@kernel
def run_vamp(
    queue: np.ndarray,
    batch: Batch,
    modulation: Operator,
    demodulation: Operator,
    alphabet: Alphabet,
    scales: np.ndarray,
    feedback: np.ndarray,
    ici: float,
    min_gain: float,
    max_onsager: float,
    min_variance: float,
    prior_floor: float,
) -> None:
    delays = batch.delays
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        size, variance = received.rows, noise * 0 + 1
        mean = empty(received[0], size, 1)
        pull, weight = empty(received[0], size, 1), empty(received[0], size, 1)
        for n in range(size):
            mean[n] = 0
        prior = load_rows(batch.prior, batch.frames, start)
        if prior.rows:
            mean, variances = prior_moments(alphabet, prior)
            variance = maximum(mean_variance(variances), prior_floor)
        for layer in range(len(scales)):
            residual = received
            if layer or prior.rows:
                residual = through_channel(taps, delays, product(modulation, mean))
                for n in range(size):
                    residual[n] = received[n] - residual[n]
            assumed = variance * scales[layer, 0]
            samples, mse = equalize(residual, taps, delays, noise / assumed, np.bool_(True))
            equalized, gain = product(demodulation, samples), maximum(1 - mse, min_gain)
            spread = assumed * mse / gain * scales[layer, 2] + variance * (ici * scales[layer, 3])
            step, precision = scales[layer, 1] / gain, 1 / spread
            for n in range(size):
                equalized[n] = mean[n] + equalized[n] * step
                pull[n], weight[n] = equalized[n] * precision, pair(precision, precision)
            if layer == len(feedback):
                logits = demap_given(alphabet, equalized, spread, np.bool_(False), prior)
                store(batch, start, alphabet, logits)
                break
            means, variances = moments(alphabet, pull, weight, prior)
            left = mean_variance(variances)
            onsager = minimum(left * precision * feedback[layer, 0], max_onsager)
            restore = 1 / (1 - onsager)
            for n in range(size):
                extrinsic = (means[n] - equalized[n] * onsager) * restore
                mean[n] += (extrinsic - mean[n]) * feedback[layer, 1]
            target = left * restore + spread * feedback[layer, 3]
            variance += (target - variance) * feedback[layer, 2]
            variance = minimum(maximum(variance, min_variance), 1)
