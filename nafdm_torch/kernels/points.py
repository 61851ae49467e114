"""Demapping on lanes for any points. Each function stands for that of its name in alphabet.py."""

from typing import Any, NamedTuple

import numpy as np

from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import axes_of, empty, put, take
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import (
    decay,
    inner,
    log,
    magnitude,
    maximum,
    minimum,
    pair,
    where,
)


class Points(NamedTuple):
    """As ``Alphabet``, with the points ``[M, 2]`` in place of the levels."""

    axes: int
    bits: int
    half_spacing: float
    max_level: float
    least_gap: float
    values: np.ndarray


@helper
def _spread_over_labels(scores: Grid, logits: Grid, first: int, bits: int) -> None:
    """Each point's log-probability under one symbol's logits, less that of the likeliest."""
    scores[0] = 0
    for done in range(bits):
        logit, size = logits[first + bits - 1 - done], 1 << done
        for m in range(size):
            scores[size + m] = scores[m] + minimum(logit, 0)
            scores[m] = scores[m] - maximum(logit, 0)


@helper
def _score(alphabet: Points, pull: Any, weight: Any, prior: Any, n: int, scores: Grid) -> None:
    known = False
    if prior is not None:
        known = prior.rows > 0
        if known:
            _spread_over_labels(scores, prior, n * alphabet.bits, alphabet.bits)
    values, twice = alphabet.values, pull * 2
    for m in range(scores.rows):
        x, y = values[m, 0], values[m, 1]
        own = (twice.real - weight.real * x) * x + (twice.imag - weight.imag * y) * y
        scores[m] = own + scores[m] if known else own


@helper
def _total(scores: Grid, start: int, count: int, step: int, max_log: bool) -> Any:
    """The log of the sum of the exponentials of some scores, or just the largest."""
    best = scores[start]
    for m in range(1, count):
        best = maximum(best, scores[start + m * step])
    if max_log:
        return best
    total = best * 0
    for m in range(count):
        total += decay(best - scores[start + m * step])
    return best + log(total)


def bit_logits(
    alphabet: Points, pull: Grid, weight: Grid, max_log: bool, prior: Any = None
) -> Grid:
    bits, like, one = alphabet.bits, pull[0].real, np.int64(1)
    logits, scores = empty(like, pull.rows * bits, 1), empty(like, 1 << bits, 1)
    for n in range(pull.rows):
        _score(alphabet, pull[n], weight[n], prior, n, scores)
        for bit in range(bits):
            # The leading bit is read off, and then summed out.
            half = 1 << (bits - 1 - bit)
            off = _total(scores, one - 1, half, one, max_log)
            logits[n * bits + bit] = _total(scores, half, half, one, max_log) - off
            for m in range(half):
                best = maximum(scores[m], scores[half + m])
                if not max_log:
                    best += log(1 + decay(magnitude(scores[m] - scores[half + m])))
                scores[m] = best
    return logits


def demap(alphabet: Points, symbols: Grid, variance: Any, max_log: bool) -> Grid:
    pull, weight = empty(symbols[0], symbols.rows, 1), empty(symbols[0], symbols.rows, 1)
    for n in range(symbols.rows):
        pull[n], weight[n] = symbols[n] * (1 / variance), pair(1 / variance, 1 / variance)
    return _bit_logits(alphabet, pull, weight, max_log)


@helper
def _mean(values: np.ndarray, scores: Grid) -> Any:
    """The mean point. The scores become the probabilities."""
    zero, best = scores[0] * 0, scores[0]
    for m in range(1, scores.rows):
        best = maximum(best, scores[m])
    total = real = imag = zero
    for m in range(scores.rows):
        odds = scores[m] = decay(best - scores[m])
        total, real, imag = total + odds, real + odds * values[m, 0], imag + odds * values[m, 1]
    share = 1 / total
    for m in range(scores.rows):
        scores[m] *= share
    return pair(real, imag) * share


def moments(alphabet: Points, pull: Grid, weight: Grid, prior: Any = None) -> tuple[Grid, Grid]:
    means, variances = empty(pull[0], pull.rows, 1), empty(pull[0], pull.rows, 1)
    values, zero = alphabet.values, pull[0].real * 0
    scores = empty(zero, len(values), 1)
    for n in range(pull.rows):
        _score(alphabet, pull[n], weight[n], prior, n, scores)
        mean, real, imag = _mean(values, scores), zero, zero
        for m in range(len(values)):
            x, y = mean.real - values[m, 0], mean.imag - values[m, 1]
            real, imag = real + scores[m] * x * x, imag + scores[m] * y * y
        means[n], variances[n] = mean, pair(real, imag)
    return means, variances


def symbols_from(alphabet: Points, logits: Grid, soft: bool) -> Grid:
    bits, values, zero = alphabet.bits, alphabet.values, logits[0] * 0
    symbols, scores = empty(pair(zero, zero), logits.rows // bits, 1), empty(zero, len(values), 1)
    parts = axes_of(symbols)
    for n in range(symbols.rows):
        if soft:
            _spread_over_labels(scores, logits, n * bits, bits)
            symbols[n] = _mean(values, scores)
            continue
        scores[0] = 0
        for bit in range(n * bits, (n + 1) * bits):
            scores[0] = scores[0] * 2 + where(logits[bit] > 0, zero + 1, zero)
        for lane in range(WIDTH):
            # NaN, which a lane without a frame may hold, must not become an index.
            label = int(take(scores, 0, lane)) & (len(values) - 1)
            put(parts, 2 * n, lane, values[label, 0])
            put(parts, 2 * n + 1, lane, values[label, 1])
    return symbols


def log_variances(alphabet: Points, logits: Grid) -> Grid:
    bits, values, zero = alphabet.bits, alphabet.values, logits[0] * 0
    likeliest = _symbols_from(alphabet, logits, np.bool_(False))
    result, scores = empty(zero, likeliest.rows, 1), empty(zero, len(values), 1)
    for n in range(result.rows):
        _spread_over_labels(scores, logits, n * bits, bits)
        weakest, total, squares, shift = zero + np.inf, zero + 1, zero, pair(zero, zero)
        for bit in range(n * bits, (n + 1) * bits):
            size = magnitude(logits[bit])
            weakest, total = minimum(weakest, size), total * (1 + decay(size))
        for m in range(len(values)):
            gap = pair(likeliest[n].real - values[m, 0], likeliest[n].imag - values[m, 1])
            odds = decay(maximum(0 - weakest - scores[m], 0))
            squares, shift = squares + odds * inner(gap, gap), shift + gap * odds
        spread = squares - decay(weakest) / total * inner(shift, shift)
        result[n] = log(maximum(spread / total, 1e-30)) - weakest
    return result


def slicer_of(alphabet: Points) -> Points:
    return alphabet


def nearest_point(slicer: Points, value: Any) -> Any:
    values, zero = slicer.values, value.real * 0
    least, nearest = zero + np.inf, value
    for m in range(len(values)):
        x, y = values[m, 0], values[m, 1]
        distance = (x - value.real * 2) * x + (y - value.imag * 2) * y
        nearest = where(distance < least, pair(zero + x, zero + y), nearest)
        least = minimum(least, distance)
    return nearest


_bit_logits, _symbols_from = helper(bit_logits), helper(symbols_from)
