"""Demapping on lanes: the compiled form of the methods of ``QAM``.

Symbols are complex vectors ``[N]``, logits real ones ``[N * bits_per_symbol]``. A ``weight`` or a
variance is a complex vector too, whose two parts belong to the two axes. A ``prior`` is laid out
like logits, and is either None or without entries where there is none.
"""

from typing import Any, NamedTuple

import numpy as np

from nafdm_torch.constellation import Constellation
from nafdm_torch.constellation.base import ROUNDING, nearest_distances
from nafdm_torch.kernels import points
from nafdm_torch.kernels.points import Points
from nafdm_torch.kernels.simd.compiling import helper, helper_unless
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import Grid
from nafdm_torch.kernels.simd.lanes import (
    decay,
    floor,
    log,
    magnitude,
    maximum,
    minimum,
    pair,
    where,
)


class Alphabet(NamedTuple):
    """Square QAM. Points that are closer than the root of ``least_gap`` are the same."""

    axes: int
    bits: int
    bits_per_axis: int
    half_spacing: float
    max_level: float
    least_gap: float
    levels: np.ndarray


def alphabet_of(qam: Constellation) -> Any:
    """An :class:`Alphabet`, or else ``Points``. The helpers here take either."""
    axes, bits, half = qam.num_axes, qam.bits_per_symbol, qam.half_spacing
    if qam.is_square:
        return Alphabet(
            axes, bits, bits // axes, half, qam.max_level, half**2, qam.levels().numpy()
        )
    table = qam.exact_points().detach().cpu()
    least = max(nearest_distances(table).min().item() / 2, ROUNDING) ** 2
    values = qam.to_axes(table).contiguous().numpy()
    return Points(axes, bits, half, float(abs(values).max()), least, values)


@helper
def nearest_level(value: Any, half_spacing: float, max_level: float) -> Any:
    level = (floor(value * (0.5 / half_spacing)) * 2 + 1) * half_spacing
    return minimum(maximum(level, -max_level), max_level)


@helper_unless(Points, points.slicer_of)
def slicer_of(alphabet: Alphabet) -> Any:
    """What :func:`nearest_point` takes: numbers alone, which an inner loop hands on for free."""
    return alphabet.axes, alphabet.half_spacing, alphabet.max_level


@helper_unless(Points, points.nearest_point)
def nearest_point(slicer: Any, value: Any) -> Any:
    axes, half_spacing, max_level = slicer
    imag = nearest_level(value.imag, half_spacing, max_level) * (axes - 1)
    return pair(nearest_level(value.real, half_spacing, max_level), imag)


@helper_unless(Points, points.demap)
def demap(alphabet: Alphabet, symbols: Grid, variance: Any, max_log: bool) -> Grid:
    """Logits under one variance a frame."""
    precision = 1 / variance
    if alphabet.bits == 2:
        logits, parts = empty(variance, 2 * symbols.rows, 1), axes_of(symbols)
        for i in range(logits.rows):
            logits[i] = parts[i] * (precision * (-4 * alphabet.half_spacing))
        return logits
    pull, weight = empty(symbols[0], symbols.rows, 1), empty(symbols[0], symbols.rows, 1)
    for n in range(symbols.rows):
        pull[n], weight[n] = symbols[n] * precision, pair(precision, precision)
    return bit_logits(alphabet, pull, weight, max_log)


@helper
def _level_prior(prior: Any, depth: int, axis: int, level: int, zero: Any) -> Any:
    """The log-probability of a level on the ``axis``-th of all real axes, up to a constant."""
    total = zero
    if prior is not None:
        for bit in range(depth if prior.rows else 0):
            sign = ((level >> (depth - 1 - bit)) & 1) - 0.5
            total += prior[((axis >> 1) * depth + bit) * 2 + (axis & 1)] * sign
    return total


@helper
def _bit_prior(prior: Any, bit: int, zero: Any) -> Any:
    if prior is None:
        return zero
    return prior[bit] if prior.rows else zero


@helper_unless(Points, points.bit_logits)
def bit_logits(
    alphabet: Alphabet, pull: Grid, weight: Grid, max_log: bool, prior: Any = None
) -> Grid:
    """Logits when level a has the log-likelihood 2 pull a - weight a^2."""
    axes, depth, levels = alphabet.axes, alphabet.bits_per_axis, alphabet.levels
    pulls, weights, like = axes_of(pull), axes_of(weight), pull[0].real
    logits, zero = empty(like, pull.rows * axes * depth, 1), like * 0
    if depth == 1:
        for i in range(logits.rows):
            own = pulls[i * (3 - axes)] * (-4 * alphabet.half_spacing)
            logits[i] = own + _bit_prior(prior, i, zero)
        return logits
    scores = empty(like, len(levels), 1)
    for i in range(2 * pull.rows):
        for q in range(len(levels)):
            own = (pulls[i] * 2 - weights[i] * levels[q]) * levels[q]
            scores[q] = own + _level_prior(prior, depth, i, q, zero)
        for bit in range(depth):
            # The levels come in pairs that differ in this bit alone; q + (q & -flip) has it clear.
            flip = 1 << (depth - 1 - bit)
            best_off, best_on, total_off, total_on = scores[0], scores[flip], zero, zero
            for q in range(1, len(levels) >> 1):
                off = q + (q & -flip)
                best_off = maximum(best_off, scores[off])
                best_on = maximum(best_on, scores[off + flip])
            logit = best_on - best_off
            if not max_log:
                for q in range(len(levels) >> 1):
                    off = q + (q & -flip)
                    total_off += decay(best_off - scores[off])
                    total_on += decay(best_on - scores[off + flip])
                logit += log(total_on / total_off)
            logits[((i >> 1) * depth + bit) * 2 + (i & 1)] = logit
    return logits


@helper_unless(Points, points.symbols_from)
def symbols_from(alphabet: Alphabet, logits: Grid, soft: bool) -> Grid:
    """The decided symbols, or the mean ones if ``soft``."""
    axes, depth = alphabet.axes, alphabet.bits_per_axis
    one = logits[0] * 0 + 1
    symbols = empty(pair(one, one), logits.rows // (axes * depth), 1)
    if axes * depth == 2 and not soft:
        low, high = one * -alphabet.half_spacing, one * alphabet.half_spacing
        for n in range(symbols.rows):
            symbols[n] = pair(
                where(logits[2 * n] > 0, low, high), where(logits[2 * n + 1] > 0, low, high)
            )
        return symbols
    parts = axes_of(symbols)
    for n in range(symbols.rows):
        parts[2 * n + 1] = 0
        for axis in range(axes):
            amplitude = one * 0
            for step in range(depth):
                logit = logits[(n * depth + depth - 1 - step) * axes + axis]
                size = (1 << step) - amplitude
                if soft:
                    odds = decay(magnitude(logit))
                    size *= (1 - odds) / (1 + odds)
                amplitude = where(logit > 0, 0 - size, size)
            parts[2 * n + axis] = amplitude * alphabet.half_spacing
    return symbols


@helper
def decide(alphabet: Alphabet, logits: Grid) -> Grid:
    return symbols_from(alphabet, logits, np.bool_(False))


@helper_unless(Points, points.moments)
def moments(alphabet: Alphabet, pull: Grid, weight: Grid, prior: Any = None) -> tuple[Grid, Grid]:
    """Mean and variance of each axis."""
    levels, half = alphabet.levels, alphabet.half_spacing
    mean, variance = empty(pull[0], pull.rows, 1), empty(pull[0], pull.rows, 1)
    pulls, weights = axes_of(pull), axes_of(weight)
    means, variances = axes_of(mean), axes_of(variance)
    zero = pulls[0] * 0
    odds = empty(zero, len(levels), 1)
    for i in range(2 * pull.rows):
        if i & 1 >= alphabet.axes:
            means[i], variances[i] = 0, 0
        elif len(levels) == 2:
            lean = pulls[i] * (4 * half) - _bit_prior(prior, i >> (2 - alphabet.axes), zero)
            against = decay(magnitude(lean))
            share = half / (1 + against)
            means[i] = where(lean > 0, 1 - against, against - 1) * share
            variances[i] = against * share * share * 4
        else:
            best, total, first, second = zero - np.inf, zero, zero, zero
            for q in range(len(levels)):
                own = (pulls[i] * 2 - weights[i] * levels[q]) * levels[q]
                odds[q] = own + _level_prior(prior, alphabet.bits_per_axis, i, q, zero)
                best = maximum(best, odds[q])
            for q in range(len(levels)):
                odds[q] = decay(best - odds[q])
                total, first = total + odds[q], first + odds[q] * levels[q]
            first /= total
            for q in range(len(levels)):
                second += odds[q] * (first - levels[q]) * (first - levels[q])
            means[i], variances[i] = first, second / total
    return mean, variance


@helper
def prior_moments(alphabet: Alphabet, prior: Grid) -> tuple[Grid, Grid]:
    """Mean and variance of each axis under the prior alone."""
    size, zero = prior.rows // alphabet.bits, prior[0] * 0
    nothing = empty(pair(zero, zero), size, 1)
    for n in range(size):
        nothing[n] = 0
    return moments(alphabet, nothing, nothing, prior)


@helper
def mean_variance(variances: Grid, stream: int, size: int) -> Any:
    """Of a symbol in a stream of ``size`` symbols, from those of the axes."""
    total = variances[0].real * 0
    for n in range(stream * size, (stream + 1) * size):
        total += variances[n].real + variances[n].imag
    return total / size


@helper
def demap_given(
    alphabet: Alphabet, symbols: Grid, variances: Grid, max_log: bool, prior: Grid
) -> Grid:
    """As :func:`demap`, with a prior and a variance for each stream."""
    if not prior.rows and variances.rows == 1:
        return demap(alphabet, symbols, variances[0], max_log)
    size = symbols.rows // variances.rows
    pull, weight = empty(symbols[0], symbols.rows, 1), empty(symbols[0], symbols.rows, 1)
    for stream in range(variances.rows):
        precision = 1 / variances[stream]
        for n in range(stream * size, (stream + 1) * size):
            pull[n], weight[n] = symbols[n] * precision, pair(precision, precision)
    return bit_logits(alphabet, pull, weight, max_log, prior)


@helper_unless(Points, points.log_variances)
def log_variances(alphabet: Alphabet, logits: Grid) -> Grid:
    """The log of each symbol's variance when its bits are independent."""
    axes, depth, levels = alphabet.axes, alphabet.bits_per_axis, alphabet.levels
    zero, count = logits[0] * 0, len(levels)
    result, log_prob = empty(zero, logits.rows // (axes * depth), 1), empty(zero, axes, count)
    if axes * depth == 2:
        # 4QAM: an axis with the odds u = exp(-|logit|) has the variance 2 u / (1 + u)^2.
        for n in range(result.rows):
            first, second = magnitude(logits[2 * n]), magnitude(logits[2 * n + 1])
            weakest = minimum(first, second)
            odds, ratio = decay(weakest), decay(maximum(first, second) - weakest)
            near, far = 1 + odds, 1 + maximum(odds, 1e-18) * maximum(ratio, 1e-18)
            near, far = near * near, far * far
            result[n] = log((far + ratio * near) * 2 / (near * far)) - weakest
        return result
    for n in range(result.rows):
        # The two likeliest levels of an axis differ in its least certain bit: the largest term.
        best = zero - np.inf
        for axis in range(axes):
            for q in range(count):
                log_prob[axis, q] = 0
            likeliest, weakest = zero, zero + np.inf
            for bit in range(depth):
                logit = logits[(n * depth + bit) * axes + axis]
                size = magnitude(logit)
                logit = size if bit == 0 else logit
                toll = log(1 + decay(size))
                likeliest, weakest = likeliest - toll, minimum(weakest, size)
                for q in range(count):
                    favour = logit if (q >> (depth - 1 - bit)) & 1 else 0 - logit
                    log_prob[axis, q] += minimum(favour, 0) - toll
            best = maximum(best, likeliest * 2 - weakest)
        total = zero
        for axis in range(axes):
            for q in range(count):
                for other in range(q):
                    gap = maximum(best - (log_prob[axis, q] + log_prob[axis, other]), 0)
                    total += decay(gap) * (levels[q] - levels[other]) ** 2
        result[n] = best + log(total)
    return result
