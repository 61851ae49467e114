"""Products of a fixed matrix with a vector of lanes: dense, sparse, or by FFT."""

from typing import Any

from nafdm_torch.kernels.grids import empty
from nafdm_torch.kernels.jit import helper
from nafdm_torch.kernels.lane_types import Grid
from nafdm_torch.kernels.lanes import mac, times_j
from nafdm_torch.kernels.tables import DENSE, SPARSE, Operator

# A block of this many complex lanes is transformed without leaving the first-level cache.
LEAF = 128


@helper
def dense_product(matrix: Any, vector: Grid, rows: int) -> Grid:
    result, zero = empty(vector[0], rows, 1), vector[0] * 0
    for row in range(0, rows, 4):
        # Telling Numba that an index is not negative spares the wrap-around on every read.
        top = max(row, 0)
        a = b = c = d = zero
        for n in range(vector.rows):
            entry = vector[n]
            a, b = mac(a, entry, matrix[top, n]), mac(b, entry, matrix[top + 1, n])
            c, d = mac(c, entry, matrix[top + 2, n]), mac(d, entry, matrix[top + 3, n])
        result[row], result[row + 1], result[row + 2], result[row + 3] = a, b, c, d
    return result


@helper
def _butterflies(data: Grid, start: int, stop: int, size: int, turns: Any, forward: bool) -> None:
    """One radix-4 pass over the blocks of ``size``; the spectrum is in bit-reversed order."""
    quarter, step = size >> 2, turns.shape[1] // size
    for offset in range(quarter):
        k = max(offset * step, 0)
        one, two, three = turns[3, k], turns[3, 2 * k], turns[3, 3 * k]
        for i in range(start + offset, stop, size):
            a, b, c, d = data[i], data[i + quarter], data[i + 2 * quarter], data[i + 3 * quarter]
            if forward:
                a, b, c, d = a + c, b + d, a - c, times_j(b - d)
                a, b, c, d = a + b, (a - b) * two, (c - d) * one, (c + d) * three
            else:
                b, c, d = b * two.conjugate(), c * one.conjugate(), d * three.conjugate()
                a, b, c, d = a + b, a - b, c + d, times_j(c - d)
                a, b, c, d = a + c, b + d, a - c, b - d
            data[i], data[i + quarter], data[i + 2 * quarter], data[i + 3 * quarter] = a, b, c, d


@helper
def _convolve(data: Grid, values: Any, first_bin: int) -> None:
    """FFT, multiply and inverse FFT in place, depth first so that the passes stay in cache."""
    length = leaf = data.rows
    while leaf > LEAF:
        leaf >>= 2
    for start in range(0, length, leaf):
        size, stop = length, start + leaf
        while size >= 4:
            if start & (size - 1) == 0:
                _butterflies(data, start, max(stop, start + size), size, values, size > 0)
            size >>= 2
        for i in range(start, stop, 2):
            a, b = data[i], data[i + 1]
            if size == 2:
                a, b = a + b, a - b
            a, b = a * values[2, first_bin + i], b * values[2, first_bin + i + 1]
            if size == 2:
                a, b = a + b, a - b
            data[i], data[i + 1] = a, b
        while size < length:
            size <<= 2
            if stop & (size - 1) == 0:
                _butterflies(data, min(start, stop - size), stop, size, values, size < 0)


@helper
def product(operator: Operator, vector: Grid) -> Grid:
    size, values = vector.rows, operator.values
    if operator.kind == DENSE:
        return dense_product(values, vector, size)
    result = empty(vector[0], size, 1)
    if operator.kind == SPARSE:
        for row in range(size):
            total = vector[0] * 0
            for n in range(values.shape[1]):
                total = mac(total, vector[operator.columns[row, n]], values[row, n])
            result[row] = total
        return result
    # The padded input's upper half is zero, so its even and odd bins are two FFTs of half the size.
    data = empty(vector[0], values.shape[1] >> 1, 1)
    for odd in range(2):
        for n in range(size):
            data[n] = vector[n] * (values[1, n] * values[3, n] if odd else values[1, n])
        for n in range(size, data.rows):
            data[n] = 0
        _convolve(data, values, odd * data.rows)
        for n in range(size):
            if odd:
                result[n] = mac(result[n], data[n], values[0, n] * values[3, n].conjugate())
            else:
                result[n] = data[n] * values[0, n]
    return result
