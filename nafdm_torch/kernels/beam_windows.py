"""The beam search's kernel for chirps, which slides a window along the band of a long frame.

The diagonal c of Q = H_T^H H_T adds g_c[u - v] exp(j 2 pi alpha v c / N) to the entry G[u, v],
up to the chirp c2. Here g_c is that diagonal's part of the first column of G, which takes
one demodulation. So a table of them gives any entry in O(L).

A window needs the slopes F^H (r - F x) of all earlier decisions, however far away. Those of the
last few windows come from the table, and the rest from a transform of the whole frame.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.kernels import tables
from nafdm_torch.kernels.alphabet import Alphabet
from nafdm_torch.kernels.beam import (
    Findings,
    new_answers,
    run_search,
    search_system,
    stand_ins,
    store_answers,
    tree_bytes,
)
from nafdm_torch.kernels.equalizer import factor_band, filled, solve_band
from nafdm_torch.kernels.frames import (
    back_through_channel,
    left_over,
    load,
    load_rows,
)
from nafdm_torch.kernels.launch import Batch, array_of
from nafdm_torch.kernels.products import each_product, product
from nafdm_torch.kernels.simd.borrowing import borrower
from nafdm_torch.kernels.simd.compiling import helper, kernel
from nafdm_torch.kernels.simd.grids import empty
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid
from nafdm_torch.kernels.simd.lanes import conj, mac
from nafdm_torch.kernels.simd.threads import claim, is_cancelled
from nafdm_torch.kernels.tables import Operator
from nafdm_torch.kernels.tree import Rules
from nafdm_torch.kernels.triangular import new_system
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import phasor

# What a transform of the frame costs for each symbol, in the table's complex multiplications.
TRANSFORM_COST = 80
# A diagonal in a corner of Q has few entries. Up to this many, a sum is quicker than a transform.
CORNER = 4


class Chirps(NamedTuple):
    """What the table needs of the waveform and the delays.

    Attributes:
        lines: Where the diagonal c stands in the table, at ``[c + N - 1]``.
        lowest: The samples of subcarrier 0.
        chirp: exp(j 2 pi c2 v^2), for each symbol of each stream.
        phases: ``[K, diagonals]``: chirp[v] exp(j 2 pi alpha v c / N).
        mirror: ``[diagonals, K]``: what turns the conjugate of g_c[k] into g_-c[-k].
        edges: The columns of A for the first and the last ``CORNER`` samples.
        corners: ``[diagonals, 2]``: the samples that a short one spans; none for any other.
        keys: ``[2, T K]``: G[u, v] is made from the row ``keys[0, u] + keys[1, v]`` of the table.
    """

    lines: np.ndarray
    lowest: np.ndarray
    chirp: np.ndarray
    phases: np.ndarray
    mirror: np.ndarray
    edges: np.ndarray
    corners: np.ndarray
    keys: np.ndarray


@tables.kept
def _chirps(
    waveform: Waveform, delays: tuple[int, ...], streams: int, dtype: torch.dtype
) -> Chirps:
    count, size = waveform.num_subcarriers, waveform.num_samples
    lags = {(a - b) % size for a in delays for b in delays}
    diagonals = torch.tensor(sorted(lags | {lag - size for lag in lags if lag}))
    lines = np.zeros(2 * size - 1, np.uint32)
    lines[diagonals.numpy() + size - 1] = np.arange(len(diagonals))
    index = torch.arange(count, dtype=torch.float64)
    chirp = phasor(waveform.value("c2") * index**2)
    phases = chirp[:, None] * phasor(waveform.value("alpha") * index[:, None] * diagonals / size)
    lowest = waveform.subcarriers(torch.zeros(1, dtype=torch.long, device=waveform.device))[0]
    ends = torch.arange(-CORNER, CORNER).roll(CORNER)[:, None] % size == torch.arange(size)
    edges = waveform.demodulate(ends.to(waveform.device, torch.complex128))
    factors = lowest, chirp.repeat(streams), phases, phases.T / chirp**2, edges
    spans = torch.stack([(-diagonals).relu(), size - diagonals.relu()], 1)
    corners = (spans * (size - diagonals.abs() <= CORNER)[:, None]).numpy()
    stream, place = np.divmod(np.arange(streams * count), count)
    rows = place * streams**2 + stream * streams
    keys = np.stack([rows, (count - 1 - place) * streams**2 + stream])
    return Chirps._make((lines, *(array_of(values, dtype) for values in factors), corners, keys))


def search_windows(
    waveform: Waveform,
    qam: Constellation,
    seen: tuple[Tensor, Channel, Tensor],
    prior: Tensor | None,
    rules: Rules,
    windows: Sequence[tuple[np.ndarray, int]],
    width: int,
    refinements: int,
) -> tuple[Tensor, ...]:
    """Each of the ``windows`` is its symbols, and how many of them it decides."""
    dtype, channel = seen[0].dtype, seen[1]
    chirps = _chirps(waveform, channel.delays, channel.num_streams, dtype)
    # Transforms and products with the table cost the same in a group of this many windows.
    products = (width / 2) ** 2 * chirps.phases.shape[1]
    transforms = 2 * TRANSFORM_COST * channel.num_streams * channel.num_samples
    group = max(1, round((transforms / products) ** 0.5))
    lists, counts = [], []
    for number, (free, wanted) in enumerate(windows):
        later = [window[0] for window in windows[number + 1 : (number // group + 1) * group]]
        ahead = np.unique(np.concatenate([free[:0], *later]))
        lists += [free, ahead]
        counts.append((len(free), len(ahead), wanted))
    symbols, sizes = np.concatenate(lists), np.array(counts)
    operators = tables.operators(waveform, dtype, "modulation", "demodulation")
    widest = int(sizes[:, 0].max())
    lane_bytes = 24 * (chirps.phases.size * channel.num_streams**2 + widest**2)
    lane_bytes += tree_bytes(widest, rules)
    settings = *operators, waveform.value("alpha"), refinements, chirps, symbols, sizes, width
    return run_search(run_beam_windows, waveform, qam, seen, prior, rules, lane_bytes, *settings)


@helper
def _diagonals(taps: Grid, delays: Any, streams: int, both: int, chirps: Chirps) -> Grid:
    """Those of Q between the streams ``divmod(both, streams)``, applied to subcarrier 0."""
    size, count = taps.columns, len(delays)
    diagonals, sent = empty(taps[0], chirps.phases.shape[1], size), empty(taps[0], size, 1)
    for line in range(diagonals.rows):
        for m in range(size):
            diagonals[line, m] = 0
    for antenna in range(0, taps.rows // count, streams):
        left, right = (antenna + both // streams) * count, (antenna + both % streams) * count
        for j in range(count):
            for n in range(size):
                sent[n] = taps[right + j, n] * chirps.lowest[n - delays[j]]
            for i in range(count):
                # Before its delay, a tap reaches round to the frame's end.
                ends = 0, min(delays[i], delays[j]), max(delays[i], delays[j]), size
                for run in range(3):
                    own, other = (ends[run] - delays[i]) % size, (ends[run] - delays[j]) % size
                    line, shift = chirps.lines[other - own + size - 1], own - ends[run]
                    for n in range(ends[run], ends[run + 1]):
                        total = diagonals[line, n + shift]
                        diagonals[line, n + shift] = mac(total, conj(taps[left + i, n]), sent[n])
    return diagonals


@helper
def _table(
    taps: Grid, delays: Any, streams: int, scale: Any, demodulation: Operator, chirps: Chirps
) -> Grid:
    """g_c[k] times ``scale`` for every c, in the rows that ``chirps.keys`` lead to."""
    size, (count, lines), pairs = taps.columns, chirps.phases.shape, streams**2
    table, column = empty(taps[0], (2 * count - 1) * pairs, lines), empty(taps[0], size, 1)
    for both in range(pairs):
        diagonals = _diagonals(taps, delays, streams, both, chirps)
        swapped = both % streams * streams + both // streams
        for line in range(lines):
            first, stop = chirps.corners[line]
            for m in range(0 if stop else size):
                column[m] = diagonals[line, m] * scale
            found = filled(taps[0] * 0, count) if stop else product(demodulation, column)
            for m in range(first, stop):
                entry, edge = diagonals[line, m] * scale, m if m < CORNER else m - size + 2 * CORNER
                for k in range(count):
                    found[k] = mac(found[k], entry, chirps.edges[edge, k])
            for k in range(count):
                table[(count - 1 + k) * pairs + both, line] = found[k] * chirps.chirp[k]
            # G is Hermitian, which gives the negative distances.
            for k in range(1, count):
                turn = chirps.mirror[line, k]
                table[(count - 1 - k) * pairs + swapped, lines - 1 - line] = conj(found[k]) * turn
    return table


@borrower
def _gram_column(table: Grid, chirps: Chirps, symbol: int, others: np.ndarray, into: Grid) -> None:
    """G[others, symbol], four entries at a time."""
    keys, phases, chirp, last = chirps.keys, chirps.phases, chirps.chirp, len(others) - 1
    v, own, zero = max(symbol, 0) % len(phases), keys[1, max(symbol, 0)], table[0] * 0
    for place in range(0, len(others), 4):
        s, t = max(others[place], 0), max(others[max(min(place + 1, last), 0)], 0)
        u = max(others[max(min(place + 2, last), 0)], 0)
        w = max(others[max(min(place + 3, last), 0)], 0)
        i, j, k, m = keys[0, s] + own, keys[0, t] + own, keys[0, u] + own, keys[0, w] + own
        a = b = c = d = zero
        for line in range(phases.shape[1]):
            phase = phases[v, line]
            a, b = mac(a, table[i, line], phase), mac(b, table[j, line], phase)
            c, d = mac(c, table[k, line], phase), mac(d, table[m, line], phase)
        into[place], into[place + 1] = a * chirp[s].conjugate(), b * chirp[t].conjugate()
        into[place + 2], into[place + 3] = c * chirp[u].conjugate(), d * chirp[w].conjugate()


@helper
def _slope_samples(
    received: Grid, taps: Grid, delays: Any, modulation: Operator, symbols: Grid
) -> Grid:
    """H_T^H (r - F x)."""
    residual = left_over(received, taps, delays, each_product(modulation, symbols))
    return back_through_channel(taps, delays, residual)


@helper
def _window_system(table: Grid, chirps: Chirps, free: np.ndarray, slopes: Grid) -> Grid:
    """As ``search_system`` takes it, with the ``slopes`` in its last row."""
    size = len(free)
    system, entries = new_system(table[0], size), empty(table[0], size, 1)
    for row in range(size):
        symbol = free[size - 1 - row]
        _gram_column(table, chirps, symbol, free[size - 1 - row :], entries)
        for column in range(row + 1):
            system[row, column] = conj(entries[row - column])
        system[size, row] = conj(slopes[symbol])
    return system


@helper
def _put_back(system: Grid, free: np.ndarray, guess: Grid) -> None:
    """The slopes have the guess at the ``free`` symbols taken out too. Undo that."""
    size = len(free)
    for row in range(size):
        own = conj(guess[free[size - 1 - row]])
        total = own * system[row, row].real
        for column in range(row):
            total = mac(total, conj(system[row, column]), conj(guess[free[size - 1 - column]]))
            system[size, column] = mac(system[size, column], system[row, column], own)
        system[size, row] += total


@helper
def _linear_guess(
    frames: tuple[Grid, Grid, Any],
    batch: Batch,
    modulation: Operator,
    demodulation: Operator,
    start: tuple[Grid, Grid],
    axes: int,
    alpha: float,
    refinements: int,
) -> Grid:
    """From the means and weights of the stand-ins."""
    (received, taps, noise), (means, weights), doubt = frames, start, frames[2] * 0
    guess = empty(means[0], means.rows, 1)
    for n in range(guess.rows):
        guess[n], doubt = means[n], doubt + axes / (2 * guess.rows) / weights[n]
    crowding = demodulation.height / demodulation.width
    band = factor_band(taps, batch.delays, filled(noise / doubt * crowding, batch.streams))
    for _ in range(refinements):
        samples = _slope_samples(received, taps, batch.delays, modulation, guess)
        solve_band(band, batch.size, samples)
        update = each_product(demodulation, samples)
        for n in range(guess.rows):
            guess[n] += update[n] * (alpha * crowding)
    return guess


@kernel
def run_beam_windows(
    queue: np.ndarray,
    batch: Batch,
    findings: Findings,
    alphabet: Alphabet,
    rules: Rules,
    modulation: Operator,
    demodulation: Operator,
    alpha: float,
    refinements: int,
    chirps: Chirps,
    symbols: np.ndarray,
    sizes: np.ndarray,
    width: int,
) -> None:
    delays, streams, total = batch.delays, batch.streams, batch.streams * demodulation.height
    sliding = len(sizes) > 1
    while True:
        start = claim(queue) * WIDTH
        if start >= len(batch.frames):
            return
        received, taps, noise = load(batch, start)
        prior, scale = load_rows(batch.prior, batch.frames, start), 1 / noise
        means, weights = stand_ins(alphabet, prior, total, noise * 0, rules.least_variance)
        answers, guess = new_answers(noise * 0, total, alphabet), filled(taps[0] * 0, total)
        if sliding:
            link = (received, taps, noise), batch, modulation, demodulation
            guess = _linear_guess(*link, (means, weights), alphabet.axes, alpha, refinements)
        table, at = _table(taps, delays, streams, scale, demodulation, chirps), 0
        slopes, entries, ahead = guess, empty(taps[0], total, 1), symbols[:0]
        for size, reached, wanted in sizes:
            if is_cancelled(queue):
                return
            if not len(ahead):
                if sliding:
                    samples = _slope_samples(received, taps, delays, modulation, guess)
                else:
                    samples = back_through_channel(taps, delays, received)
                slopes = each_product(demodulation, samples)
                for n in range(total):
                    slopes[n] *= scale
            free, ahead = symbols[at : at + size], symbols[at + size : at + size + reached]
            system, at = _window_system(table, chirps, free, slopes), at + size + reached
            if sliding:
                _put_back(system, free, guess)
            known, left = (prior, means, weights), len(batch.frames) - start
            search_system(system, free, width, wanted, known, alphabet, rules, left, answers)
            for symbol in free[: wanted * sliding]:
                _gram_column(table, chirps, symbol, ahead, entries)
                change = guess[symbol] - answers.symbols[symbol]
                guess[symbol] = answers.symbols[symbol]
                for place in range(reached):
                    slopes[ahead[place]] = mac(slopes[ahead[place]], entries[place], change)
        store_answers(answers, findings, batch.frames, start)
