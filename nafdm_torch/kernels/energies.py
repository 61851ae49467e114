"""The energy |h_u|^2 with which each symbol reaches the redetection metric."""

from typing import Any

from nafdm_torch.kernels.frames import through_channel
from nafdm_torch.kernels.grids import empty
from nafdm_torch.kernels.jit import helper
from nafdm_torch.kernels.lane_types import Grid
from nafdm_torch.kernels.lanes import conj, inner, mac, pair, where
from nafdm_torch.kernels.products import dense_product, product
from nafdm_torch.kernels.tables import EnergyTable, Operator


@helper
def all_energies(table: EnergyTable, taps: Grid, delays: Any, size: int) -> Grid:
    """For a short frame: every symbol's at once, in O(N^2 L)."""
    zero, shortest, longest = taps[0] * 0, delays[0], delays[0]
    shifted = empty(zero, size, taps.rows)
    for tap in range(taps.rows):
        shortest, longest = min(shortest, delays[tap]), max(longest, delays[tap])
        for n in range(size):
            time = n + delays[tap]
            shifted[n, tap] = taps[tap, time - size if time >= size else time]
    sums, column = empty(zero, table.basis.shape[1], 1), empty(zero, 2 * size, 1)
    lower = empty(zero, size, 1)
    for group in range(sums.rows):
        sums[group] = 0
    for j in range(size):
        first, stop = max(j + shortest, 0), size + longest
        for n in range(first, stop):
            column[n] = 0
        for n in range(j, size):
            lower[n] = 0
        for tap in range(taps.rows):
            gain, row = shifted[j, tap], max(j + delays[tap], 0)
            for n in range(first, stop):
                column[n] = mac(column[n], gain, table.weighting[row, n])
        for tap in range(taps.rows):
            delay = delays[tap]
            for i in range(j, size):
                lower[i] = mac(lower[i], conj(shifted[i, tap]), column[i + delay])
        for i in range(j, size):
            group = table.group[j, i]
            sums[group] = mac(sums[group], lower[i], table.factor[j, i])
    totals, energies = dense_product(table.basis, sums, size), empty(zero.real, size, 1)
    for n in range(size):
        energies[n] = totals[n].real
    return energies


@helper
def chosen_energies(
    modulation: Operator,
    demodulation: Operator,
    weighted: bool,
    taps: Grid,
    delays: Any,
    chosen: Grid,
    size: int,
) -> Grid:
    """For a long frame: those of the symbols with the indices ``chosen``, at two transforms each."""
    zero = chosen[0] * 0
    energies, pulse = empty(zero, size, 1), empty(taps[0], size, 1)
    for n in range(size):
        energies[n] = 0
    for turn in range(chosen.rows):
        index = chosen[turn]
        for n in range(size):
            pulse[n] = pair(where(index == n, zero + 1, zero), zero)
        column = through_channel(taps, delays, product(modulation, pulse))
        if weighted:
            column = product(demodulation, column)
        total = zero
        for n in range(size):
            total += inner(column[n], column[n])
        for n in range(size):
            energies[n] = where(index == n, total, energies[n])
    return energies
