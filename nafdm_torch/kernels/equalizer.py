"""Time-domain MMSE equalisation in O(N L^2).

H_T^H H_T is cyclically banded. Taking the samples in the order 0, N - 1, 1, N - 2, ... folds its
corners into a plain band of twice the width, which factors as L D L^H without fill.
"""

from typing import Any

from nafdm_torch.kernels.frames import back_through_channel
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


@helper
def factor_band(taps: Grid, delays: Any, noise: Any, size: int, width: int) -> Grid:
    """Entry ``[i, k]`` is L[i, i - k], and ``[i, 0]`` is 1 / D[i]."""
    band, scaled = empty(taps[0], size, width + 1), empty(taps[0], width + 1, 1)
    for i in range(size):
        band[i, 0] = noise
        for k in range(1, width + 1):
            band[i, k] = 0
    for tap in range(taps.rows):
        delay = delays[tap]
        for n in range(size):
            i, own = folded(n - delay, size), conj(taps[tap, n])
            band[i, 0] += inner(own, own)
            for other in range(tap):
                j, term = folded(n - delays[other], size), own * taps[other, n]
                band[max(i, j), abs(i - j)] += term if i > j else conj(term) if i < j else term * 2
    for i in range(size):
        reach, pivot = min(i, width), band[i, 0].real
        for k in range(reach, 0, -1):
            entry = band[i, k]
            for further in range(reach, k, -1):
                entry = mac(entry, scaled[further], conj(band[i - k, further - k]))
            lower = entry * band[i - k, 0].real
            lower = where(inner(lower, lower) > NEGLIGIBLE, lower, 0)
            scaled[k], band[i, k] = entry * -1, lower
            pivot -= inner(entry, lower)
        band[i, 0] = 1 / maximum(pivot, noise)
    return band


@helper
def inverse_trace(band: Grid, width: int) -> Any:
    """Takahashi's recurrence: the inverse's band follows from the factor, last row first."""
    size, zero = band.rows, band[0] * 0
    slots = 1
    while slots <= width:
        slots *= 2
    window, trace, mask = empty(zero, slots, slots), zero.real, slots - 1
    for i in range(size - 1, -1, -1):
        reach, diagonal = min(width, size - 1 - i), band[i, 0].real
        for k in range(1, reach + 1):
            total, row = zero, (i + k) & mask
            for other in range(1, reach + 1):
                total = mac(total, window[row, (i + other) & mask], band[i + other, other])
            diagonal += inner(total, band[i + k, k])
            window[row, i & mask], window[i & mask, row] = total * -1, conj(total * -1)
        window[i & mask, i & mask] = diagonal
        trace += diagonal
    return trace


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
def solve_band(band: Grid, width: int, samples: Grid) -> None:
    """Replace ``samples`` by (H_T^H H_T + sigma^2 I)^-1 samples."""
    size, solved = samples.rows, empty(samples[0], samples.rows, 1)
    for i in range(size):
        total = samples[size - 1 - (i >> 1) if i & 1 else i >> 1]
        for k in range(min(i, width), 0, -1):
            total = total - band[i, k] * solved[i - k]
        solved[i] = total
    for i in range(size - 1, -1, -1):
        total = solved[i] * band[i, 0].real
        for k in range(min(size - 1 - i, width), 0, -1):
            total = total - conj(band[i + k, k]) * solved[i + k]
        solved[i] = samples[size - 1 - (i >> 1) if i & 1 else i >> 1] = total


@helper
def equalize(
    received: Grid, taps: Grid, delays: Any, noise: Any, want_mse: bool
) -> tuple[Grid, Any]:
    """(H_T^H H_T + sigma^2 I)^-1 H_T^H r, and its mean squared error (0 unless wanted)."""
    size = received.rows
    width = band_width(delays, size)
    band = factor_band(taps, delays, noise, size, width)
    samples = back_through_channel(taps, delays, received)
    solve_band(band, width, samples)
    return samples, inverse_trace(band, width) * noise / size if want_mse else noise * 0
