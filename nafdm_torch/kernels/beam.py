"""The beam search's kernel: the factor with a frame in each lane, and then each frame's search."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import dense, tables
from nafdm_torch.kernels.alphabet import Alphabet, alphabet_of, prior_moments
from nafdm_torch.kernels.dense import gram_matrix
from nafdm_torch.kernels.equalizer import filled
from nafdm_torch.kernels.frames import back_through_channel, load, load_rows
from nafdm_torch.kernels.launch import Batch, array_of, batch_of, run_batch
from nafdm_torch.kernels.products import each_product
from nafdm_torch.kernels.simd.borrowing import borrower
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import axes_of, empty, put, take
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import conj, inner, mac, maximum, minimum, pair, where
from nafdm_torch.kernels.simd.threads import claim
from nafdm_torch.kernels.simd.transpose import scatter
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.kernels.tree import Rules, Tree, grow, new_tree, subtract_column, trace_back
from nafdm_torch.kernels.triangular import by_frame, factorise, new_system
from nafdm_torch.waveforms import Waveform

# Symbols times paths: a few seconds, if every list is full.
LENGTHY_PATHS = 1e8


class Findings(NamedTuple):
    """The kernels' output, with a frame in each row; the detector's ``Rivals`` explains it."""

    listed: np.ndarray
    dropped: np.ndarray
    misfit: np.ndarray
    nodes: np.ndarray


class Answers(NamedTuple):
    """The decided symbols and the ``Findings``, with a frame in each lane."""

    symbols: Grid
    listed: Grid
    dropped: Grid
    misfit: Grid
    nodes: Grid


def run_search(
    entry: Any,
    waveform: Waveform,
    qam: Constellation,
    seen: tuple[Tensor, Channel, Tensor],
    prior: Tensor | None,
    rules: Rules,
    lane_bytes: int,
    *settings: Any,
) -> tuple[Tensor, ...]:
    """The ``Findings`` of ``entry(queue, batch, findings, alphabet, rules, *settings)``."""
    received, channel, noise_var = seen
    count, size = len(received), channel.num_streams * waveform.num_subcarriers
    listed, dropped = noise_var.new_empty(2, count, size * qam.bits_per_symbol)
    misfit, nodes, unused = (noise_var.new_empty(count, length) for length in (size, 1, 1))
    received = received if qam.turn == 1 else received / qam.turn
    outputs = unused, unused.to(torch.int8), unused
    batch = batch_of(np.arange(count), received, channel, noise_var, *outputs)
    if prior is not None:
        batch = batch._replace(prior=array_of(qam.to_default_labels(prior), noise_var.dtype))
    findings = Findings(listed.numpy(), dropped.numpy(), misfit.numpy(), nodes.numpy())
    lengthy = count * size * rules.max_paths > LENGTHY_PATHS
    arguments = findings, alphabet_of(qam), rules, *settings
    run_batch(entry, batch, lane_bytes, *arguments, lengthy=lengthy)
    return qam.from_default_labels(listed), qam.from_default_labels(dropped), misfit, nodes[:, 0]


def tree_bytes(size: int, rules: Rules) -> int:
    """A lane's share of the nodes and gaps, which all the lanes use in turn."""
    return 64 * rules.max_paths * size // WIDTH


def search_whole(
    waveform: Waveform,
    qam: Constellation,
    seen: tuple[Tensor, Channel, Tensor],
    prior: Tensor | None,
    rules: Rules,
    order: np.ndarray,
    width: int,
) -> tuple[Tensor, ...]:
    """On one factor of the whole frame, for any waveform."""
    dtype = seen[0].dtype
    matrices = tables.subcarriers(waveform, dtype), tables.operator(waveform, "demodulation", dtype)
    lane_bytes = dense.dense_bytes(len(order)) // 2 + tree_bytes(len(order), rules)
    settings = *matrices, order, width
    return run_search(run_beam, waveform, qam, seen, prior, rules, lane_bytes, *settings)


@helper
def stand_ins(
    alphabet: Alphabet, prior: Grid, size: int, zero: Any, least_variance: float
) -> tuple[Grid, Grid]:
    """The mean of each symbol's Gaussian, and its weight: one over twice an axis's variance."""
    means, weights = empty(pair(zero, zero), size, 1), empty(zero, size, 1)
    if prior.rows:
        means, variances = prior_moments(alphabet, prior)
        for n in range(size):
            variance = (variances[n].real + variances[n].imag) / alphabet.axes
            weights[n] = 0.5 / maximum(variance, least_variance)
    else:
        for n in range(size):
            means[n], weights[n] = 0, alphabet.axes / 2
    return means, weights


@helper
def _level_costs(
    alphabet: Alphabet, prior: Grid, means: Grid, weights: Grid, order: np.ndarray
) -> Grid:
    """A level's own prior, less its stand-in's, for each row of the system."""
    axes, depth, levels = alphabet.axes, alphabet.bits_per_axis, alphabet.levels
    costs, centres = empty(weights[0], len(order), axes * len(levels)), axes_of(means)
    for row in range(len(order)):
        symbol = order[len(order) - 1 - row]
        for axis in range(axes):
            for q in range(len(levels)):
                away = centres[2 * symbol + axis] - levels[q]
                cost = 0 - away * away * weights[symbol]
                for bit in range(depth if prior.rows else 0):
                    sign = ((q >> (depth - 1 - bit)) & 1) - 0.5
                    cost -= prior[(symbol * depth + bit) * axes + axis] * sign
                costs[row, axis * len(levels) + q] = cost
    return costs


@helper
def new_answers(zero: Any, size: int, alphabet: Alphabet) -> Answers:
    bits = size * alphabet.bits
    symbols = filled(pair(zero, zero), size)
    listed, dropped = empty(zero, bits, 1), empty(zero, bits, 1)
    return Answers(symbols, listed, dropped, empty(zero, size, 1), filled(zero, np.int64(1)))


@helper
def store_answers(answers: Answers, findings: Findings, frames: np.ndarray, start: int) -> None:
    bits, size = answers.listed.rows, answers.misfit.rows
    scatter(findings.listed, frames, start, answers.listed, bits, bits)
    scatter(findings.dropped, frames, start, answers.dropped, bits, bits)
    scatter(findings.misfit, frames, start, answers.misfit, size, size)
    scatter(findings.nodes, frames, start, answers.nodes, answers.nodes.rows, answers.nodes.rows)


@borrower
def _gap(factor: Grid, row: int, path: Grid) -> Any:
    """The target of a row, less the symbols of the ``path`` in the rows after it."""
    gap = conj(factor[path.rows, row])
    for later in range(path.rows - 1, row, -1):
        gap = mac(gap, conj(factor[later, row]), path[later] * -1)
    return gap


@helper
def _follow_best(
    factor: Grid,
    diagonal: Grid,
    costs: Grid,
    depth: int,
    path: Grid,
    rivals: Grid,
    alphabet: Alphabet,
    far: float,
) -> Any:
    """Take the best child at each step, and return how close any other came.

    Where none comes within reach, as in most frames, that is the whole search.
    """
    axes, levels, parts, zero = alphabet.axes, alphabet.levels, axes_of(path), diagonal[0] * 0
    closest = zero + far
    for done in range(depth):
        row = path.rows - 1 - done
        gap, path[row] = _gap(factor, row, path), 0
        for axis in range(axes):
            step, best, chosen = done * axes + axis, zero + far, zero
            for q in range(len(levels)):
                miss = (gap.imag if axis else gap.real) - diagonal[row] * levels[q]
                child = mac(costs[row, axis * len(levels) + q], miss, miss)
                rivals[step, 2 * q + 1] = child
                best, chosen = minimum(child, best), where(child < best, zero + levels[q], chosen)
            for q in range(len(levels)):
                behind = where(chosen == levels[q], far, rivals[step, 2 * q + 1] - best)
                rivals[step, 2 * q], rivals[step, 2 * q + 1] = far, behind
                closest = minimum(closest, behind)
            parts[2 * row + axis] = chosen
    return closest


@helper
def _stretch(done: int, size: int, wanted: int, width: int) -> tuple[int, int]:
    """How far the stretch after ``done`` symbols looks, and how many it decides."""
    last = wanted == size and size - done <= width
    return (size - done, size - done) if last else (3 * width // 4, width // 2)


@borrower
def _commit(
    tree: Tree,
    node: Any,
    stretch: tuple[int, int],
    done: int,
    parts: Grid,
    rivals: Grid,
    lane: int,
    alphabet: Alphabet,
) -> None:
    """Keep the start of the path that ends in ``node`` in ``parts``, and its ``rivals``."""
    (depth, count), axes, levels = stretch, alphabet.axes, alphabet.levels
    for back in range(depth * axes):
        step, node = max(depth * axes - 1 - back, 0), max(node, 0)
        if step < count * axes:
            row, axis = parts.rows - 1 - done - (step >> (axes - 1)), step & (axes - 1)
            put(parts, 2 * row + axis, lane, levels[tree.level[node]])
            for q in range(len(levels)):
                put(rivals, (done * axes + step, 2 * q), lane, tree.by_level[step, q, 0])
                put(rivals, (done * axes + step, 2 * q + 1), lane, tree.by_level[step, q, 1])
        node = np.int64(tree.parent[node])


@helper
def _search_frames(
    factor: Grid,
    diagonal: Grid,
    costs: Grid,
    lanes: np.ndarray,
    wanted: int,
    width: int,
    path: Grid,
    rivals: Grid,
    nodes: Grid,
    alphabet: Alphabet,
    rules: Rules,
) -> None:
    """Replace the ``path`` and its ``rivals`` in these ``lanes``, and count the further nodes."""
    size, axes, parts = path.rows, alphabet.axes, axes_of(path)
    lowest = 0 if wanted == size else size - 3 * width // 4
    columns = by_frame(factor, lowest)
    gaps = empty(factor[0], 2 * rules.max_paths + 1, (size + WIDTH - 1) // WIDTH)
    tree = new_tree(diagonal[0] * 0, min(size, width) * axes, len(alphabet.levels), rules.max_paths)
    system = gaps, axes_of(gaps), columns, diagonal, costs
    for lane in lanes:
        for block in range(lowest // WIDTH, gaps.columns):
            at = size * columns.stride + 2 * WIDTH * block + lane
            gaps[block] = pair(columns[at], columns[at + WIDTH])
        done = np.int64(0)
        while done < wanted:
            depth, count = _stretch(done, size, wanted, width)
            grow(tree, *system, lane, size - done, depth, alphabet, rules)
            node = trace_back(tree, depth * axes, rules.far)
            _commit(tree, node, (depth, count), done, parts, rivals, lane, alphabet)
            done += count
            for step in range(depth * axes):
                put(nodes, 0, lane, take(nodes, 0, lane) + tree.layers[step + 1, 1] - 1)
            for row in range(size - done, size - done + count * (done < wanted)):
                real, imag = take(parts, 2 * row, lane), take(parts, 2 * row + 1, lane)
                column, blocks = row * columns.stride + lane, (size - done - 1) // WIDTH + 1
                symbol, first = complex(np.float64(real), np.float64(imag)), np.int64(0)
                subtract_column(gaps, first, first, columns, column, blocks, symbol)


@helper
def _by_bit(
    rivals: Grid, symbols: np.ndarray, answers: Answers, alphabet: Alphabet, far: float
) -> None:
    """For each bit, the best of the levels' ``rivals`` that differ from the decision there."""
    axes, depth, levels = alphabet.axes, alphabet.bits_per_axis, alphabet.levels
    parts, zero = axes_of(answers.symbols), answers.symbols[0].real * 0
    for step in range(len(symbols) * axes):
        symbol, axis = symbols[step // axes], step % axes
        for bit in range(depth):
            sign, listed, dropped = zero, zero + far, zero + far
            for q in range(len(levels)):
                own = 2 * ((q >> (depth - 1 - bit)) & 1) - 1
                sign = where(parts[2 * symbol + axis] == levels[q], zero + own, sign)
            for q in range(len(levels)):
                differs = sign == 1 - 2 * ((q >> (depth - 1 - bit)) & 1)
                listed = minimum(listed, where(differs, rivals[step, 2 * q], far))
                dropped = minimum(dropped, where(differs, rivals[step, 2 * q + 1], far))
            at = (symbol * depth + bit) * axes + axis
            answers.listed[at], answers.dropped[at] = sign * listed, sign * dropped


@helper
def _regularised(system: Grid, order: np.ndarray, means: Grid, weights: Grid, axes: int) -> Grid:
    """Add the stand-ins, factorise in place, and return the diagonal."""
    size = len(order)
    floors = filled(weights[0], size + 1)
    for row in range(size):
        symbol = order[size - 1 - row]
        floors[row] = weights[symbol]
        system[row, row] += weights[symbol]
        system[size, row] += conj(means[symbol]) * weights[symbol]
        if axes == 1:
            system[size, row] = system[size, row].real
            for column in range(row):
                system[row, column] = system[row, column].real
    return factorise(system, floors)


@helper
def search_system(
    system: Grid,
    order: np.ndarray,
    width: int,
    wanted: int,
    known: tuple[Grid, Grid, Grid],
    alphabet: Alphabet,
    rules: Rules,
    frames: int,
    answers: Answers,
) -> None:
    """Decide the first ``wanted`` of the symbols ``order``, in the first ``frames`` lanes.

    Args:
        system: From ``new_system``. Its rows go against the ``order``.
        width: Of a stretch.
        known: The prior, and its :func:`stand_ins`.
    """
    (prior, means, weights), size, axes = known, len(order), alphabet.axes
    diagonal, zero = _regularised(system, order, means, weights, axes), weights[0] * 0
    costs, path = _level_costs(alphabet, prior, means, weights, order), empty(system[0], size, 1)
    depth = size if wanted == size else 3 * width // 4
    rivals, closest = empty(zero, depth * axes, 2 * len(alphabet.levels)), empty(zero, 1, 1)
    closest[0] = _follow_best(system, diagonal, costs, depth, path, rivals, alphabet, rules.far)
    lanes, count = np.empty(WIDTH, np.int64), 0
    for lane in range(min(WIDTH, frames)):
        lanes[count], count = lane, count + (take(closest, 0, lane) <= rules.reach)
    if count:
        task = lanes[:count], wanted, width, path, rivals, answers.nodes
        _search_frames(system, diagonal, costs, *task, alphabet, rules)
    done = np.int64(0)
    while done < wanted:
        (depth, count), squares = _stretch(done, size, wanted, width), zero
        answers.nodes[0] += depth * axes
        for row in range(size - done - count, size - done):
            miss = _gap(system, row, path) - path[row] * diagonal[row]
            squares += inner(miss, miss)
        misfit = (squares - count * axes / 2) / np.sqrt(count * axes / 2)
        for place in range(done, done + count):
            symbol = order[place]
            answers.symbols[symbol], answers.misfit[symbol] = path[size - 1 - place], misfit
        done += count
    _by_bit(rivals, order[:wanted], answers, alphabet, rules.far)


@kernel
def run_beam(
    queue: np.ndarray,
    batch: Batch,
    findings: Findings,
    alphabet: Alphabet,
    rules: Rules,
    subcarriers: np.ndarray,
    demodulation: Operator,
    order: np.ndarray,
    width: int,
) -> None:
    size, axes = len(order), alphabet.axes
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        gram = gram_matrix(subcarriers, taps, batch.delays, axes, batch.streams)
        samples = back_through_channel(taps, batch.delays, received)
        matched = each_product(demodulation, samples)
        system, scale = new_system(received[0], size), 1 / noise
        for row in range(size):
            u = order[size - 1 - row]
            system[size, row] = conj(matched[u]) * scale
            for column in range(row + 1):
                v = order[size - 1 - column]
                i, j = max(u, v) * axes, min(u, v) * axes
                entry = pair(gram[i, j], gram[i + axes - 1, j]) * scale
                system[row, column] = entry if u >= v else conj(entry)
        prior = load_rows(batch.prior, batch.frames, start)
        means, weights = stand_ins(alphabet, prior, size, noise * 0, rules.least_variance)
        known, left = (prior, means, weights), len(batch.frames) - start
        answers = new_answers(noise * 0, size, alphabet)
        search_system(system, order, width, size, known, alphabet, rules, left, answers)
        store_answers(answers, findings, batch.frames, start)
