"""One pass of a beam search along a frame: on one factor, or window by window."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.detectors.common.beam import FAR, Beam, Rivals
from nafdm_torch.detectors.common.costs import Steps, charged_frames
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.common.priors import prior_scores
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude

# A window is at least this many times as wide as the channel's delays spread a symbol.
SPREADS_A_WINDOW = 3
# Rounds of equalising the residual, for the guess at the symbols that lie ahead of a window.
REFINEMENTS = 3
# That guess is no better than this SNR for 4QAM, so no window takes its frame for cleaner.
WINDOW_SNR_DB = 23.0


class Window(NamedTuple):
    """Symbols by their numbers in the frame. The others stay at their decisions or guesses.

    Attributes:
        free: The unknowns, in the order of the search.
        wanted: How many of the ``free`` it decides.
    """

    free: np.ndarray
    wanted: int


def has_chirps(waveform: Waveform) -> bool:
    """Whether only neighbours interfere, so that windows serve."""
    return waveform.chirp_rates() is not None and waveform.is_stock


def least_width(waveform: Waveform, delays: Sequence[int]) -> int:
    """In subcarriers. A delay of one sample moves a chirp by 2 N c1 / alpha of them."""
    if not has_chirps(waveform):
        return 0
    shift = 2 * waveform.num_samples * abs(waveform.value("c1")) / waveform.value("alpha")
    return 4 * math.ceil(SPREADS_A_WINDOW * shift * (max(delays) - min(delays)) / 4)


@lru_cache(maxsize=32)
def windows(size: int, streams: int, width: int, gap: int, backwards: bool) -> tuple[Window, ...]:
    """Along ``size`` subcarriers, at each of which the streams take turns.

    The band is a ring, with ``gap`` empty subcarriers between its two ends. Where that is narrow,
    the first window has the far end among its unknowns.
    """

    def symbols(*runs: range) -> np.ndarray:
        places = np.array([place for run in runs for place in run], dtype=np.int64)
        places = size - 1 - places if backwards else places
        return (places[:, None] + size * np.arange(streams)).flatten()

    found, half = [], width // 2
    for start in range(0, max(size - half, 1), half):
        end = min(start + width, size)
        free = symbols(range(start, end), range(max(size + gap + start - half, end), size))
        found.append(Window(free, len(free) if end == size else half * streams))
    return tuple(found)


class Sweep(NamedTuple):
    """
    Attributes:
        width: Subcarriers in a stretch of the search.
        sliding: Whether each stretch has a window of its own. If not, they share one factor.
        backwards: Whether it starts from the last subcarrier.
    """

    waveform: Waveform
    beam: Beam
    width: int
    sliding: bool
    backwards: bool

    def plan(self, streams: int) -> tuple[Window, ...]:
        size, alpha = self.waveform.num_subcarriers, self.waveform.value("alpha")
        width = self.width if self.sliding else 2 * size
        gap = int(self.waveform.kept_samples / alpha - size)
        return windows(size, streams, width, gap, self.backwards)

    def unknowns(self, streams: int) -> int:
        """In its largest system."""
        return max(len(window.free) for window in self.plan(streams))

    def least_noise(self, channel: Channel) -> Tensor:
        """``[B]``: what a window assumes."""
        limit = 10 ** ((WINDOW_SNR_DB + self.beam.qam.snr_offset_db) / 10)
        return channel.stream_powers().amin(-1) / limit

    def run(
        self, seen: Observation, prior: Tensor | None, compiled: bool, memory_mib: float
    ) -> Rivals:
        """On a flat batch, by a kernel or in torch."""

        def cost(steps: Steps) -> float:
            return self.multiplications(steps, found.nodes.double().mean().item())

        several, assumed = len(self.plan(seen.channel.num_streams)) > 1, seen
        with charged_frames(self.waveform, seen.channel, cost):
            if several:
                least = self.least_noise(seen.channel)
                assumed = seen._replace(noise_var=torch.maximum(seen.noise_var, least))
            if compiled:
                found = self._compiled(assumed, prior)
            else:
                parts, step = [], self._frames_at_once(seen.channel, memory_mib)
                for start in range(0, len(seen.received), step):
                    some = slice(start, start + step)
                    known = None if prior is None else prior[some]
                    parts.append(self._plain(assumed.part(some), known))
                found = Rivals(*map(torch.cat, zip(*parts, strict=True)))
            return self._cleared(found, seen) if several else found

    def multiplications(self, steps: Steps, nodes: float | None = None) -> float:
        """For a frame in which it keeps so many ``nodes``; with None, a single path."""
        qam, plan, width = self.beam.qam, self.plan(steps.streams), self.width * steps.streams
        sizes = [len(window.free) for window in plan]
        total = sum(2 * size**3 / 3 + 2 * size**2 for size in sizes)
        picks, choices, axes = qam.choices(torch.ones(())).shape
        nodes = steps.symbols * picks if nodes is None else nodes
        total += nodes * (3 * choices * axes + 2 * min(width, steps.symbols) / picks)
        if not self._has_table(len(steps.delays)):
            return total + steps.system
        diagonals = 2 * len({(a - b) % steps.size for a in steps.delays for b in steps.delays}) - 1
        table = len(steps.delays) * steps.channel + diagonals * steps.streams * steps.transform
        total += steps.link + steps.streams * table + 2 * diagonals * sum(n**2 for n in sizes)
        if len(plan) > 1:
            # The slopes come from transforms and from the table, in the cheapest mix.
            slopes = math.sqrt(4 * steps.link * diagonals * width**2)
            total += steps.equalizer + 2 * REFINEMENTS * steps.link + len(plan) * slopes
        return total

    def _has_table(self, taps: int) -> bool:
        """Whether the windows' kernel runs. With few taps it is the quicker for one window too."""
        few = taps**2 <= self.waveform.num_subcarriers
        return self.sliding or (few and has_chirps(self.waveform))

    def _compiled(self, seen: Observation, prior: Tensor | None) -> Rivals:
        from nafdm_torch.kernels import beam, beam_windows, tree

        streams = seen.channel.num_streams
        plan, width = self.plan(streams), self.width * streams
        rules = tree.Rules(self.beam.reach, self.beam.max_paths, self.beam.least_variance, FAR)
        task = self.waveform, self.beam.qam, seen, prior, rules
        if self._has_table(len(seen.channel.delays)):
            return Rivals(*beam_windows.search_windows(*task, plan, width, REFINEMENTS))
        return Rivals(*beam.search_whole(*task, plan[0].free, width))

    def _plain(self, seen: Observation, prior: Tensor | None) -> Rivals:
        """The symbols behind a window stay at their decisions, and those ahead at a guess."""
        (received, channel, noise_var), qam = seen, self.beam.qam
        system, plan = LinearSystem(self.waveform, channel), self.plan(channel.num_streams)
        guess = received.new_zeros(seen.symbols_shape(self.waveform))
        scores = prior_scores(qam, prior, noise_var).expand(*guess.shape, -1, -1)
        if len(plan) > 1:
            guess = self._guess(system, received, noise_var, scores)
        width, order, parts = self.width * channel.num_streams, [], []
        for window in plan:
            free = torch.as_tensor(window.free).to(received.device)
            own = (received - system.apply(guess.index_fill(1, free, 0))).flatten(1)
            columns = system.columns(free).flatten(2)
            rows = columns.conj() / noise_var[:, None, None]
            gram, matched = rows @ columns.mT, (rows @ own[..., None])[..., 0]
            parts.append(self.beam.search(gram, matched, scores[:, free], width, window.wanted))
            order.append(free[: window.wanted])
            guess = guess.index_copy(1, order[-1], qam.decide(parts[-1].dropped))
        back, (*by_symbol, nodes) = torch.cat(order).argsort(), Rivals.in_a_row(parts)
        in_order = (part.unflatten(1, (len(back), -1))[:, back].flatten(1) for part in by_symbol)
        return Rivals._make((*in_order, nodes))

    def _frames_at_once(self, channel: Channel, memory_mib: float) -> int:
        streams, size = channel.num_streams, channel.num_samples
        unknowns = self.unknowns(streams)
        matrices = 64 * unknowns * (unknowns + size * streams * channel.num_antennas)
        paths = 96 * self.beam.max_paths * (unknowns + len(self.beam.qam.choice_labels))
        return max(1, int(memory_mib * 2**20 / (matrices + paths)))

    def _cleared(self, found: Rivals, seen: Observation) -> Rivals:
        """With no misfit above the whole frame's, since the guess adds to a window's own."""
        if not len(frames := found.fits_badly.nonzero()[:, 0]):
            return found
        received, channel, noise_var = seen.part(frames)
        symbols = self.beam.qam.decide(found.dropped[frames])
        residual = (received - LinearSystem(self.waveform, channel).apply(symbols)).flatten(1)
        squares, expected = squared_magnitude(residual).sum(1) / noise_var, residual.shape[1]
        least = torch.minimum(found.misfit[frames], (squares[:, None] - expected) / expected**0.5)
        return found._replace(misfit=found.misfit.index_put((frames,), least))

    def _guess(
        self, system: LinearSystem, received: Tensor, noise_var: Tensor, scores: Tensor
    ) -> Tensor:
        """Close to the linear estimate on F. The equaliser's own has the gain 1 / alpha."""
        qam, (means, weights) = self.beam.qam, self.beam.stand_ins(scores)
        guess, loading = qam.from_axes(means), noise_var / (qam.num_axes / 2 / weights).mean(-1)
        for _ in range(REFINEMENTS):
            update, _ = system.equalize(received - system.apply(guess), loading, backend="torch")
            guess = guess + self.waveform.value("alpha") * update
        return guess
