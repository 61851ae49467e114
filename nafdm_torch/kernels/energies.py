"""The energy |h_u|^2 with which each symbol reaches the redetection metric."""

from typing import Any

import numpy as np

from nafdm_torch.kernels.equalizer import filled
from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import Grid
from nafdm_torch.kernels.simd.lanes import conj, inner, mac, times_j
from nafdm_torch.kernels.tables import EnergyTable


@helper
def all_energies(table: EnergyTable, taps: Grid, delays: Any, size: int) -> Grid:
    """Every symbol's at once, in O(N^2 L) for each antenna. There is one stream."""
    zero = taps[0] * 0
    sums, energies = filled(zero, len(table.basis)), empty(zero.real, size, 1)
    for first in range(0, taps.rows, len(delays)):
        _add_antenna(table, taps, first, delays, sums)
    for n in range(size):
        total = zero.real
        for group in range(sums.rows):
            total += inner(conj(sums[group]), table.basis[group, n])
        energies[n] = total
    return energies


@helper
def _add_antenna(table: EnergyTable, taps: Grid, first: int, delays: Any, sums: Grid) -> None:
    """Its taps are those from the row ``first`` on."""
    # Taps go four at a time, so that their gains stay in registers. Spare ones have no gain.
    zero, size, count = taps[0] * 0, taps.columns, (len(delays) + 3) & -4
    shifted, lags = empty(zero, size, count), np.empty(count, np.uint32)
    shortest, longest = delays[0], delays[0]
    for tap in range(count):
        delay = lags[tap] = delays[min(tap, len(delays) - 1)]
        shortest, longest = min(shortest, delay), max(longest, delay)
        for n in range(size):
            time = n + delay - (size if n + delay >= size else 0)
            spare = tap >= len(delays)
            shifted[n, tap] = zero if spare else taps[first + tap, time] * table.twist[time]
    column, weighting = empty(zero, 2 * size, 1), table.weighting

    for j in range(size):
        for part in range(len(weighting)):
            for tap in range(0, count, 4):
                a, b = shifted[j, tap], shifted[j, tap + 1]
                c, d = shifted[j, tap + 2], shifted[j, tap + 3]
                if part:
                    a, b, c, d = times_j(a), times_j(b), times_j(c), times_j(d)
                e, f, g, h = lags[tap], lags[tap + 1], lags[tap + 2], lags[tap + 3]
                for n in range(max(j + shortest, 0), size + longest):
                    total = a * weighting[part, j + e, n] + b * weighting[part, j + f, n]
                    total += c * weighting[part, j + g, n] + d * weighting[part, j + h, n]
                    column[n] = column[n] + total if tap or part else total
        for tap in range(0, count, 4):
            e, f, g, h = lags[tap], lags[tap + 1], lags[tap + 2], lags[tap + 3]
            for i in range(j, size):
                a, b = conj(shifted[i, tap]), conj(shifted[i, tap + 1])
                c, d = conj(shifted[i, tap + 2]), conj(shifted[i, tap + 3])
                total = a * column[i + e] + b * column[i + f]
                total += c * column[i + g] + d * column[i + h]
                group = table.group[j, i]
                sums[group] = mac(sums[group], total, table.factor[j, i])
