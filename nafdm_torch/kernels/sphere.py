"""Depth-first tree search for the maximum-likelihood point, one frame at a time in float64."""

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels.launch import array_of
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.threads import claim, is_cancelled, run
from nafdm_torch.metering import charged


def search(
    gram: Tensor,
    matched: Tensor,
    noise_var: Tensor,
    start: Tensor,
    qam: Constellation,
    max_nodes: int,
) -> tuple[Tensor, Tensor]:
    """Minimise x^T gram x - 2 matched^T x over the levels, for each frame.

    Args:
        gram: Real, ``[B, n, n]``.
        matched: ``[B, n]``.
        noise_var: ``[B]``. It only tunes the regularisation, which leaves the answer as it is.
        start: A point to beat, ``[B, n]``.

    Returns:
        The best point ``[B, n]``, and whether the budget ran out ``[B]``.
    """
    # The MMSE loading, but less of it where the outer levels' costs would loosen the bounds.
    loading = noise_var / (qam.num_axes * qam.max_level**2)
    loading = torch.maximum(loading, 1e-9 * gram.diagonal(dim1=-2, dim2=-1).mean(-1))
    (count, order), levels = matched.shape, qam.levels().numpy()
    # The factor; then for each node its children's costs, and half of the axes on average.
    factors, node = count * (order**3 / 6 + order**2), order / 2 + 3 * len(levels)
    with charged(lambda _: factors + float(nodes.sum()) * node):
        best, nodes = array_of(start).copy(), np.zeros(count, np.int64)
        arrays = (array_of(tensor) for tensor in (gram, matched, loading))
        run(run_sphere, count, *arrays, levels, max_nodes, best, nodes, lengthy=True)
    return torch.from_numpy(best).to(start), torch.from_numpy(nodes >= max_nodes).to(start.device)


@helper
def _sorted_factor(gram: np.ndarray, matched: np.ndarray, loading: float) -> tuple[np.ndarray, ...]:
    """R^T R = gram + loading I with the weakest axes first, so that the search meets them last.

    Returns R transposed, R^-T matched and the order of the axes.
    """
    size = len(matched)
    rest, factor = gram.copy(), np.zeros((size, size))
    target, order = np.empty(size), np.empty(size, np.int64)
    pending, free = matched.copy(), np.ones(size)
    for step in range(size):
        pick = -1
        for i in range(size):
            if free[i] and (pick < 0 or rest[i, i] < rest[pick, pick]):
                pick = i
        pivot = np.sqrt(max(rest[pick, pick], 0.0) + loading)
        free[pick], order[step], target[step] = 0, pick, pending[pick] / pivot
        row = factor[step]
        for i in range(size):
            row[i] = free[i] * rest[pick, i] / pivot
        for i in range(size):
            if free[i]:
                pending[i] -= row[i] * target[step]
                for j in range(size):
                    rest[i, j] -= row[i] * row[j]
        row[pick] = pivot
    for step in range(size):
        for i in range(size):
            rest[i, step] = factor[step, order[i]]
    return rest, target, order


@helper
def _descend(
    lower: np.ndarray,
    target: np.ndarray,
    loading: float,
    levels: np.ndarray,
    max_nodes: int,
    best: np.ndarray,
    queue: np.ndarray,
) -> int:
    """Schnorr-Euchner search that improves ``best`` in place. Returns the nodes visited."""
    size, count, peak = len(target), len(levels), 0.0
    for level in levels:
        peak = max(peak, level * level)
    radius = 0.0
    for i in range(size):
        gap = target[i]
        for j in range(i, size):
            gap -= lower[j, i] * best[j]
        radius += gap * gap + loading * (peak - best[i] ** 2)

    # Row d of ``gaps`` is the target less the part of the axes above depth d.
    gaps, costs = np.empty((size, size)), np.empty((size, count))
    point, spent = np.empty(size), np.zeros(size + 1)
    depth, nodes, arriving = size - 1, 0, True
    for i in range(size):
        gaps[depth, i] = target[i]
    while depth < size and nodes < max_nodes:
        if nodes & 0xFFFF == 0 and is_cancelled(queue):
            break
        if arriving:
            for q in range(count):
                gap = gaps[depth, depth] - lower[depth, depth] * levels[q]
                costs[depth, q] = spent[depth + 1] + gap * gap + loading * (peak - levels[q] ** 2)
        pick = 0
        for q in range(1, count):
            pick = q if costs[depth, q] < costs[depth, pick] else pick
        cost, arriving = costs[depth, pick], False
        if not cost < radius:
            depth += 1
            continue
        nodes += 1
        costs[depth, pick], point[depth], spent[depth] = np.inf, levels[pick], cost
        if depth == 0:
            radius = cost
            for i in range(size):
                best[i] = point[i]
        else:
            here, below, level = max(depth, 0), max(depth - 1, 0), levels[pick]
            for i in range(here):
                gaps[below, i] = gaps[here, i] - lower[here, i] * level
            depth, arriving = below, True
    return nodes


@kernel
def run_sphere(
    queue: np.ndarray,
    gram: np.ndarray,
    matched: np.ndarray,
    loading: np.ndarray,
    levels: np.ndarray,
    max_nodes: int,
    best: np.ndarray,
    nodes: np.ndarray,
) -> None:
    while True:
        frame = claim(queue)
        if frame >= len(gram):
            return
        lower, target, order = _sorted_factor(gram[frame], matched[frame], loading[frame])
        point = np.empty(len(order))
        for i in range(len(order)):
            point[i] = best[frame, order[i]]
        nodes[frame] = _descend(lower, target, loading[frame], levels, max_nodes, point, queue)
        for i in range(len(order)):
            best[frame, order[i]] = point[i]
