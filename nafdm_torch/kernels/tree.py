"""The beam search through one frame's triangular system.

The frames part ways here, so a register holds several paths of one frame, or several symbols of
one path. ``take(grid, 0, n)`` reads on past the first register, and so gives the n-th number of
them all. A step decides one real axis. The search runs from the system's last row to its first.
"""

from typing import Any, NamedTuple

import numpy as np

from nafdm_torch.kernels.alphabet import Alphabet
from nafdm_torch.kernels.simd.borrowing import borrower
from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import empty, put, take
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import any_lane, mac, minimum, pair, where

# Enough halvings to part any two metrics that are not equal for every purpose.
HALVINGS = 40
# Up to this many candidates, a step is quicker one number at a time than in registers.
FEW_CHILDREN = 12


class Rules(NamedTuple):
    """The search's settings. ``far`` stands for the metric of a path that was never seen."""

    reach: float
    max_paths: int
    least_variance: float
    far: float


class Tree(NamedTuple):
    """The paths that a search kept, as nodes, and its work space.

    Attributes:
        layers: ``[steps + 1, 2]``: the first node after each number of steps, which begins a
            register, and how many there are.
        parent, level: Of each node.
        metric: Of each node, less the best of its layer.
        listed, dropped: The best complete and the best dropped path through each node.
        by_level: ``[steps, Q, 2]``: those two for each level at each step.
        children: The metrics of one step's candidates, level after level.
        spare: The numbers of the lanes, a register to spare, and each path's gap.
    """

    layers: np.ndarray
    parent: np.ndarray
    level: np.ndarray
    metric: Grid
    listed: Grid
    dropped: Grid
    by_level: np.ndarray
    children: Grid
    spare: Grid


@helper
def new_tree(zero: Any, steps: int, levels: int, max_paths: int) -> Tree:
    registers = (max_paths + WIDTH - 1) // WIDTH
    nodes, spare = steps * registers + 2, empty(zero, registers + 2, 1)
    for register in range(spare.rows):
        spare[register] = 0
    for lane in range(WIDTH):
        put(spare, 0, lane, lane)
    layers = np.zeros((steps + 1, 2), np.int64)
    layers[0, 1] = 1
    return Tree(
        layers,
        np.empty(nodes * WIDTH, np.uint32),
        np.empty(nodes * WIDTH, np.uint8),
        empty(zero, nodes, 1),
        empty(zero, nodes, 1),
        empty(zero, nodes, 1),
        np.empty((steps, levels, 2)),
        empty(zero, registers * levels, 1),
        spare,
    )


@helper
def lesser(first: float, second: float) -> float:
    """One instruction, where ``min`` takes several to mind NaN."""
    return first if first < second else second


@borrower
def _rounded(spare: Grid, value: float) -> float:
    """To the lanes' precision, so that a number and a register compare alike with it."""
    put(spare, 1, 0, value)
    return np.float64(take(spare, 1, 0))


@borrower
def _least(spare: Grid, values: Any) -> Any:
    spare[1] = values
    least = take(spare, 1, 0)
    for lane in range(1, WIDTH):
        least = lesser(take(spare, 1, lane), least)
    return least


@borrower
def _count(spare: Grid, values: Grid, registers: int, limit: float) -> int:
    even = odd = zero = spare[0] * 0
    for at in range(0, registers, 2):
        even += where(values[at] <= limit, zero + 1, zero)
        odd += where(values[at + 1] <= limit, zero + 1, zero)
    spare[1], total = even + odd, 0
    for lane in range(WIDTH):
        total += int(take(spare, 1, lane))
    return total


@borrower
def _cut(spare: Grid, values: Grid, registers: int, limit: float, room: int) -> float:
    """A limit up to ``limit`` that leaves as many values within it as there is ``room`` for.

    Of equal values that straddle it, the later ones are nudged over.
    """
    if _count(spare, values, registers, limit) <= room:
        return limit
    low, high = -limit, limit
    for _ in range(HALVINGS):
        middle = _rounded(spare, (low + high) / 2)
        within = _count(spare, values, registers, middle)
        if within == room:
            return middle
        low, high = (middle, high) if within < room else (low, middle)
    room -= _count(spare, values, registers, low)
    for n in range(registers * WIDTH):
        if low < take(values, 0, n) <= high:
            put(values, 0, n, take(values, 0, n) if room > 0 else high + (high + 1) * 1e-6)
            room -= 1
    return high


@borrower
def subtract_column(
    gaps: Grid, source: int, target: int, columns: Grid, column: int, blocks: int, symbol: Any
) -> None:
    """Take a symbol's part out of a run of ``blocks`` registers."""
    for block in range(blocks):
        at = column + 2 * WIDTH * block
        entries = pair(columns[at], columns[at + WIDTH])
        gaps[target + block] = mac(gaps[source + block], entries, symbol * -1)


@borrower
def _branch(
    tree: Tree, step: int, pivot: float, costs: Grid, at: int, levels: Any, rules: Rules
) -> None:
    """One step. The paths' gaps are in ``tree.spare``, and the first level's cost is ``at``."""
    layers, parent, level, metric, listed, dropped, by_level, children, spare = tree
    begin, width, zero = layers[step, 0], layers[step, 1], spare[0] * 0
    first, registers = begin // WIDTH, (width + WIDTH - 1) // WIDTH
    lowest = far = zero + rules.far
    for r in range(registers):
        so_far = where(spare[0] < width - r * WIDTH, metric[first + r], far)
        for q in range(len(levels)):
            miss = spare[2 + r] - pivot * levels[q]
            child = mac(so_far + take(costs, q, at), miss, miss)
            children[q * registers + r], lowest = child, minimum(lowest, child)
        listed[first + r] = dropped[first + r] = far
    best, limit = _least(spare, lowest), _rounded(spare, rules.reach)
    for r in range(len(levels) * registers):
        children[r] -= best
    if width * len(levels) > rules.max_paths:
        limit = _cut(spare, children, len(levels) * registers, limit, rules.max_paths)
    new = end = begin + registers * WIDTH
    for q in range(len(levels)):
        lowest = far
        for r in range(registers):
            child = children[q * registers + r]
            lost = where(child <= limit, far, child)
            dropped[first + r], lowest = minimum(dropped[first + r], lost), minimum(lowest, lost)
            if any_lane(child <= limit):
                # Every child is written, and the next overwrites one that is not kept.
                for place in range(WIDTH):
                    value, entry = take(children, q * registers + r, place), max(new, 0)
                    parent[entry], level[entry] = begin + r * WIDTH + place, q
                    put(metric, 0, entry, value)
                    new += value <= limit
        by_level[step, q, 0], by_level[step, q, 1] = rules.far, _least(spare, lowest)
    layers[step + 1, 0], layers[step + 1, 1] = end, new - end


@borrower
def _branch_few(
    tree: Tree, step: int, pivot: float, costs: Grid, at: int, levels: Any, rules: Rules
) -> None:
    """:func:`_branch` where there is room for every child."""
    layers, parent, level, metric, listed, dropped, by_level, children, spare = tree
    begin, width, best = max(layers[step, 0], 0), layers[step, 1], rules.far
    for path in range(width):
        for q in range(len(levels)):
            miss = take(spare, 2, path) - pivot * levels[q]
            child = take(metric, 0, begin + path) + take(costs, q, at) + miss * miss
            put(children, q, path, child)
            best = lesser(best, np.float64(take(children, q, path)))
        put(listed, 0, begin + path, rules.far)
        put(dropped, 0, begin + path, rules.far)
    new = end = begin + WIDTH
    for q in range(len(levels)):
        lowest = rules.far
        for path in range(width):
            value = take(children, q, path) - best
            lost = rules.far if value <= rules.reach else value
            put(dropped, 0, begin + path, lesser(np.float64(take(dropped, 0, begin + path)), lost))
            parent[new], level[new], lowest = begin + path, q, lesser(lowest, lost)
            put(metric, 0, new, value)
            new += value <= rules.reach
        by_level[step, q, 0], by_level[step, q, 1] = rules.far, lowest
    layers[step + 1, 0], layers[step + 1, 1] = end, new - end


@borrower
def grow(
    tree: Tree,
    gaps: Grid,
    parts: Grid,
    columns: Grid,
    diagonal: Grid,
    costs: Grid,
    lane: int,
    top: int,
    depth: int,
    alphabet: Alphabet,
    rules: Rules,
) -> None:
    """Search the ``depth`` rows below ``top`` of the frame in ``lane``.

    Args:
        gaps: Row 0 holds the target, less the symbols from ``top`` on. The other rows are for the
            paths, which swap between two sets of them.
        parts: The ``axes_of`` those.
        columns: Row j holds column j of every frame's factor, as ``by_frame`` lays it out.
        diagonal: Of the factors.
        costs: ``[rows, axes * Q]``: what each level adds to the metric, beside its squared gap.
    """
    layers, parent, level, spare = tree.layers, tree.parent, tree.level, tree.spare
    axes, levels = alphabet.axes, alphabet.levels
    stride, first_block, held = gaps.stride, (top - depth) // WIDTH, 0
    tree.metric[0] = 0
    for done in range(depth):
        index = max(top - 1 - done, 0)
        owners, pivot = layers[done * axes, 0], np.float64(take(diagonal, index, lane))
        for axis in range(axes):
            step = max(done * axes + axis, 0)
            begin, width = layers[step, 0], layers[step, 1]
            for path in range(width):
                owner = held + (parent[max(begin + path, 0)] - owners if axis else path)
                gap = take(parts, 2 * (owner * stride + index // WIDTH) + axis, index % WIDTH)
                put(spare, 2, path, gap)
            at = (index * costs.stride + axis * len(levels)) * WIDTH + lane
            if width <= WIDTH and width * len(levels) <= min(FEW_CHILDREN, rules.max_paths):
                _branch_few(tree, step, pivot, costs, at, levels, rules)
            else:
                _branch(tree, step, pivot, costs, at, levels, rules)
        other = rules.max_paths + 1 if held == 1 else 1
        blocks = (index - 1) // WIDTH + 1 - first_block
        column, step = index * columns.stride + 2 * WIDTH * first_block + lane, (done + 1) * axes
        for path in range(layers[step, 1]):
            node, imag = max(layers[step, 0] + path, 0), 0.0
            if axes == 2:
                node, imag = np.int64(parent[node]), levels[level[node]]
            source = (held + parent[node] - owners) * stride + first_block
            target = (other + path) * stride + first_block
            symbol = complex(levels[level[node]], imag)
            subtract_column(gaps, source, target, columns, column, blocks, symbol)
        held = other


@borrower
def trace_back(tree: Tree, steps: int, far: float) -> int:
    """Complete ``by_level``, and return the last node of the best path."""
    layers, parent, level, metric, listed, dropped, by_level, _, _ = tree
    winner = begin = layers[steps, 0]
    for node in range(begin, begin + layers[steps, 1]):
        winner = node if take(metric, 0, node) < take(metric, 0, winner) else winner
        put(listed, 0, node, take(metric, 0, node))
        put(dropped, 0, node, far)
    for back in range(steps):
        step = max(steps - 1 - back, 0)
        for path in range(layers[step + 1, 1]):
            node = max(layers[step + 1, 0] + path, 0)
            above, q = parent[node], level[node]
            complete, partial = take(listed, 0, node), take(dropped, 0, node)
            put(listed, 0, above, lesser(take(listed, 0, above), complete))
            put(dropped, 0, above, lesser(take(dropped, 0, above), partial))
            by_level[step, q, 0] = lesser(by_level[step, q, 0], np.float64(complete))
            by_level[step, q, 1] = lesser(by_level[step, q, 1], np.float64(partial))
    return winner
