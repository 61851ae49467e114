"""The kernels behind ``equalize``: the banded solve, and the gradient of its error.

Throughout, M = H_T^H H_T + sigma^2 I.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.equalizer import band_width, factor_band, folded, inverse_trace, solve_band
from nafdm_torch.kernels.frames import back_through_channel, load
from nafdm_torch.kernels.launch import Batch, batch_of, run_batch
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import conj, inner, mac
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.simd.transpose import scatter
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def solve(
    samples: Tensor, channel: Channel, noise_var: Tensor, waveform: Waveform | None = None
) -> tuple[Tensor, Tensor]:
    """M^-1 samples ``[B, N]`` and tr(M^-1) ``[B]``; with a waveform, A M^-1 H_T^H samples."""
    dtype = samples.dtype
    demodulation = (
        Operator.of(tables.DENSE, torch.empty(0, 0), dtype)
        if waveform is None
        else tables.operator(waveform, "demodulation", dtype)
    )
    solved = torch.empty(samples.shape, dtype=dtype)
    settings = demodulation, waveform is not None
    return _run(run_equalize, samples, channel, noise_var, solved, 0, *settings)


def squared_inverse(channel: Channel, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """H_T M^-2 where H_T has its taps ``[B, L, N]``, and tr(M^-2) ``[B]``, in double precision."""
    channel = channel.to(torch.complex128)
    entries, unused = torch.empty(channel.taps.shape, dtype=torch.complex128), channel.taps[:, 0]
    size = channel.num_samples
    bands = 32 * size * min(2 * (max(channel.delays) - min(channel.delays)), size)
    return _run(run_equalize_gradient, unused, channel, noise_var.double(), entries, bands)


def _run(
    entry: Any, samples: Tensor, channel: Channel, noise_var: Tensor, output: Tensor, *settings: Any
) -> tuple[Tensor, Tensor]:
    """A batch's ``symbols`` take ``output``, and its ``logits`` one number a frame."""
    count = len(samples)
    trace, no_bits = torch.empty(count, dtype=noise_var.dtype), torch.empty(count, dtype=torch.int8)
    if count:
        batch = batch_of(np.arange(count), samples, channel, noise_var, output, no_bits, trace)
        run_batch(entry, batch, *settings)
    return output.to(samples.device), trace.to(samples.device)


@helper
def _store_number(batch: Batch, first: int, number: Any) -> None:
    cell = empty(number, 1, 1)
    cell[0] = number
    scatter(batch.logits, batch.frames, first, cell, cell.rows, cell.rows)


@kernel
def run_equalize(queue: np.ndarray, batch: Batch, demodulation: Operator, whole: bool) -> None:
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        samples, taps, noise = load(batch, start)
        size = samples.rows
        width = band_width(batch.delays, size)
        band = factor_band(taps, batch.delays, noise, size, width)
        if whole:
            samples = back_through_channel(taps, batch.delays, samples)
        solve_band(band, width, samples)
        if whole:
            samples = product(demodulation, samples)
        scatter(batch.symbols, batch.frames, start, axes_of(samples), 2 * size, 2 * size)
        _store_number(batch, start, inverse_trace(band, width))


@helper
def _factor_slope(band: Grid, width: int) -> Grid:
    """The derivative of ``factor_band`` by sigma^2."""
    size, zero = band.rows, band[0] * 0
    slope = empty(zero, size, width + 1)
    scaled, scaled_slope = empty(zero, width + 1, 1), empty(zero, width + 1, 1)
    for i in range(size):
        reach, pivot_slope = min(i, width), zero.real + 1
        for k in range(reach, 0, -1):
            change, reciprocal = zero, band[i - k, 0].real
            for further in range(reach, k, -1):
                change -= scaled_slope[further] * conj(band[i - k, further - k])
                change -= scaled[further] * conj(slope[i - k, further - k])
            scaled[k], scaled_slope[k] = band[i, k] / reciprocal, change
            slope[i, k] = change * reciprocal + scaled[k] * slope[i - k, 0].real
            pivot_slope -= inner(change, band[i, k]) + inner(scaled[k], slope[i, k])
        slope[i, 0] = band[i, 0].real * band[i, 0].real * pivot_slope * -1
    return slope


@helper
def _entry(hermitian: Grid, i: int, j: int) -> Any:
    return hermitian[i, i - j] if i >= j else conj(hermitian[j, j - i])


@helper
def _squared_inverse_band(band: Grid, width: int) -> Grid:
    """The band of M^-2 = -d(M^-1) / d(sigma^2), by differentiating Takahashi's recurrence."""
    size, zero, slope = band.rows, band[0] * 0, _factor_slope(band, width)
    inverse, square = empty(zero, size, width + 1), empty(zero, size, width + 1)
    for i in range(size - 1, -1, -1):
        reach = min(width, size - 1 - i)
        own, own_square = band[i, 0].real, slope[i, 0].real * -1
        for k in range(1, reach + 1):
            total = total_square = zero
            for other in range(1, reach + 1):
                known, lower = _entry(inverse, i + k, i + other), band[i + other, other]
                total -= known * lower
                total_square += known * slope[i + other, other]
                total_square -= _entry(square, i + k, i + other) * lower
            inverse[i + k, k], square[i + k, k] = total, total_square
            own -= inner(total, band[i + k, k])
            own_square += inner(total, slope[i + k, k]) - inner(total_square, band[i + k, k])
        inverse[i, 0], square[i, 0] = own, own_square
    return square


@kernel
def run_equalize_gradient(queue: np.ndarray, batch: Batch) -> None:
    delays = batch.delays
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        unused, taps, noise = load(batch, start)
        size = unused.rows
        width = band_width(delays, size)
        square = _squared_inverse_band(factor_band(taps, delays, noise, size, width), width)
        entries, trace = empty(taps[0], taps.rows, size), noise * 0
        for n in range(size):
            trace += square[n, 0].real
            for tap in range(taps.rows):
                total, column = taps[0] * 0, folded(n - delays[tap], size)
                for other in range(taps.rows):
                    row = folded(n - delays[other], size)
                    total = mac(total, taps[other, n], _entry(square, row, column))
                entries[tap, n] = total
        scatter(batch.symbols, batch.frames, start, axes_of(entries), 2 * entries.stride, 2 * size)
        _store_number(batch, start, trace)
