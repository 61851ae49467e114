"""The kernel of sparse Bayesian learning. Always in double precision."""

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.kernels.launch import LENGTHY_STEPS, array_of, rows_of
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import conj, inner, lanes_like, mac, maximum, pair, sqrt
from nafdm_torch.kernels.simd.threads import claim, run
from nafdm_torch.kernels.simd.transpose import gather, scatter

# Keeps a dying variance from turning denormal.
TINY = 1e-30


def learn_variances(
    gram: Tensor,
    matched: Tensor,
    tones: Tensor,
    variances: Tensor,
    iterations: int,
    sparsity: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean ``[B, L, Q]``, its error ``[B]``, and the updated ``variances``."""
    count, taps = variances.shape[:2]
    variances = variances.clone(memory_format=torch.contiguous_format)
    mean, error = matched.new_empty(count, taps, tones.shape[1]), variances.new_empty(count)
    arrays = [rows_of(tensor, count) for tensor in (gram, matched, variances, mean, error)]
    lengthy = count * (iterations + 2) * gram.shape[-1] ** 3 > 8 * LENGTHY_STEPS
    settings = array_of(tones), iterations, sparsity
    run(run_sparse, -(-count // WIDTH), np.arange(count), *arrays, *settings, lengthy=lengthy)
    return mean, error, variances


@helper
def _invert(matrix: Grid) -> None:
    """From the lower triangle of M = L L^H: entry ``[j, i]``, for j <= i, becomes L^-1[i, j]."""
    for i in range(matrix.rows):
        pivot = matrix[i, i].real
        for j in range(i):
            total = matrix[i, j] * -1
            for k in range(j):
                total = mac(total, matrix[i, k], conj(matrix[j, k]))
            matrix[i, j] = total * (matrix[j, j].real * -1)
            pivot -= inner(matrix[i, j], matrix[i, j])
        matrix[i, i] = reciprocal = 1 / sqrt(maximum(pivot, TINY))
        for j in range(i):
            total = matrix[i, j] * 0
            for k in range(j, i):
                total = mac(total, matrix[i, k], matrix[j, k])
            matrix[j, i] = total * (reciprocal * -1)


@helper
def _times_inverse(inverted: Grid, vector: Grid) -> Grid:
    result = empty(vector[0], vector.rows, 1)
    for i in range(vector.rows):
        total = vector[0] * 0
        for j in range(i + 1):
            total = mac(total, inverted[j, i], vector[j])
        result[i] = total
    for j in range(vector.rows):
        total = vector[0] * 0
        for i in range(j, vector.rows):
            total = mac(total, conj(inverted[j, i]), result[i])
        result[j] = total
    return result


@helper
def _prior_blocks(tones: np.ndarray, variances: Grid, blocks: Grid) -> None:
    """Row l Q + a of ``blocks`` is row a of tap l's covariance."""
    points, count = tones.shape
    for tap in range(blocks.rows // count):
        for a in range(count):
            for b in range(a + 1):
                total = variances[0] * 0
                for g in range(points):
                    total += variances[tap * points + g] * (tones[g, a] * tones[g, b])
                blocks[tap * count + a, b] = blocks[tap * count + b, a] = total


@helper
def _own_blocks(inverted: Grid, count: int, own: Grid) -> None:
    """The real parts of the inverse's diagonal blocks, laid out like the prior's."""
    for row in range(own.rows):
        first = row - row % count
        for column in range(first, row + 1):
            total = inverted[0, 0].real * 0
            for i in range(row, own.rows):
                total += inner(inverted[row, i], inverted[column, i])
            own[row, column - first] = own[column, row - first] = total


@helper
def _update(tones: np.ndarray, own: Grid, pull: Grid, sparsity: float, variances: Grid) -> None:
    points, count = tones.shape
    for tap in range(own.rows // count):
        for g in range(points):
            fit, chance = pull[0] * 0, variances[0] * 0
            for a in range(count):
                row = tap * count + a
                fit, total = fit + pull[row] * tones[g, a], own[row, a] * (0.5 * tones[g, a])
                for b in range(a):
                    total += own[row, b] * tones[g, b]
                chance += total * (2 * sparsity * tones[g, a])
            moved = variances[tap * points + g] * inner(fit, fit) / maximum(chance, TINY)
            variances[tap * points + g] = maximum(moved, TINY)


@kernel
def run_sparse(
    queue: np.ndarray,
    frames: np.ndarray,
    grams: np.ndarray,
    matched: np.ndarray,
    variances_in_out: np.ndarray,
    means_out: np.ndarray,
    errors_out: np.ndarray,
    tones: np.ndarray,
    iterations: int,
    sparsity: float,
) -> None:
    zero, order, count = lanes_like(grams, 0), matched.shape[1] // 2, tones.shape[1]
    work, spread = empty(pair(zero, zero), order, order), empty(pair(zero, zero), order, order)
    vector, variances = empty(pair(zero, zero), order, 1), empty(zero, variances_in_out.shape[1], 1)
    blocks, own, error = empty(zero, order, count), empty(zero, order, count), empty(zero, 1, 1)
    while True:
        start = claim(queue) * WIDTH
        if start >= len(frames):
            return
        gather(grams, frames, start, axes_of(work), 2 * work.stride, 2 * order)
        gather(matched, frames, start, axes_of(vector), 2 * order, 2 * order)
        gather(variances_in_out, frames, start, variances, variances.rows, variances.rows)
        _invert(work)
        pull = least_squares = _times_inverse(work, vector)
        for i in range(order):
            for j in range(i + 1):
                total = vector[0] * 0
                for k in range(i, order):
                    total = mac(total, conj(work[i, k]), work[j, k])
                spread[i, j] = total
        for iteration in range(iterations + 1):
            _prior_blocks(tones, variances, blocks)
            for i in range(order):
                first = i - i % count
                for j in range(i + 1):
                    work[i, j] = spread[i, j] + blocks[i, j - first] if j >= first else spread[i, j]
            _invert(work)
            pull = _times_inverse(work, least_squares)
            _own_blocks(work, count, own)
            if iteration < iterations:
                _update(tones, own, pull, sparsity, variances)
        left = zero
        for i in range(order):
            first, total = i - i % count, vector[0] * 0
            left += blocks[i, i - first]
            for a in range(count):
                total += pull[first + a] * blocks[i, a]
                for b in range(count):
                    left -= blocks[i, a] * own[first + a, b] * blocks[i, b]
            vector[i] = total
        error[0] = maximum(left, 0)
        scatter(means_out, frames, start, axes_of(vector), 2 * order, 2 * order)
        scatter(errors_out, frames, start, error, error.rows, error.rows)
        scatter(variances_in_out, frames, start, variances, variances.rows, variances.rows)
