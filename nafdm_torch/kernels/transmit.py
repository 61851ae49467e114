"""Bits to received samples in one pass, for channels made of paths. Always in double precision."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import Alphabet, alphabet_of, decide
from nafdm_torch.kernels.frames import through_channel
from nafdm_torch.kernels.launch import rows_of
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.simd.compiling import kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty, put
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import lanes_like, pair
from nafdm_torch.kernels.simd.threads import claim, run
from nafdm_torch.kernels.simd.transpose import scatter
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import phasor


def transmit(
    waveform: Waveform,
    qam: Constellation,
    bits: Tensor,
    gains: Tensor,
    delays: Sequence[int],
    dopplers: Tensor,
) -> tuple[Tensor, Channel]:
    """H_T A^H x without noise ``[..., N]``, and the channel that ``Channel.from_paths`` gives."""
    size, shape = waveform.num_samples, gains.shape[:-1]
    distinct, rows = np.unique(delays, return_inverse=True)
    samples, taps = gains.new_empty(*shape, size), gains.new_empty(*shape, len(distinct), size)
    count = math.prod(shape)
    inputs = qam.default_bits(bits), gains, phasor(dopplers / -size)
    arrays = [rows_of(tensor, count) for tensor in (*inputs, samples, taps)]
    modulation = tables.operator(waveform, "modulation", torch.complex128)
    settings = modulation, alphabet_of(qam), rows, distinct % size
    run(run_transmit, -(-count // WIDTH), np.arange(count), *arrays, *settings)
    return samples if qam.turn == 1 else samples * qam.turn, Channel(taps, distinct.tolist())


@kernel
def run_transmit(
    queue: np.ndarray,
    frames: np.ndarray,
    bits: np.ndarray,
    gains: np.ndarray,
    turns: np.ndarray,
    samples_out: np.ndarray,
    taps_out: np.ndarray,
    modulation: Operator,
    alphabet: Alphabet,
    rows: np.ndarray,
    delays: np.ndarray,
) -> None:
    zero, count, size = lanes_like(turns, 0), len(frames), samples_out.shape[1] // 2
    labels = empty(zero, bits.shape[1], 1)
    phasors, steps = empty(pair(zero, zero), len(rows), 1), empty(pair(zero, zero), len(rows), 1)
    phasor_parts, step_parts = axes_of(phasors), axes_of(steps)
    taps = empty(pair(zero, zero), len(delays), size)
    while True:
        start = claim(queue) * WIDTH
        if start >= count:
            return
        for lane in range(WIDTH):
            frame = max(min(start + lane, count - 1), 0)
            for bit in range(labels.rows):
                put(labels, bit, lane, bits[frame, bit])
            for i in range(2 * len(rows)):
                put(phasor_parts, i, lane, gains[frame, i])
                put(step_parts, i, lane, turns[frame, i])
        for tap in range(len(delays)):
            for n in range(size):
                taps[tap, n] = 0
        for n in range(size):
            for path in range(len(rows)):
                taps[rows[path], n] += phasors[path]
                phasors[path] *= steps[path]
        samples = through_channel(taps, delays, product(modulation, decide(alphabet, labels)))
        scatter(samples_out, frames, start, axes_of(samples), 2 * size, 2 * size)
        scatter(taps_out, frames, start, axes_of(taps), 2 * taps.stride, 2 * size)
