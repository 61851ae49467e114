"""Time-domain MMSE equalisation in O(N L^2).

H_T^H H_T is cyclically banded. Taking the samples in the order 0, N - 1, 1, N - 2, ... folds its
corners into a plain band of twice the width, which factors as L D L^H without fill. The streams
of an array take turns at each sample, which keeps the band as narrow as it can be.
"""

from typing import Any

import numpy as np

from nafdm_torch.kernels.frames import back_through_channel
from nafdm_torch.kernels.simd.borrowing import borrower
from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import Grid
from nafdm_torch.kernels.simd.lanes import conj, inner, mac, maximum, where

# The coupling of the two folded halves dies away along the band; denormals would be slow.
NEGLIGIBLE = 1e-30


@helper
def folded(sample: int, size: int) -> int:
    sample += size if sample < 0 else 0
    return min(2 * sample, 2 * (size - sample) - 1)


@borrower
def _over_antennas(taps: Grid, left: int, right: int, n: int, step: int) -> Any:
    """The sum of conj(taps[left, n]) taps[right, n] over the antennas, ``step`` rows apart."""
    total, shift = conj(taps[left, n]) * taps[right, n], step
    while shift < taps.rows:
        total += conj(taps[left + shift, n]) * taps[right + shift, n]
        shift += step
    return total


@borrower
def _add(band: Grid, i: int, j: int, term: Any) -> None:
    """To M[i, j], and its conjugate to M[j, i]."""
    band[max(i, j), abs(i - j)] += term if i > j else conj(term) if i < j else term * 2


@helper
def _loaded_gram(taps: Grid, delays: Any, loadings: Grid, width: int) -> Grid:
    """Entry ``[i, k]`` is M[i, i - k], for M = H_T^H H_T with each stream's loading."""
    size, count, streams = taps.columns, len(delays), loadings.rows
    band = empty(taps[0], size * streams, width + 1)
    for stream in range(streams):
        for i in range(stream, band.rows, streams):
            band[i, 0] = loadings[stream]
            for k in range(1, width + 1):
                band[i, k] = 0
    if taps.rows == count:
        # The loops over streams and antennas would cost one pair a tenth of its whole solve.
        for tap in range(count):
            for n in range(size):
                i, own = folded(n - delays[tap], size), conj(taps[tap, n])
                band[i, 0] += inner(own, own)
                for other in range(tap):
                    _add(band, i, folded(n - delays[other], size), own * taps[other, n])
        return band
    for stream in range(streams):
        for tap in range(count):
            for n in range(size):
                row, i = stream * count + tap, folded(n - delays[tap], size) * streams + stream
                band[i, 0] += _over_antennas(taps, row, row, n, streams * count).real
                for second in range(stream + 1):
                    for other in range(tap if second == stream else count):
                        j = folded(n - delays[other], size) * streams + second
                        term = _over_antennas(taps, row, second * count + other, n, streams * count)
                        _add(band, i, j, term)
    return band


@helper
def factor_band(taps: Grid, delays: Any, loadings: Grid) -> Grid:
    """Entry ``[i, k]`` is L[i, i - k], and ``[i, 0]`` is 1 / D[i]."""
    streams, stream = loadings.rows, 0
    width = (band_width(delays, taps.columns) + 1) * streams - 1
    band, scaled = _loaded_gram(taps, delays, loadings, width), empty(taps[0], width + 1, 1)
    for i in range(band.rows):
        reach, pivot = min(i, width), band[i, 0].real
        for k in range(reach, 0, -1):
            entry = band[i, k]
            for further in range(reach, k, -1):
                entry = mac(entry, scaled[further], conj(band[i - k, further - k]))
            lower = entry * band[i - k, 0].real
            lower = where(inner(lower, lower) > NEGLIGIBLE, lower, 0)
            scaled[k], band[i, k] = entry * -1, lower
            pivot -= inner(entry, lower)
        band[i, 0] = 1 / maximum(pivot, loadings[stream])
        stream = stream + 1 if stream + 1 < streams else 0
    return band


@helper
def inverse_traces(band: Grid, streams: int) -> Grid:
    """Each stream's, by Takahashi's recurrence: the inverse's band follows from the factor."""
    size, width, zero = band.rows, band.columns - 1, band[0] * 0
    ring = 1
    while ring <= width:
        ring *= 2
    window, mask = empty(zero, ring, ring), ring - 1
    traces, stream = filled(zero.real, streams), 0
    for i in range(size - 1, -1, -1):
        reach, diagonal = min(width, size - 1 - i), band[i, 0].real
        # Two sums at a time, since each step of one waits for the step before.
        for k in range(1, reach + 1, 2):
            total, row, second, below = zero, (i + k) & mask, zero, (i + min(k + 1, reach)) & mask
            for other in range(1, reach + 1):
                column, lower = (i + other) & mask, band[i + other, other]
                total = mac(total, window[row, column], lower)
                second = mac(second, window[below, column], lower)
            diagonal += inner(total, band[i + k, k])
            if k < reach:
                diagonal += inner(second, band[i + k + 1, k + 1])
            window[row, i & mask], window[i & mask, row] = total * -1, conj(total * -1)
            window[below, i & mask], window[i & mask, below] = second * -1, conj(second * -1)
        window[i & mask, i & mask] = diagonal
        stream = (stream if stream else streams) - 1
        traces[stream] += diagonal
    return traces


@helper
def band_width(delays: Any, size: int) -> int:
    """Delays count round the frame, so that a tap just before 0 keeps the band narrow."""
    widest = 0
    for tap in range(len(delays)):
        for other in range(tap):
            apart = abs(delays[tap] - delays[other])
            widest = max(widest, min(apart, size - apart))
    return min(2 * widest, size - 1)


@helper
def solve_band(band: Grid, size: int, samples: Grid) -> None:
    """Replace ``samples``, with N = ``size`` for each stream, by M^-1 samples."""
    order, width, streams = band.rows, band.columns - 1, band.rows // size
    solved = empty(samples[0], order, 1)
    for stream in range(streams):
        for n in range(size):
            solved[folded(n, size) * streams + stream] = samples[stream * size + n]
    for i in range(order):
        total = solved[i]
        for k in range(min(i, width), 0, -1):
            total = total - band[i, k] * solved[i - k]
        solved[i] = total
    for i in range(order - 1, -1, -1):
        total = solved[i] * band[i, 0].real
        for k in range(min(order - 1 - i, width), 0, -1):
            total = total - conj(band[i + k, k]) * solved[i + k]
        solved[i] = total
    for stream in range(streams):
        for n in range(size):
            samples[stream * size + n] = solved[folded(n, size) * streams + stream]


@helper
def filled(value: Any, count: int) -> Grid:
    vector = empty(value, count, 1)
    for i in range(count):
        vector[i] = value
    return vector


@helper
def solve_streams(
    received: Grid, taps: Grid, delays: Any, loadings: Grid, want_mse: bool
) -> tuple[Grid, Grid]:
    """M^-1 H_T^H r, and each stream's relative mean squared error (0 unless wanted).

    A stream's loading is sigma^2 over the variance of its symbols.
    """
    band, size = factor_band(taps, delays, loadings), taps.columns
    samples = back_through_channel(taps, delays, received)
    solve_band(band, size, samples)
    if not want_mse:
        return samples, filled(loadings[0] * 0, loadings.rows)
    errors = inverse_traces(band, loadings.rows)
    for stream in range(loadings.rows):
        errors[stream] = errors[stream] * loadings[stream] / size
    return samples, errors


@helper
def solve_frame(
    received: Grid, taps: Grid, delays: Any, noise: Any, want_mse: bool
) -> tuple[Grid, Any]:
    """:func:`solve_streams` for a single stream."""
    samples, errors = solve_streams(received, taps, delays, filled(noise, np.int64(1)), want_mse)
    return samples, errors[0]
