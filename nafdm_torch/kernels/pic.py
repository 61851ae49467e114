"""The kernel of unrolled parallel interference cancellation."""

from typing import Any

import numpy as np

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels.alphabet import Alphabet, bit_logits, log_variances, moments
from nafdm_torch.kernels.dense import cholesky, dense_launch, gram_matrix, inverse_rows, solve
from nafdm_torch.kernels.frames import back_through_channel, load, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import each_product
from nafdm_torch.kernels.redetection import calibrate, choose, redetect_in_rounds
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import conj, inner, mac, maximum, pair
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_pic(
    waveform: Waveform,
    qam: Constellation,
    rho: float,
    dampings: np.ndarray,
    scales: np.ndarray,
    count: int,
    calibration: np.ndarray,
    min_gain: float,
) -> Launch | None:
    """A row of ``scales`` weighs a layer's interference and noise. ``count`` is for each stream."""
    settings = rho, dampings, scales, count, calibration, min_gain
    return dense_launch(run_pic, waveform, qam, ["modulation", "demodulation"], settings)


@helper
def _lmmse(gram: Grid, matched: Grid, loading: Any) -> tuple[Grid, Grid]:
    """The filter's output, and the lower triangle of E = loading (G + loading I)^-1."""
    order, zero = gram.rows, loading * 0
    diagonal, pulled, parts = empty(zero, order, 1), empty(zero, order, 1), axes_of(matched)
    for i in range(order):
        diagonal[i], pulled[i] = loading, parts[i] if i < 2 * matched.rows else zero
    factor, upper = cholesky(gram, diagonal), empty(zero, order, order)
    error = empty(matched[0], order >> 1, order >> 1)
    for i in range(0, order, 4):
        inverse_rows(factor, upper, i, i)
        for j in range(0, i + 1, 4):
            a = b = c = d = pair(zero, zero)
            for k in range(i, order):
                first = pair(upper[i, k], upper[i + 1, k])
                second = pair(upper[i + 2, k], upper[i + 3, k])
                a, b = mac(a, first, upper[j, k]), mac(b, first, upper[j + 2, k])
                c, d = mac(c, second, upper[j, k]), mac(d, second, upper[j + 2, k])
            u, v = i >> 1, j >> 1
            error[u, v], error[u, v + 1] = a * loading, b * loading
            error[u + 1, v], error[u + 1, v + 1] = c * loading, d * loading
    return solve(factor, pulled), error


@helper
def _respond(error: Grid, mean: Grid, variance: Grid) -> tuple[Grid, Grid]:
    """E mean and |E|^2 variance without E's diagonal, from one pass over its lower triangle."""
    leaked, power = empty(mean[0], mean.rows, 1), empty(variance[0], mean.rows, 1)
    for u in range(mean.rows):
        own_mean, own_variance = mean[u], variance[u]
        total, spread = own_mean * 0, own_variance * 0
        for v in range(u):
            entry = error[u, v]
            square = inner(entry, entry)
            total, spread = mac(total, entry, mean[v]), mac(spread, square, variance[v])
            leaked[v] = mac(leaked[v], conj(entry), own_mean)
            power[v] = mac(power[v], square, own_variance)
        leaked[u], power[u] = total, spread
    return leaked, power


@helper
def _cancel(
    alphabet: Alphabet,
    filtered: Grid,
    error: Grid,
    size: int,
    rho: float,
    dampings: Any,
    scales: Any,
    min_gain: float,
) -> Grid:
    like = error[0, 0]
    mean, pull, weight = empty(like, size, 1), empty(like, size, 1), empty(like, size, 1)
    variance, noise = empty(like.real, size, 1), empty(like.real, size, 1)
    for n in range(size):
        mean[n], variance[n] = 0, 1
    for layer in range(len(scales)):
        leaked, interference = _respond(error, mean, variance)
        for n in range(size):
            own = error[n, n].real
            gain = maximum(1 - own, min_gain)
            if layer == 0:
                noise[n] = maximum(own * gain - interference[n], own * min_gain) / rho
            share = gain / (interference[n] * scales[layer, 0] + noise[n] * scales[layer, 1])
            pull[n] = (pair(filtered[2 * n], filtered[2 * n + 1]) + leaked[n]) * share
            weight[n] = pair(gain * share, gain * share)
        if layer < len(dampings):
            new_mean, new_variance = moments(alphabet, pull, weight)
            for n in range(size):
                spread = new_variance[n].real + new_variance[n].imag
                mean[n] += (new_mean[n] - mean[n]) * dampings[layer]
                variance[n] += (spread - variance[n]) * min(dampings[layer], 1.0)
    return bit_logits(alphabet, pull, weight, np.bool_(False))


@kernel
def run_pic(
    queue: np.ndarray,
    batch: Batch,
    subcarriers: np.ndarray,
    modulation: Operator,
    demodulation: Operator,
    alphabet: Alphabet,
    rho: float,
    dampings: np.ndarray,
    scales: np.ndarray,
    count: int,
    calibration: np.ndarray,
    min_gain: float,
) -> None:
    size, delays, count = batch.streams * len(subcarriers), batch.delays, batch.streams * count
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        gram = gram_matrix(subcarriers, taps, delays, np.int64(2), batch.streams)
        samples = back_through_channel(taps, delays, received)
        matched = each_product(demodulation, samples)
        filtered, error = _lmmse(gram, matched, noise * rho)
        logits = _cancel(alphabet, filtered, error, size, rho, dampings, scales, min_gain)
        if count:
            ranks, energies = log_variances(alphabet, logits), empty(noise, size, 1)
            if count < size:
                choose(ranks, count)
            for n in range(size):
                energies[n] = gram[2 * n, 2 * n]
            found = redetect_in_rounds(
                alphabet, modulation, demodulation, demodulation, np.bool_(False),
                received, taps, delays, noise, logits, ranks, energies,
            )  # fmt: skip
            calibrate(logits, found, calibration)
            logits = found
        store(batch, start, alphabet, logits)
