"""Sequential redetection on lanes.

The residual changes only when a symbol flips, and few do. So each round tests all the waiting
symbols against the same residual, settles those that come before the first flip in a frame's
order, and makes that flip. That equals taking them one at a time, and needs no sort.
"""

from typing import Any

import numpy as np

from nafdm_torch.kernels.alphabet import Alphabet, bit_logits, decide, nearest_level
from nafdm_torch.kernels.frames import back_through_channel, through_channel
from nafdm_torch.kernels.grids import empty
from nafdm_torch.kernels.jit import helper
from nafdm_torch.kernels.lane_types import Grid
from nafdm_torch.kernels.lanes import any_lane, inner, log, magnitude, maximum, pair, where
from nafdm_torch.kernels.products import product
from nafdm_torch.kernels.tables import Operator


@helper
def choose(ranks: Grid, count: int) -> Grid:
    """The indices of the ``count`` highest ranks. The other symbols' ranks become -inf."""
    zero = ranks[0] * 0
    chosen, bar, last = empty(zero, count, 1), zero + np.inf, zero - 1
    if count == ranks.rows:
        for n in range(count):
            chosen[n] = n
        return chosen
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
    alphabet: Alphabet, symbols: Grid, slopes: Grid, energies: Grid, waiting: Grid, pulls: Grid
) -> bool:
    """One round. ``waiting`` holds ranks, and -inf for the settled. True if a frame flipped."""
    half, top, zero = alphabet.half_spacing, alphabet.max_level, energies[0] * 0
    best, index, flipped = zero - np.inf, zero - 1, symbols[0]
    for n in range(symbols.rows):
        current = symbols[n]
        target = current + slopes[n] * (1 / maximum(energies[n], 1e-30))
        imag = nearest_level(target.imag, half, top) * (alphabet.axes - 1)
        nearest = pair(nearest_level(target.real, half, top), imag)
        first = (inner(nearest - current, nearest - current) > half * half) & (waiting[n] > best)
        best, index = where(first, waiting[n], best), where(first, n, index)
        flipped = where(first, nearest, flipped)
    for n in range(symbols.rows):
        rank = waiting[n]
        settled = (rank > best) | ((rank == best) & (index >= n))
        pulls[n] = where(settled, symbols[n] * energies[n] + slopes[n], pulls[n])
        waiting[n] = where(settled, -np.inf, rank)
        symbols[n] = where(index == n, flipped, symbols[n])
    return any_lane(index >= 0)


@helper
def redetect(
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
    size, symbols = received.rows, decide(alphabet, logits)
    waiting = empty(noise, size, 1)
    pulls, weights = empty(received[0], size, 1), empty(received[0], size, 1)
    for n in range(size):
        waiting[n], pulls[n], weights[n] = ranks[n], 0, pair(energies[n], energies[n])
    power, again = noise, True
    while again:
        residual = through_channel(taps, delays, product(modulation, symbols))
        for n in range(size):
            residual[n] = received[n] - residual[n]
        seen, power = product(weighting, residual) if weighted else residual, noise * 0
        for n in range(size):
            power += inner(seen[n], residual[n])
        slopes = product(demodulation, back_through_channel(taps, delays, seen))
        again = _settle(alphabet, symbols, slopes, energies, waiting, pulls)

    found = bit_logits(alphabet, pulls, weights, np.bool_(True))
    scale, bits = 1 / maximum(noise, power / size), logits.rows // size
    for n in range(size):
        for bit in range(n * bits, (n + 1) * bits):
            found[bit] = where(ranks[n] > -np.inf, found[bit] * scale, logits[bit])
    return found


@helper
def calibrate(before: Grid, after: Grid, weights: Any) -> None:
    """The twin of ``Calibration``, in place on ``after``."""
    own, earlier, knee = weights[0], weights[1], weights[2]
    for bit in range(after.rows):
        logit = after[bit]
        agreement = maximum(where(logit > 0, before[bit], 0 - before[bit]), 0)
        ratio = (magnitude(logit) * own + agreement * earlier) * (1 / knee)
        size = where(ratio < 1e-3, ratio * (1 - ratio * (0.5 - ratio / 3)), log(1 + ratio)) * knee
        after[bit] = where(logit > 0, size, where(logit < 0, 0 - size, 0))
