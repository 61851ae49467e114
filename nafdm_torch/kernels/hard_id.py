"""The conventional iterative detector's kernel."""

from typing import Any

import numpy as np
import torch

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import Alphabet, alphabet_of, demap, nearest_point
from nafdm_torch.kernels.equalizer import solve_frame
from nafdm_torch.kernels.frames import load, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import magnitude, maximum, minimum, where
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.waveforms import Waveform


def bind_id(waveform: Waveform, qam: Constellation, iterations: int, min_gain: float) -> Launch:
    def settings(dtype: torch.dtype) -> tuple[Any, ...]:
        operators = tables.operators(waveform, dtype, "equalizing", "ici")
        return *operators, alphabet_of(qam), iterations, min_gain

    return Launch(run_id, settings, qam.bits_per_symbol, takes_arrays=True)


@helper
def _margin(value: Any, level: Any, half_spacing: float, max_level: float) -> Any:
    """The distance to the nearest boundary. An outermost level has none on its far side."""
    outward = magnitude(value) - magnitude(level)
    outermost = magnitude(level) > max_level - half_spacing
    return half_spacing + where(outermost, outward, 0 - magnitude(outward))


@kernel
def run_id(
    queue: np.ndarray,
    batch: Batch,
    equalizing: Operator,
    ici: Operator,
    alphabet: Alphabet,
    iterations: int,
    min_gain: float,
) -> None:
    half, top = alphabet.half_spacing, alphabet.max_level
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        noise *= equalizing.height / equalizing.width
        samples, mse = solve_frame(received, taps, batch.delays, noise, np.bool_(True))
        estimate = equalized = product(equalizing, samples)
        for done in range(1, iterations + 1):
            estimate = product(ici, estimate)
            for n in range(estimate.rows):
                cleaned = equalized[n] - estimate[n]
                snapped = nearest_point((alphabet.axes, half, top), cleaned)
                margin = _margin(cleaned.real, snapped.real, half, top)
                if alphabet.axes == 2:
                    margin = minimum(margin, _margin(cleaned.imag, snapped.imag, half, top))
                needed = (1 - done / iterations) * half if done < iterations else np.inf
                estimate[n] = where(margin > needed, snapped, cleaned)
        variance = mse / maximum(1 - mse, min_gain)
        store(batch, start, alphabet, demap(alphabet, estimate, variance, np.bool_(True)))
