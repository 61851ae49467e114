"""Sequential redetection on lanes.

Long frames take their symbols in turn, and form each one's column of the link by FFT. Short frames
use that the residual changes only when a symbol flips, and few do. Each round tests all the waiting
symbols against the same residual, settles those that come before the first flip in a frame's
order, and makes that flip. That equals taking them one at a time, and needs no sort.
"""

from typing import Any

import numpy as np

from nafdm_torch.kernels.alphabet import Alphabet, bit_logits, decide, nearest_point, slicer_of
from nafdm_torch.kernels.equalizer import filled
from nafdm_torch.kernels.frames import back_through_channel, left_over, through_channel
from nafdm_torch.kernels.products import each_product, product
from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import axes_of, empty, put, take
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import (
    any_lane,
    conj,
    inner,
    log,
    mac,
    magnitude,
    maximum,
    pair,
    where,
)
from nafdm_torch.kernels.simd.threads import is_cancelled
from nafdm_torch.kernels.tables import Operator


@helper
def choose(ranks: Grid, count: int) -> Grid:
    """The indices of the ``count`` highest ranks, in order. The others' ranks become -inf."""
    zero = ranks[0] * 0
    chosen, bar, last = empty(zero, count, 1), zero + np.inf, zero - 1
    for turn in range(count):
        best, index = zero - np.inf, zero
        for n in range(ranks.rows):
            rank = ranks[n]
            better = ((rank < bar) | ((rank == bar) & (last < n))) & (rank > best)
            best, index = where(better, rank, best), where(better, n, index)
        chosen[turn], bar, last = index, best, index
    for n in range(ranks.rows):
        rank = ranks[n]
        ranks[n] = where((rank > bar) | ((rank == bar) & (last >= n)), rank, -np.inf)
    return chosen


@helper
def _settle(
    alphabet: Alphabet,
    symbols: Grid,
    slopes: Grid,
    energies: Grid,
    waiting: Grid,
    pulls: Grid,
    change: Grid,
) -> bool:
    """One round. ``waiting`` holds ranks, and -inf for the settled. True if a frame flipped."""
    slicer, least, zero = slicer_of(alphabet), alphabet.least_gap, energies[0] * 0
    best, index, flipped = zero - np.inf, zero - 1, symbols[0]
    for n in range(symbols.rows):
        current = symbols[n]
        target = current + slopes[n] * (1 / maximum(energies[n], 1e-30))
        nearest = nearest_point(slicer, target)
        first = (inner(nearest - current, nearest - current) > least) & (waiting[n] > best)
        best, index = where(first, waiting[n], best), where(first, n, index)
        flipped = where(first, nearest, flipped)
    for n in range(symbols.rows):
        rank = waiting[n]
        settled = (rank > best) | ((rank == best) & (index >= n))
        pulls[n] = where(settled, symbols[n] * energies[n] + slopes[n], pulls[n])
        waiting[n] = where(settled, -np.inf, rank)
        change[n] = where(index == n, flipped - symbols[n], 0)
        symbols[n] += change[n]
    return any_lane(index >= 0)


@helper
def redetect_in_rounds(
    alphabet: Alphabet,
    modulation: Operator,
    demodulation: Operator,
    weighting: Operator,
    weighted: bool,
    received: Grid,
    taps: Grid,
    delays: Any,
    noise: Any,
    logits: Grid,
    ranks: Grid,
    energies: Grid,
) -> Grid:
    """The logits after redetecting every symbol of finite rank, highest first."""
    symbols, length = decide(alphabet, logits), received.rows
    count, like = symbols.rows, received[0]
    waiting, residual = empty(noise, count, 1), received
    pulls, weights, change = empty(like, count, 1), empty(like, count, 1), empty(like, count, 1)
    for n in range(count):
        change[n] = symbols[n]
        waiting[n], pulls[n], weights[n] = ranks[n], 0, pair(energies[n], energies[n])
    power, again = noise, True
    while again:
        residual = left_over(residual, taps, delays, each_product(modulation, change))
        seen, power = each_product(weighting, residual) if weighted else residual, noise * 0
        for n in range(length):
            power += inner(seen[n], residual[n])
        slopes = each_product(demodulation, back_through_channel(taps, delays, seen))
        again = _settle(alphabet, symbols, slopes, energies, waiting, pulls, change)

    return _merge(alphabet, pulls, weights, maximum(noise, power / length), ranks, logits)


@helper
def redetect_in_turn(
    alphabet: Alphabet,
    modulation: Operator,
    demodulation: Operator,
    weighted: bool,
    received: Grid,
    taps: Grid,
    delays: Any,
    noise: Any,
    logits: Grid,
    ranks: Grid,
    count: int,
    queue: np.ndarray,
) -> Grid:
    """The logits after redetecting the ``count`` symbols of highest rank, of one stream."""
    symbols, zero = decide(alphabet, logits), received[0] * 0
    size, length = symbols.rows, received.rows
    pulls, weights, pulse = filled(zero, size), filled(zero, size), filled(zero, size)
    residual = left_over(received, taps, delays, product(modulation, symbols))
    residual = each_product(demodulation, residual) if weighted else residual
    chosen, indices = choose(ranks, count), np.empty(WIDTH, np.int64)
    currents, found = empty(zero, 1, 1), empty(zero, 2, 1)
    for turn in range(count):
        if is_cancelled(queue):
            break
        for lane in range(WIDTH):
            n = indices[lane] = int(take(chosen, turn, lane))
            put(axes_of(pulse), 2 * n, lane, 1)
            _copy_entry(symbols, n, currents, np.int64(0), lane)
        column = through_channel(taps, delays, product(modulation, pulse))
        column = each_product(demodulation, column) if weighted else column
        energy, slope, current = zero.real, zero, currents[0]
        for n in range(residual.rows):
            energy += inner(column[n], column[n])
            slope = mac(slope, conj(column[n]), residual[n])
        target = current + slope * (1 / maximum(energy, 1e-30))
        back = current - nearest_point(slicer_of(alphabet), target)
        flips = inner(back, back) > alphabet.least_gap
        if any_lane(flips):
            back = where(flips, back, 0)
            for n in range(residual.rows):
                residual[n] = mac(residual[n], column[n], back)
        found[0], found[1] = current * energy + slope, pair(energy, energy)
        for lane in range(WIDTH):
            pulse[indices[lane]] = 0
            for row, kept in enumerate((pulls, weights)):
                _copy_entry(found, row, kept, indices[lane], lane)
    power = zero.real
    for n in range(residual.rows):
        power += inner(residual[n], residual[n])
    return _merge(alphabet, pulls, weights, maximum(noise, power / length), ranks, logits)


@helper
def _copy_entry(source: Grid, start: int, target: Grid, end: int, lane: int) -> None:
    for part in range(2):
        put(axes_of(target), 2 * end + part, lane, take(axes_of(source), 2 * start + part, lane))


@helper
def _merge(
    alphabet: Alphabet, pulls: Grid, weights: Grid, variance: Any, ranks: Grid, logits: Grid
) -> Grid:
    """New logits for the symbols of finite rank, and the old ones for the others."""
    found = bit_logits(alphabet, pulls, weights, np.bool_(True))
    scale, bits = 1 / variance, logits.rows // ranks.rows
    for n in range(ranks.rows):
        for bit in range(n * bits, (n + 1) * bits):
            found[bit] = where(ranks[n] > -np.inf, found[bit] * scale, logits[bit])
    return found


@helper
def calibrate(before: Grid, after: Grid, weights: Any) -> None:
    """The compiled ``Calibration``, in place on ``after``."""
    own, earlier, knee = weights[0], weights[1], weights[2]
    for bit in range(after.rows):
        logit = after[bit]
        agreement = maximum(where(logit > 0, before[bit], 0 - before[bit]), 0)
        ratio = (magnitude(logit) * own + agreement * earlier) * (1 / knee)
        size = where(ratio < 1e-3, ratio * (1 - ratio * (0.5 - ratio / 3)), log(1 + ratio)) * knee
        after[bit] = where(logit > 0, size, where(logit < 0, 0 - size, 0))
