"""From the places that the pilot suggests to one at which the frames are explained.

The pilot cannot choose: to a chirp, a delay is the same as an offset. So the judge tries each
place, and the best is improved from its own decisions until nothing more is gained.
"""

import math
from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nafdm_torch.recordings.echoes import allowing, echoes_beyond, extents
from nafdm_torch.recordings.judge import Judge, Measured, Verdict
from nafdm_torch.recordings.resampling import Places
from nafdm_torch.recordings.tracking import Line
from nafdm_torch.recordings.trust import PROVEN

# The places that go on to a few frames, and those frames.
SHORT_LIST, FEW = 8, 4
#: A place stands out by so many median deviations, and its bits are right with so many to spare.
STANDS_OUT, SURE = 6.0, 2.0
MOST_STEPS, MOST_ALIASES = 10, 32
# In bits a symbol: places fit alike within the first, and wider bounds must gain the second.
ALIKE, CLEARLY = 0.02, 0.1
# Timing that is off by less than this does not show.
FINE = 0.01


class Guess(NamedTuple):
    """A line, and the numbers of the frames on it that look the likeliest, the best first."""

    line: Line
    numbers: np.ndarray


class Lock(NamedTuple):
    """A guess as a judge has found it."""

    judge: Judge
    line: Line
    numbers: np.ndarray
    verdict: Verdict

    @property
    def spare(self) -> float:
        return float(self.verdict.spare.mean())

    @property
    def holds(self) -> bool:
        return self.judge.nats(self.verdict.spare.clip(0)) > PROVEN

    @property
    def frames(self) -> np.ndarray:
        """Which of its places hold frames, or else all."""
        fits = self.verdict.spare > min(self.verdict.spare.max() / 3, self.spare + ALIKE)
        return fits if self.holds else np.ones_like(fits)

    @property
    def noise(self) -> float:
        return float(np.median(self.verdict.noise[self.frames]))

    def tried(self, lines: Sequence[Line], judge: Judge | None = None) -> list["Lock"]:
        """The same frames on other lines. A call of the judge costs as much as 20 frames do."""
        judge, count = judge or self.judge, len(self.numbers)
        places = Places.joined([line.places(self.numbers, judge.period) for line in lines])
        verdict = judge(places, self.noise / 2 if self.holds else None)
        return [
            Lock(judge, line, self.numbers, verdict.part(slice(at * count, (at + 1) * count)))
            for at, line in enumerate(lines)
        ]

    def gain_over(self, other: "Lock") -> float:
        frames = self.frames if self.holds else other.frames
        return float((self.verdict.spare - other.verdict.spare)[frames].mean())


class Freedom(NamedTuple):
    """Whether the start may move by whole samples, and whether the frequency may move."""

    start: bool = True
    frequency: bool = True


def acquired(judge: Judge, guesses: Sequence[Guess], free: Freedom, insists: bool) -> Lock | None:
    """The best of the guesses once it is improved, if it holds frames.

    Unless one ``insists``, that is only tried if it stands out from the others.
    """
    # The denser the alphabet, the nearer the timing must be before any decision is right.
    steps = 2 ** math.ceil(math.log2(max(4, math.sqrt(judge.link.constellation.order))))
    fractions = sorted(np.arange(1 - steps // 2, steps // 2 + 1) / steps, key=abs)
    guesses = [Guess(line.moved(late), numbers) for line, numbers in guesses for late in fractions]
    spares = _spares(judge, guesses, 1)[0]
    usual = np.median(spares)
    scatter = np.median(np.abs(spares - usual))
    if not insists and spares.max() < min(usual + STANDS_OUT * scatter, 0):
        return None
    count = 1 if spares.max() > SURE else SHORT_LIST
    guesses = [guesses[place] for place in np.argsort(-spares, kind="stable")[:count]]
    spares, verdicts = _spares(judge, guesses, FEW)
    line, numbers = guesses[best := int(spares.argmax())]
    lock = improved(Lock(judge, line, numbers[:FEW], verdicts[best]), free)
    return lock if lock.holds else None


def _spares(
    judge: Judge, guesses: Sequence[Guess], frames: int, noise: float | None = None
) -> tuple[np.ndarray, list[Verdict]]:
    """The mean over each one's first frames."""
    places = [line.places(numbers[:frames], judge.period) for line, numbers in guesses]
    verdict, ends = judge(Places.joined(places), noise), np.cumsum([len(p.start) for p in places])
    verdicts = [verdict.part(slice(first, end)) for first, end in pairwise([0, *ends])]
    return np.array([one.spare.mean() for one in verdicts]), verdicts


def improved(lock: Lock, free: Freedom) -> Lock:
    """Timing, DC and offset first, since a wrong timing looks like echoes too."""
    for _ in range(MOST_STEPS):
        judge, line, frames = lock.judge, lock.line, lock.frames
        measured = judge.measured(lock.verdict).part(frames)
        better = line.fitted(lock.numbers[frames], measured, judge.period, free.frequency)
        options = [better]
        if lock.spare < SURE:
            # Wrong decisions lean towards the present place, so the step falls short.
            options += [better.moved(more * (better.start - line.start)) for more in (1, 3)]
            options += [one._replace(frequency=line.frequency) for one in options]
            options += [better.moved(0, bins / judge.size) for bins in (-0.4, 0.4) * free.frequency]
        best = max(lock.tried(options), key=lambda one: one.gain_over(lock))
        gain = best.gain_over(lock)
        lock = best if gain > -ALIKE else lock
        if gain < CLEARLY and (covering := _covering(lock, measured, free)) is not None:
            gain, lock = max(gain, covering.gain_over(lock)), covering
        if gain < (ALIKE if lock.holds and lock.spare < 1 else CLEARLY / 2):
            break
    return _in_either_band(lock) if lock.holds else lock


def _covering(lock: Lock, measured: Measured, free: Freedom) -> Lock | None:
    """With the first path at the delay 0, and with bounds that hold every path, if that fits."""
    judge, line = lock.judge, lock.line
    if (ends := extents(measured)) is None or (strong := extents(measured, math.inf)) is None:
        return None
    inside = np.stack([ends[0].round(), (ends[1] - line.frequency) * judge.size])
    echoes = echoes_beyond(judge, lock.verdict, lock.frames)
    delays, bins = np.c_[inside, echoes]
    # What comes before the first strong path is mostly the skirt of a timing that is a little off.
    first = delays.min() if echoes.size else round(strong[0, 0])
    first = first if judge.spread.delays[0] == 0 else 0
    late = int(first) * free.start
    centre = (bins.min() + bins.max()) / 2 * free.frequency
    if not late and len(delays) == 2:
        return None
    moved = line.moved(late, centre / judge.size)
    (best,) = lock.tried([moved])
    best = best if best.gain_over(lock) > -(CLEARLY if lock.spare > 1 else ALIKE) else lock
    wider = allowing(judge, int(delays.max()) - late, np.abs(bins - centre).max())
    if wider is not judge and (other := lock.tried([moved], wider)[0]).gain_over(best) > CLEARLY:
        return other
    return None if best is lock else best


def _in_either_band(lock: Lock) -> Lock:
    """Without oversampling, a band's edge depends on whether the mixer or the clock came first."""
    signal, line = lock.judge.signal, lock.line
    whole = abs(line.start - round(line.start)) < FINE and abs(line.drift) * lock.judge.size < FINE
    if signal.oversampling != 1 or whole or abs(line.frequency) * lock.judge.size < 0.25:
        return lock
    judge = copy(lock.judge)
    judge.signal = signal.other_band()
    (other,) = lock.tried([line], judge)
    return other if other.gain_over(lock) > CLEARLY else lock


def among_aliases(lock: Lock, moves: np.ndarray, free: Freedom) -> tuple[Lock, list[Line]]:
    """The best of the places at which the pilot looks the same, and others that fit as well."""
    judge, numbers = lock.judge, lock.numbers[lock.frames]
    lines = [lock.line, *(lock.line.moved(*move) for move in moves.T[:MOST_ALIASES])]
    spares = _spares(judge, [Guess(line, numbers) for line in lines], 2, lock.noise)[0]
    near = [line for line, spare in zip(lines, spares, strict=True) if spare > 0.7 * spares.max()]
    if not (others := [line for line in near if line is not lock.line]):
        return lock, []
    locks = [lock, *lock.tried(others)]
    best = max(locks, key=lambda one: one.gain_over(lock))
    alike = [one for one in locks if best.gain_over(one) < CLEARLY + 0.05 * best.spare]
    best = min(alike, key=lambda one: round(abs(one.line.frequency) * judge.size))
    bits = best.verdict.bits
    twins = [one.line for one in alike if (one.verdict.bits != bits).float().mean() > 0.25]
    return (best if best is lock else improved(best, free)), twins
