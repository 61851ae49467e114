"""Dense linear algebra on lanes, in 4 x 4 blocks that stay in registers.

Matrices are real and symmetric, of an order padded to a multiple of 4; only the blocks on and
below the diagonal are set.
"""

from typing import Any

import numpy as np
import torch

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import alphabet_of
from nafdm_torch.kernels.launch import Launch
from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import Grid
from nafdm_torch.kernels.simd.lanes import conj, mac, maximum, sqrt
from nafdm_torch.waveforms import Waveform

# The lanes' matrices grow as N^2, and at this size a thread holds 0.3 GB of them.
DENSE_KERNELS_UP_TO = 512


def dense_bytes(size: int) -> int:
    """What a single-precision lane holds at N = ``size``."""
    return 72 * size**2


def dense_launch(
    entry: Any,
    waveform: Waveform,
    qam: Constellation,
    names: list[str],
    rest: Any,
    takes_prior: bool = False,
) -> Launch | None:
    """For a kernel that takes the subcarriers, the named operators, the alphabet and the rest."""
    if waveform.num_subcarriers > DENSE_KERNELS_UP_TO:
        return None

    def settings(dtype: torch.dtype) -> tuple[Any, ...]:
        operators = tables.operators(waveform, dtype, *names)
        return tables.subcarriers(waveform, dtype), *operators, alphabet_of(qam), *rest

    served = {"takes_prior": takes_prior, "takes_arrays": True, "takes_slots": True}
    return Launch(
        entry, settings, qam.bits_per_symbol, dense_bytes(waveform.num_subcarriers), **served
    )


@helper
def gram_matrix(subcarriers: Any, taps: Grid, delays: Any, axes: int, streams: int) -> Grid:
    """F^H F for F = H_T A^H, over the real axes; a symbol's two are next to each other."""
    size, carriers, count, zero = taps.columns, len(subcarriers), len(delays), taps[0] * 0
    symbols, length = streams * carriers, taps.rows // (streams * count) * size
    order = (axes * symbols + 3) & -4
    link, gram = empty(zero, symbols, length), empty(zero.real, order, order)
    for pair in range(taps.rows // count):
        row, top, start = pair * count, pair % streams * carriers, pair // streams * size
        for u in range(carriers):
            for n in range(size):
                total = zero
                for tap in range(count):
                    sent = subcarriers[u, max(n + size - delays[tap], 0)]
                    total = mac(total, taps[row + tap, n], sent)
                link[top + u, start + n] = total
    for u in range(symbols, symbols + 3):
        for n in range(length):
            link[u, n] = 0
    for u in range(0, order // axes, 2):
        for v in range(0, u + 1, 2):
            a = b = c = d = zero
            for n in range(length):
                upper, lower = conj(link[u, n]), conj(link[u + 1, n])
                left, right = link[v, n], link[v + 1, n]
                a, b = mac(a, upper, left), mac(b, upper, right)
                c, d = mac(c, lower, left), mac(d, lower, right)
            for corner, entry in enumerate((a, b, c, d)):
                i, j = (u + (corner >> 1)) * axes, (v + (corner & 1)) * axes
                gram[i, j] = entry.real
                if axes == 2:
                    gram[i, j + 1], gram[i + 1, j] = 0 - entry.imag, entry.imag
                    gram[i + 1, j + 1] = entry.real
    for i in range(0, order, 4):
        for k in range(4):
            gram[i + (k >> 1), i + 2 + (k & 1)] = gram[i + 2 + (k & 1), i + (k >> 1)]
    return gram


@helper
def _less(column: Any, other: Any, factor: Any) -> Any:
    (a, b, c, d), (e, f, g, h) = column, other
    return a - e * factor, b - f * factor, c - g * factor, d - h * factor


@helper
def _times(column: Any, factor: Any) -> Any:
    return column[0] * factor, column[1] * factor, column[2] * factor, column[3] * factor


@helper
def _solve_rows(source: Grid, target: Grid, factor: Grid, i: int, first: int, ready: int) -> None:
    """Rows i to i + 3 of X in X L^T = source, from the column ``first`` on.

    Both the Cholesky factor L and its inverse are made of this step. L holds the reciprocals of its
    diagonal, and is known up to the row ``ready``; the block there is left as a Schur complement.
    """
    for j in range(first, min(ready + 4, factor.rows), 4):
        # Two columns at a time: the sums of all four would not fit the 16 registers of AVX2.
        a = source[i, j], source[i + 1, j], source[i + 2, j], source[i + 3, j]
        b = source[i, j + 1], source[i + 1, j + 1], source[i + 2, j + 1], source[i + 3, j + 1]
        for k in range(first, j):
            known = target[i, k], target[i + 1, k], target[i + 2, k], target[i + 3, k]
            a, b = _less(a, known, factor[j, k]), _less(b, known, factor[j + 1, k])
        c = source[i, j + 2], source[i + 1, j + 2], source[i + 2, j + 2], source[i + 3, j + 2]
        d = source[i, j + 3], source[i + 1, j + 3], source[i + 2, j + 3], source[i + 3, j + 3]
        for k in range(first, j):
            known = target[i, k], target[i + 1, k], target[i + 2, k], target[i + 3, k]
            c, d = _less(c, known, factor[j + 2, k]), _less(d, known, factor[j + 3, k])
        if j < ready:
            a = _times(a, factor[j, j])
            b = _times(_less(b, a, factor[j + 1, j]), factor[j + 1, j + 1])
            c = _less(_less(c, a, factor[j + 2, j]), b, factor[j + 2, j + 1])
            c = _times(c, factor[j + 2, j + 2])
            d = _less(_less(d, a, factor[j + 3, j]), b, factor[j + 3, j + 1])
            d = _times(_less(d, c, factor[j + 3, j + 2]), factor[j + 3, j + 3])
        target[i, j], target[i + 1, j], target[i + 2, j], target[i + 3, j] = a
        target[i, j + 1], target[i + 1, j + 1], target[i + 2, j + 1], target[i + 3, j + 1] = b
        target[i, j + 2], target[i + 1, j + 2], target[i + 2, j + 2], target[i + 3, j + 2] = c
        target[i, j + 3], target[i + 1, j + 3], target[i + 2, j + 3], target[i + 3, j + 3] = d


@helper
def cholesky(gram: Grid, diagonal: Grid) -> Grid:
    """L with L L^T = gram + diag(diagonal), and the reciprocals of its diagonal in their place."""
    order = gram.rows
    factor = empty(diagonal[0], order, order)
    for i in range(0, order, 4):
        _solve_rows(gram, factor, factor, i, np.int64(0), i)
        for row in range(i, i + 4):
            for column in range(i, row + 1):
                entry = factor[row, column]
                for k in range(i, column):
                    entry -= factor[row, k] * factor[column, k]
                if column < row:
                    factor[row, column] = entry * factor[column, column]
                else:
                    factor[row, row] = 1 / sqrt(maximum(entry, 0) + diagonal[row])
    return factor


@helper
def inverse_rows(factor: Grid, target: Grid, shift: int, i: int) -> None:
    """Rows i to i + 3 of L^-T, from the column i on, into ``target`` from the row ``shift`` on."""
    for row in range(4):
        for column in range(i, factor.rows):
            target[shift + row, column] = 0
        target[shift + row, i + row] = 1
    _solve_rows(target, target, factor, shift, i, factor.rows)


@helper
def solve(factor: Grid, vector: Grid) -> Grid:
    """(L L^T)^-1 vector."""
    order = factor.rows
    result = empty(vector[0], order, 1)
    for i in range(0, order, 4):
        rows = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for k in range(i):
            column = factor[i, k], factor[i + 1, k], factor[i + 2, k], factor[i + 3, k]
            rows = _less(rows, column, result[k])
        result[i], result[i + 1], result[i + 2], result[i + 3] = rows
        for row in range(i, i + 4):
            for k in range(i, row):
                result[row] -= factor[row, k] * result[k]
            result[row] *= factor[row, row]
    for i in range(order - 4, -1, -4):
        for row in range(i + 3, i - 1, -1):
            known = result[row] = result[row] * factor[row, row]
            for k in range(i, row):
                result[k] -= factor[row, k] * known
        a, b, c, d = result[i], result[i + 1], result[i + 2], result[i + 3]
        for k in range(i):
            rest = result[k] - factor[i + 3, k] * d - factor[i + 2, k] * c
            result[k] = rest - factor[i + 1, k] * b - factor[i, k] * a
    return result
