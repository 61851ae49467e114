"""Products of a fixed matrix with a vector of lanes: dense, mirrored, sparse, or by FFT."""

from typing import Any

from nafdm_torch.kernels.simd.compiling import helper, helper_unless
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import Grid
from nafdm_torch.kernels.simd.lanes import mac, times_j
from nafdm_torch.kernels.tables import (
    DENSE,
    MIRRORED,
    MIRRORED_FOURIER,
    TOEPLITZ,
    Mixed,
    Mixer,
    Operator,
)

# A block of this many complex lanes is transformed without leaving the first-level cache.
LEAF = 128


@helper
def _dense_product(matrix: Any, height: int, vector: Grid) -> Grid:
    result, zero = empty(vector[0], height, 1), vector[0] * 0
    for row in range(0, height, 4):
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
def _mirrored_product(values: Any, halves: Any, fourier: bool, height: int, vector: Grid) -> Grid:
    size, half, zero = vector.rows, (vector.rows + 1) >> 1, vector[0] * 0
    result, parts = empty(zero, height, 1), empty(zero, 2 * half + 8, 1)
    for n in range(half):
        mirror = max(size - 1 - n, 0)
        low, high = vector[n] * values[1, n], vector[mirror] * values[1, mirror]
        parts[2 * n], parts[2 * n + 1] = low + high, times_j(low - high) if fourier else low - high
    sums, upper = 2 * half, (height + 1) >> 1
    for row in range(0, upper, 4):
        top = max(row, 0)
        a = b = c = d = e = f = g = h = zero
        for n in range(half):
            even, odd = parts[2 * n], parts[2 * n + 1]
            a, b = mac(a, even, halves[top, n, 0]), mac(b, odd, halves[top, n, 1])
            c, d = mac(c, even, halves[top + 1, n, 0]), mac(d, odd, halves[top + 1, n, 1])
            e, f = mac(e, even, halves[top + 2, n, 0]), mac(f, odd, halves[top + 2, n, 1])
            g, h = mac(g, even, halves[top + 3, n, 0]), mac(h, odd, halves[top + 3, n, 1])
        parts[sums], parts[sums + 1], parts[sums + 2], parts[sums + 3] = a, b, c, d
        parts[sums + 4], parts[sums + 5], parts[sums + 6], parts[sums + 7] = e, f, g, h
        for n in range(top, min(top + 4, upper)):
            even, odd = parts[sums + 2 * (n - top)], parts[sums + 2 * (n - top) + 1]
            mirror = max(height - 1 - n, 0)
            result[n] = (even + odd) * values[0, n]
            result[mirror] = (even - odd) * values[0, mirror]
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
def _toeplitz_product(values: Any, height: int, vector: Grid) -> Grid:
    size, result = vector.rows, empty(vector[0], height, 1)
    # The padded input's upper half is zero, so its even and odd bins are two FFTs of half the size.
    data = empty(vector[0], values.shape[1] >> 1, 1)
    for odd in range(2):
        for n in range(size):
            data[n] = vector[n] * (values[1, n] * values[3, n] if odd else values[1, n])
        for n in range(size, data.rows):
            data[n] = 0
        _convolve(data, values, odd * data.rows)
        for n in range(height):
            if odd:
                result[n] = mac(result[n], data[n], values[0, n] * values[3, n].conjugate())
            else:
                result[n] = data[n] * values[0, n]
    return result


@helper
def _fourier(data: Grid, values: Any) -> None:
    """The first half of :func:`_convolve`."""
    length = leaf = data.rows
    while leaf > LEAF:
        leaf >>= 2
    for start in range(0, length, leaf):
        size = length
        while size >= 4:
            if start & (size - 1) == 0:
                _butterflies(data, start, start + max(leaf, size), size, values, size > 0)
            size >>= 2
        for i in range(start, start + leaf * (size == 2), 2):
            data[i], data[i + 1] = data[i] + data[i + 1], data[i] - data[i + 1]


@helper
def _mixed(mixer: Mixer, vector: Grid) -> Grid:
    (places, values), count = mixer, mixer.places.shape[1]
    if not count:
        return vector
    data, result = empty(vector[0], count, 1), empty(vector[0], vector.rows, 1)
    for n in range(vector.rows * (count < vector.rows)):
        result[n] = vector[n]
    if values.shape[1] == count:
        for n in range(count):
            data[n] = vector[places[0, n]] * values[1, n]
        _fourier(data, values)
        for n in range(count):
            result[places[1, n]] = data[n] * values[0, n]
        return result
    for n in range(count):
        data[n] = vector[places[0, n]]
    data = _toeplitz_product(values, count, data)
    for n in range(count):
        result[places[1, n]] = data[n]
    return result


def _between_mixers(operator: Mixed, vector: Grid) -> Grid:
    return _mixed(operator.after, product(operator.plain, _mixed(operator.before, vector)))


@helper_unless(Mixed, _between_mixers)
def product(operator: Operator, vector: Grid) -> Grid:
    size, height, values = vector.rows, operator.height, operator.values
    if operator.kind >= MIRRORED:
        fourier = operator.kind == MIRRORED_FOURIER
        return _mirrored_product(values, operator.halves, fourier, height, vector)
    if operator.kind == DENSE:
        return _dense_product(values, height, vector)
    if operator.kind == TOEPLITZ:
        return _toeplitz_product(values, height, vector)
    result = empty(vector[0], height, 1)
    for row in range(size):
        total = vector[0] * 0
        for n in range(values.shape[1]):
            total = mac(total, vector[operator.columns[row, n]], values[row, n])
        result[row] = total
    return result


@helper
def each_product(operator: Operator, vector: Grid) -> Grid:
    """:func:`product` with each stream, or with each antenna."""
    size, height = operator.width, operator.height
    if vector.rows == size:
        return product(operator, vector)
    result = empty(vector[0], vector.rows // size * height, 1)
    if size == height == 1:
        for n in range(vector.rows):
            result[n] = vector[n] * operator.values[0, 0]
        return result
    part = empty(vector[0], size, 1)
    for number in range(vector.rows // size):
        for n in range(size):
            part[n] = vector[number * size + n]
        found = product(operator, part)
        for n in range(height):
            result[number * height + n] = found[n]
    return result
