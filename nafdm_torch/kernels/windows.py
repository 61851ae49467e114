"""The two kernels of windowed EP: the slope of the residual, and EP on given windows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import Alphabet, alphabet_of
from nafdm_torch.kernels.ep import propagate
from nafdm_torch.kernels.frames import (
    back_through_channel,
    left_over,
    load,
    load_rows,
)
from nafdm_torch.kernels.launch import Batch, array_of, batch_of, rows_of, run_batch
from nafdm_torch.kernels.products import each_product
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import lanes_like, pair
from nafdm_torch.kernels.simd.threads import claim, run
from nafdm_torch.kernels.simd.transpose import gather, scatter
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def residual_slopes(
    waveform: Waveform, received: Tensor, channel: Channel, symbols: Tensor
) -> Tensor:
    """F^H (r - F x) for the whole link F, ``[B, K]``."""
    count, dtype = len(received), received.dtype
    slopes = symbols.clone(memory_format=torch.contiguous_format)
    unused = torch.zeros(count, dtype=dtype.to_real())
    outputs = slopes, unused.to(torch.int8), unused
    batch = batch_of(np.arange(count), received, channel, unused, *outputs)
    run_batch(
        run_slopes, batch, 0, *tables.operators(waveform, dtype, "modulation", "demodulation")
    )
    return slopes


@kernel
def run_slopes(
    queue: np.ndarray, batch: Batch, modulation: Operator, demodulation: Operator
) -> None:
    """The batch's symbols are read, and then replaced."""
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, _ = load(batch, start)
        length = batch.symbols.shape[1]
        symbols = empty(received[0], length // 2, 1)
        gather(batch.symbols, batch.frames, start, axes_of(symbols), length, length)
        residual = left_over(received, taps, batch.delays, each_product(modulation, symbols))
        slopes = each_product(demodulation, back_through_channel(taps, batch.delays, residual))
        scatter(batch.symbols, batch.frames, start, axes_of(slopes), length, length)


def solve_windows(
    qam: Constellation,
    gram: Tensor,
    matched: Tensor,
    noise_var: Tensor,
    prior: Tensor | None,
    layers: tuple[Any, ...],
) -> Tensor:
    """EP's logits under the default labels, for complex systems ``[K, W, W]`` and ``[K, W]``."""
    count, size = matched.shape
    logits = noise_var.new_empty(count, size * qam.bits_per_symbol)
    arrays = [rows_of(tensor, count) for tensor in (gram, matched, noise_var, logits)]
    arrays.append(array_of(logits[:, :0] if prior is None else prior))
    run(run_windows, -(-count // WIDTH), np.arange(count), *arrays, alphabet_of(qam), *layers)
    return logits


@helper
def _over_real_axes(entries: Grid, axes: int) -> Grid:
    """As ``gram_matrix`` lays it out: the blocks on and below the diagonal, padded with zeros."""
    size = entries.rows
    order = (axes * size + 3) & -4
    gram = empty(entries[0].real, order, order)
    for i in range(order):
        for j in range((i | 3) + 1):
            if max(i, j) >= axes * size:
                gram[i, j] = 0
            elif axes == 1:
                gram[i, j] = entries[i, j].real
            else:
                entry = entries[i >> 1, j >> 1]
                turn = (i & 1) - (j & 1)
                gram[i, j] = entry.imag * turn if turn else entry.real
    return gram


@kernel
def run_windows(
    queue: np.ndarray,
    windows: np.ndarray,
    grams: np.ndarray,
    matched: np.ndarray,
    noise_var: np.ndarray,
    logits_out: np.ndarray,
    priors: np.ndarray,
    alphabet: Alphabet,
    *layers: Any,
) -> None:
    zero, size = lanes_like(noise_var, 0), matched.shape[1] // 2
    entries, filtered = empty(pair(zero, zero), size, size), empty(pair(zero, zero), size, 1)
    while True:
        start = claim(queue) * WIDTH
        if start >= len(windows):
            return
        gather(grams, windows, start, axes_of(entries), 2 * entries.stride, 2 * size)
        gather(matched, windows, start, axes_of(filtered), 2 * size, 2 * size)
        gram = _over_real_axes(entries, alphabet.axes)
        noise, prior = load_rows(noise_var, windows, start)[0], load_rows(priors, windows, start)
        logits = propagate(gram, filtered, noise, prior, alphabet, *layers)
        scatter(logits_out, windows, start, logits, logits.rows, logits.rows)
