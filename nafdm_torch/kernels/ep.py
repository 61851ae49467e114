"""The kernel of unrolled expectation propagation."""

from typing import Any

import numpy as np

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels.alphabet import Alphabet, bit_logits, moments, prior_moments
from nafdm_torch.kernels.dense import cholesky, dense_launch, gram_matrix, inverse_rows, solve
from nafdm_torch.kernels.equalizer import filled
from nafdm_torch.kernels.frames import back_through_channel, load, load_rows, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import each_product
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import maximum, where
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_ep(waveform: Waveform, qam: Constellation, layers: tuple[Any, ...]) -> Launch | None:
    """``layers`` holds the last five arguments of :func:`propagate`."""
    return dense_launch(run_ep, waveform, qam, ["demodulation"], layers, takes_prior=True)


@helper
def _marginals(
    gram: Grid, matched: Grid, noise: Any, precision: Grid, shift: Grid
) -> tuple[Grid, Grid]:
    """Means and precisions of the Gaussian posterior, with ``noise`` the variance of one axis."""
    order = gram.rows
    loading, pulled, panel = empty(noise, order, 1), empty(noise, order, 1), empty(noise, 4, order)
    for i in range(order):
        loading[i], pulled[i] = precision[i] * noise, matched[i] + shift[i] * noise
    factor, marginal = cholesky(gram, loading), empty(noise, order, 1)
    for i in range(0, order, 4):
        inverse_rows(factor, panel, np.int64(0), i)
        a = b = c = d = noise * 0
        for k in range(i, order):
            a, b = a + panel[0, k] * panel[0, k], b + panel[1, k] * panel[1, k]
            c, d = c + panel[2, k] * panel[2, k], d + panel[3, k] * panel[3, k]
        for row, total in enumerate((a, b, c, d)):
            marginal[i + row] = 1 / (total * noise)
    return solve(factor, pulled), marginal


@helper
def propagate(
    gram: Grid,
    symbols: Grid,
    noise: Any,
    prior: Grid,
    alphabet: Alphabet,
    prior_precision: float,
    cavity_scales: np.ndarray,
    refits: np.ndarray,
    clip: bool,
    floors: tuple[float, float],
) -> Grid:
    """The logits, from the matched filter's output ``symbols``.

    Each row of ``refits`` is a layer's damping, variance scale, absolute and relative variance
    floor, and the precision to which a lower one is raised if ``clip``. ``floors`` holds the least
    precision of a cavity, and the least variance under the prior.
    """
    min_cavity, prior_floor = floors
    size, axes, filtered = symbols.rows, alphabet.axes, axes_of(symbols)
    stride = 3 - axes
    order = gram.rows
    matched = empty(noise, order, 1)
    precision, shift = filled(noise * 0 + axes * prior_precision, order), filled(noise * 0, order)
    for i in range(order):
        matched[i] = filtered[i * stride] if i < axes * size else noise * 0
    if prior.rows:
        mean, variance = prior_moments(alphabet, prior)
        means, variances = axes_of(mean), axes_of(variance)
        for i in range(axes * size):
            spread = maximum(variances[i * stride], prior_floor * alphabet.half_spacing**2)
            precision[i] = prior_precision / spread
            shift[i] = means[i * stride] * precision[i]
    # These hold half the cavity's pull and precision, which is what demapping takes.
    pull, weight = empty(symbols[0], size, 1), empty(symbols[0], size, 1)
    pulls, weights = axes_of(pull), axes_of(weight)

    for layer in range(len(cavity_scales)):
        means, marginal = _marginals(gram, matched, noise * 0.5, precision, shift)
        scale = 0.5 / cavity_scales[layer]
        for i in range(axes * size):
            weights[i * stride] = maximum(marginal[i] - precision[i], min_cavity) * scale
            pulls[i * stride] = (means[i] * marginal[i] - shift[i]) * scale
        if layer == len(refits):
            break
        mean, variance = moments(alphabet, pull, weight, prior)
        means, variances = axes_of(mean), axes_of(variance)
        damping, floor = min(refits[layer, 0], 1.0), refits[layer, 2] * alphabet.half_spacing**2
        for i in range(axes * size):
            cavity = weights[i * stride] * 2
            fitted = maximum(variances[i * stride] * refits[layer, 1], floor)
            refit = cavity / (fitted * cavity + refits[layer, 3]) - cavity
            refit = maximum(refit, refits[layer, 4]) if clip else refit
            share = where(refit > 0, noise * 0 + damping, 0)
            precision[i] += share * (refit - precision[i])
            moved = means[i * stride] * (refit + cavity) - pulls[i * stride] * 2
            shift[i] += share * (moved - shift[i])
    return bit_logits(alphabet, pull, weight, np.bool_(False), prior)


@kernel
def run_ep(
    queue: np.ndarray,
    batch: Batch,
    subcarriers: np.ndarray,
    demodulation: Operator,
    alphabet: Alphabet,
    *layers: Any,
) -> None:
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        gram = gram_matrix(subcarriers, taps, batch.delays, alphabet.axes, batch.streams)
        samples = back_through_channel(taps, batch.delays, received)
        filtered = each_product(demodulation, samples)
        prior = load_rows(batch.prior, batch.frames, start)
        logits = propagate(gram, filtered, noise, prior, alphabet, *layers)
        store(batch, start, alphabet, logits)
