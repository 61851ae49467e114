"""The kernel of soft ID and of its unrolled form."""

from typing import Any

import numpy as np
import torch

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import Alphabet, alphabet_of, demap, log_variances, symbols_from
from nafdm_torch.kernels.energies import all_energies
from nafdm_torch.kernels.equalizer import solve_frame
from nafdm_torch.kernels.frames import load, store
from nafdm_torch.kernels.launch import Batch, Launch
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.redetection import calibrate, choose, redetect_in_rounds, redetect_in_turn
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import any_lane, inner, maximum, minimum, pair
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.tables import EnergyTable, Operator
from nafdm_torch.waveforms import Waveform


def bind_soft_id(
    waveform: Waveform,
    qam: Constellation,
    schedule: np.ndarray,
    soft: bool,
    ici_span: int | None,
    count: int,
    weighted: bool,
    calibration: np.ndarray,
) -> Launch:
    """Each row of ``schedule`` is an iteration's damping, then a, b and c of its LLR divisor
    a + b mse + c sigma^2. An empty ``calibration`` leaves the logits as they are."""
    size = waveform.num_subcarriers
    short = max(size, waveform.num_samples) <= tables.ENERGY_TABLE_UP_TO
    tabulated = short and 8 * count > size
    # Undamped hard feedback under one divisor repeats itself once it stops changing.
    settles = not soft and bool((schedule == schedule[-1]).all())

    def settings(dtype: torch.dtype) -> tuple[Any, ...]:
        names = ("modulation", "demodulation", "equalizing", "weighting")
        return (
            *tables.operators(waveform, dtype, *names),
            tables.interference(waveform, ici_span, dtype),
            tables.energy_table(waveform, weighted, tabulated, dtype),
            *(alphabet_of(qam), schedule, soft, settles, count, weighted, calibration),
        )

    lengthy = count * size > 2**20
    return Launch(run_soft_id, settings, qam.bits_per_symbol, lengthy=lengthy, takes_arrays=True)


@helper
def _cancel(
    alphabet: Alphabet,
    ici: Operator,
    equalized: Grid,
    mse: Any,
    noise: Any,
    schedule: Any,
    soft: bool,
    settles: bool,
) -> Grid:
    top, size, layer = alphabet.max_level, equalized.rows, np.int64(0)
    estimate, change = empty(equalized[0], size, 1), empty(equalized[0], size, 1)
    cleaned, clipped = empty(equalized[0], size, 1), empty(equalized[0], size, 1)
    for n in range(size):
        estimate[n] = change[n] = cleaned[n] = equalized[n]
    while True:
        leak = product(ici, change)
        for n in range(size):
            z = cleaned[n] = cleaned[n] - leak[n]
            clipped[n] = pair(
                minimum(maximum(z.real, -top), top), minimum(maximum(z.imag, -top), top)
            )
        divisor = schedule[layer, 1] + schedule[layer, 2] * mse + schedule[layer, 3] * noise
        logits = demap(alphabet, clipped, divisor, np.bool_(False))
        if layer == len(schedule) - 1:
            return logits
        update, damping, moved = symbols_from(alphabet, logits, soft), schedule[layer, 0], mse * 0
        for n in range(size):
            damped = update[n] * damping + estimate[n] * (1 - damping)
            change[n], estimate[n] = damped - estimate[n], damped
            moved += inner(change[n], change[n])
        if settles and not any_lane(moved > 0):
            return logits
        layer += 1


@kernel
def run_soft_id(
    queue: np.ndarray,
    batch: Batch,
    modulation: Operator,
    demodulation: Operator,
    equalizing: Operator,
    weighting: Operator,
    ici: Operator,
    table: EnergyTable,
    alphabet: Alphabet,
    schedule: np.ndarray,
    soft: bool,
    settles: bool,
    count: int,
    weighted: bool,
    calibration: np.ndarray,
) -> None:
    delays, size = batch.delays, equalizing.height
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        samples, mse = solve_frame(received, taps, delays, noise * (size / equalizing.width), soft)
        equalized = product(equalizing, samples)
        logits = _cancel(alphabet, ici, equalized, mse, noise, schedule, soft, settles)
        if count:
            ranks = log_variances(alphabet, logits)
            link = alphabet, modulation, demodulation
            seen = received, taps, delays, noise, logits, ranks
            if len(table.group):
                if count < size:
                    choose(ranks, count)
                energies = all_energies(table, taps, delays, size)
                found = redetect_in_rounds(*link, weighting, weighted, *seen, energies)
            else:
                found = redetect_in_turn(*link, weighted, *seen, count, queue)
            if len(calibration):
                calibrate(logits, found, calibration)
            logits = found
        store(batch, start, alphabet, logits)
