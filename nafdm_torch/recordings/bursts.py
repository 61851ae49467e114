"""Finding every burst of a recording, a stretch at a time."""

import math
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
from scipy import ndimage

from nafdm_torch.recordings.acquisition import FEW, Freedom, Guess, Lock, acquired, among_aliases
from nafdm_torch.recordings.judge import Judge
from nafdm_torch.recordings.pilot_match import PilotMatch
from nafdm_torch.recordings.tracking import (
    MOST_LEFT,
    ONLY_NOISE,
    SILENT,
    Burst,
    Line,
    followed,
    is_faint_frame,
)

# The frames of a stretch, and the lengths of the bursts that are looked for in it.
STRETCH, LENGTHS = 16, (1, 2, 4, 8, 16)
# The places that are tried in each round, and the failures after which a stretch is given up.
ROUNDS, MOST_FAILURES = (10, 48), 3
# After so many failures in a row, only a place that stands out from the others is improved.
PATIENCE = 2
# In standard deviations of what noise gives: worth a try, where there is a signal and where not.
PROMISING, STRIKING = 3.5, 6.5
# A signal is this far above the quietest block, which is itself below the noise.
LOUD = 4.0
# The symbols by which a frame may reach past the samples that there are.
SLACK = 1.5

Interval = tuple[float, float]


class Search:
    """For the bursts in a judge's signal.

    Args:
        span: The largest carrier offset that is looked for, in bins.
        start: That of the first frame, if it is known.
        frequency: The carrier offset, likewise.

    Attributes:
        judge: With the bounds that the bursts so far have needed.
    """

    def __init__(
        self, judge: Judge, span: float, start: float | None = None, frequency: float | None = None
    ) -> None:
        self.judge, self.period, self.start = judge, judge.period, start
        self.frequency, self.steers = frequency or 0.0, frequency is None
        self.match = PilotMatch(judge.link, judge.period, span * self.steers)
        self.aliases = self.match.aliases() / [[1], [judge.size]]
        self.floor = judge.signal.survey[0]
        self.last: Lock | None = None
        self.has_tried, self.failures = False, 0

    def bursts(self, between: Interval, enough: int | None = None) -> Iterator[Burst]:
        """Those between two times as they are found, until ``enough`` of the first frames are."""
        # What is still to do: where its frames may lie, and from where they are looked for.
        todo = [(between[0] - SLACK, between[1] + SLACK, between[0] - SLACK)]
        count = 0
        while todo and not (enough and count >= enough and todo[-1][1] > between[1]):
            begin, end, first = todo.pop()
            if end - first < self.period:
                continue
            burst = self._in_stretch(math.ceil(first), (begin, end))
            if burst is None:
                todo.append((begin, end, first + STRETCH * self.period))
                continue
            yield burst
            count += len(burst.noise)
            # A frame that lost samples lies over its neighbour.
            doubtful = burst.noise[[0, -1]] > ONLY_NOISE**2 * np.median(burst.noise)
            before, after = np.where(doubtful, self.period / 2, self._overlap)
            starts = burst.places.start
            todo.append((starts[-1] + self.period - after, end, starts[-1] + self.period - after))
            todo.append((begin, starts[0] + before, max(begin, first - self.period)))

    @property
    def _overlap(self) -> float:
        """Of two frames that are both whole, since each starts at its own first path."""
        return len(self.judge.spread.delays) + SLACK

    def _in_stretch(self, first: int, between: Interval) -> Burst | None:
        count = min(STRETCH * self.period, int(between[1] - self.period - first) + 1)
        if count < 1:
            return None
        base = self._base(first, count)
        samples = self._samples(base, count)
        # Until a burst shows what is noise, the quietest block may be one of frames.
        least = np.where(is_loud := self._is_loud(samples[0], count), PROMISING, math.inf)
        if self.last is None:
            least = np.minimum(least, STRIKING if self.has_tried else 0)
        if np.isinf(least).all():
            return None
        scores = self._scores(samples, base, count)
        for _ in range(MOST_FAILURES):
            runs, lengths = self._runs(scores)
            worth = np.where(runs > least, runs, 0)
            if not worth.any():
                break
            row, at = np.unravel_index(worth.argmax(), worth.shape)
            focus = slice(max(at - self.period // 2, 0), at + lengths[row, at] * self.period)
            runs = np.where(np.isfinite(least), runs, 0)
            insists = not self.has_tried or (worth[row, at] > STRIKING and self.failures < PATIENCE)
            rounds = len(ROUNDS) if insists or is_loud[at] else 1
            self.has_tried, self.failures = True, self.failures + 1
            for guesses in islice(self._guesses(base, scores, runs, lengths, focus), rounds):
                lock = acquired(self.judge, guesses, self._freedom, insists)
                if lock is not None and (burst := self._burst(lock, between)) is not None:
                    return burst
            scores[:, focus.start : focus.stop - self.period // 2] = 0
            least = np.where(least > 0, least, STRIKING)
        return None

    @property
    def _freedom(self) -> Freedom:
        return Freedom(self.start is None, self.steers)

    def _base(self, first: float, count: int) -> Line:
        dc = self.judge.signal.dc_between(first - self.period, first + count + 2 * self.period)
        return Line(first, self.frequency, self.last.line.drift if self.last else 0.0, dc)

    def _samples(self, base: Line, count: int) -> np.ndarray:
        """From half a frame before the line's start, on whole symbols and between them."""
        lates = np.array([0, 0.5]) - self.period // 2
        places = base._replace(drift=0.0).places(lates / self.period, self.period)
        return self.judge.signal.at(
            places._replace(start=base.start + lates), count + 2 * self.period
        )

    def _is_loud(self, samples: np.ndarray, count: int) -> np.ndarray:
        """Whether a frame from each place on would have a signal all along."""
        power = np.square(np.abs(samples)).mean(0)
        power = ndimage.uniform_filter1d(power, max(self.period // 4, 1))
        levels = ndimage.minimum_filter1d(power, max(self.period // 2, 1))
        return levels[self.period // 2 * 2 :][:count] > LOUD * self.floor

    def _scores(self, samples: np.ndarray, base: Line, count: int) -> np.ndarray:
        """The pilot's, ``[offsets, count]``, from the line's start on."""
        half = self.period // 2
        scores = np.max([self.match.scores(one)[:, half : half + count] for one in samples], 0)
        if self.start is not None:
            scores[:, (np.arange(count) + base.start - round(self.start)) % self.period != 0] = 0
        return scores

    def _runs(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score of the likeliest burst from each place on, and its number of frames."""
        best, lengths, sums = scores.copy(), np.ones(scores.shape, int), scores
        for shorter, length in pairwise(LENGTHS):
            step = shorter * self.period
            sums = sums + np.pad(sums[:, step:], ((0, 0), (0, min(step, sums.shape[1]))))
            lengths[sums / math.sqrt(length) > best] = length
            best = np.maximum(best, sums / math.sqrt(length))
        return best, lengths

    def _guesses(
        self, base: Line, scores: np.ndarray, runs: np.ndarray, lengths: np.ndarray, focus: slice
    ) -> Iterator[list[Guess]]:
        """The likeliest places of bursts that begin within the focus, round by round."""
        period, runs = self.period, runs[:, focus]
        runs = np.pad(runs, ((0, 0), (0, -runs.shape[1] % period))).reshape(len(runs), -1, period)
        best = runs.max(1)
        rows, phases = np.nonzero((best == ndimage.maximum_filter(best, (3, 1))) & (best > 0))
        guesses = []
        for place in np.argsort(-best[rows, phases], kind="stable")[: sum(ROUNDS)]:
            row, phase = rows[place], phases[place]
            at = focus.start + phase + period * runs[row, :, phase].argmax()
            own = scores[row, at::period][: lengths[row, at]]
            numbers = np.argsort(-own, kind="stable")[: max(1, (own > own.max() / 3).sum())]
            line = base.moved(at + numbers[0] * period, self.match.offsets[row] / self.judge.size)
            guesses.append(Guess(line, (numbers - numbers[0])[: 2 * FEW]))
        for first, end in pairwise(np.cumsum([0, *ROUNDS])):
            if guesses[first:end]:
                yield guesses[first:end]

    def _burst(self, lock: Lock, between: Interval) -> Burst | None:
        free, moves = self._freedom, self.aliases
        reach = (self.match.offsets[-1] + 1) / self.judge.size
        allowed = np.abs(lock.line.frequency + moves[1] - self.frequency) <= reach
        lock, twins = among_aliases(lock, moves[:, allowed & (free.start | (moves[0] == 0))], free)
        best = lock.numbers[lock.verdict.spare.argmax()]
        line = lock.line.moved(best * self.period * (1 + lock.line.drift))
        levels = lock.noise, float(np.median(lock.verdict.power[lock.frames]))
        if (burst := followed(lock.judge, line, levels, between, self.steers)) is None:
            return None
        self.judge, self.last, self.start, self.failures = lock.judge, lock, None, 0
        self.floor = min(self.floor, lock.noise * SILENT / LOUD)
        own = lock.line
        return burst._replace(
            twins=tuple((one.start - own.start, one.frequency - own.frequency) for one in twins)
        )

    def completed(self, bursts: list[Burst], between: Interval) -> list[Burst]:
        """In order, without frames that lie over better ones, and with doubtful last ones."""
        bursts = sorted(bursts, key=lambda burst: burst.places.start[0])
        for place in range(len(bursts) - 1):
            one, other = bursts[place : place + 2]
            if len(one.noise) and self._end(one) - other.places.start[0] > self._overlap:
                if one.spare[-1] < other.spare[0]:
                    bursts[place] = one.part(slice(-1))
                else:
                    bursts[place + 1] = other.part(slice(1, None))
        bursts = [burst for burst in bursts if len(burst.noise)]
        for place, burst in enumerate(bursts):
            begin = self._end(bursts[place - 1]) - self._overlap if place else between[0] - SLACK
            later = bursts[place + 1 :][:1]
            end = later[0].places.start[0] + self._overlap if later else between[1] + SLACK
            while self._end(burst) + self.period <= end and (more := self._next(burst, 1)):
                burst = Burst.joined([burst, more])
            while burst.places.start[0] - self.period >= begin and (more := self._next(burst, -1)):
                burst = Burst.joined([more, burst])
            bursts[place] = burst
        return bursts

    def _end(self, burst: Burst) -> float:
        return float(burst.places.start[-1]) + self.period

    def _next(self, burst: Burst, direction: int) -> Burst | None:
        """The frame beyond an end, if the user's own receiver finds one there."""
        place = burst.places.part(np.array([min(-direction, 0)])).later(direction * self.period)
        noise = float(np.median(burst.noise))
        samples = self.judge.signal.at(place.later(self.period - self.judge.size), self.judge.size)
        quarters = [np.square(np.abs(part)).mean() for part in np.array_split(samples, 4, -1)]
        if np.mean(quarters) < SILENT * noise or min(quarters) < np.mean(quarters) / MOST_LEFT**2:
            return None
        verdict = self.judge(place, noise, thorough=True)
        if not (verdict.spare[0] > 0 or is_faint_frame(verdict, noise, np.median(burst.power))[0]):
            return None
        return Burst(place, *self.judge.measured(verdict)[-4:])

    def pilot_shows(self, start: float) -> bool:
        """Whether it does in frames from there on, though none may be clean enough to tell."""
        count = min(4 * STRETCH * self.period, int(self.judge.signal.duration - start))
        base = self._base(round(start), count)
        samples = self._samples(base, count)
        # Frames that begin later can show the pilot there too, since a chirp has many aliases.
        power = np.square(np.abs(samples[0, :, self.period // 2 :][:, :count])).mean(0)
        if power[: self.period].mean() < power.mean() / (2 * LOUD):
            return False
        scores = self._scores(samples, base, count)
        own = scores[len(scores) // 2, : count - self.period + 1 : self.period]
        return bool(own.sum() > (PROMISING + 1) * math.sqrt(len(own)))
