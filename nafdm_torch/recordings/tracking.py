"""Following a burst from some of its frames to both its ends, along the sender's clock."""

from typing import Any, NamedTuple

import numpy as np

from nafdm_torch.recordings.echoes import echoes_beyond, extents
from nafdm_torch.recordings.judge import Judge, Measured, Verdict
from nafdm_torch.recordings.resampling import Places

#: What is expected of the drift before it is measured, and the most that is followed.
USUAL_DRIFT, MOST_DRIFT = 1e-4, 3e-4
# Clock, carrier and DC are taken for steady over this many frames.
STEADY_FRAMES = 128
# The symbols that are tried at once: at first, and at the most. A line needs so many frames.
FIRST_BLOCK, LAST_BLOCK, FEWEST = 2**11, 2**15, 3
# Over the burst's noise: the power of a silence, and what a frame may leave if its bits fit or not.
SILENT, MOST_LEFT, ONLY_NOISE = 1.6, 4.0, 1.4
# The share of a burst's power down to which a frame that proves nothing is taken for one.
FADED = 0.2
# So many places in a row that hold something else end a burst.
MOST_MISSES = 4
# A fraction of a sample or a DC is used if it makes the frames likelier by this many nats.
SIGNIFICANT = 12.0


class Line(NamedTuple):
    """The places of frames that follow each other: frame k starts ``k`` periods after ``start``."""

    start: float
    frequency: float
    drift: float
    dc: np.ndarray

    def places(self, numbers: np.ndarray, period: int) -> Places:
        every = np.ones(len(numbers))
        starts = self.start + numbers * period * (1 + self.drift)
        return Places(starts, self.frequency * every, self.drift * every, np.outer(every, self.dc))

    def moved(self, symbols: float, frequency: float = 0) -> "Line":
        return self._replace(start=self.start + symbols, frequency=self.frequency + frequency)

    def fitted(
        self, numbers: np.ndarray, measured: Measured, period: int, steers: bool = True
    ) -> "Line":
        """By weighted least squares. With ``steers``, the Dopplers come to lie either side of 0."""
        weights, time = measured.start_weight, numbers * float(period)
        late = measured.start - self.start - time
        centre, mean = (np.average(values, weights=weights) for values in (time, late))
        leverage, pull = (weights @ ((time - centre) * v) for v in (time - centre, late - mean))
        # Paths between samples make frames disagree by more than their noise explains.
        off = late - mean - pull / max(leverage, 1e-300) * (time - centre)
        doubt = max(1, weights @ off**2 / max(len(off) - 2, 1))
        drift = np.clip(pull / (leverage + doubt / USUAL_DRIFT**2), -MOST_DRIFT, MOST_DRIFT)
        ends = extents(measured) if steers else None
        return Line(
            self.start + mean - drift * centre,
            self.frequency if ends is None else float(ends[1].mean()),
            float(drift),
            np.average(measured.dc, 0, measured.dc_weight),
        )

    def simplest(self, numbers: np.ndarray, measured: Measured, judge: Judge) -> "Line":
        """On whole samples and without DC, unless the frames say otherwise."""
        starts, rate = self.places(numbers, judge.period).start, judge.signal.oversampling
        whole = round(np.median(starts - numbers * judge.period) * rate) / rate
        harm = measured.start_weight @ (starts - whole - numbers * judge.period) ** 2 / 2
        # Decisions lean towards the place that they were made at, which a hundredth allows for.
        matters = harm > SIGNIFICANT + 0.01 * judge.size * len(numbers)
        line = self if matters else self._replace(start=whole, drift=0.0)
        has_dc = measured.dc_weight.sum(0) * np.abs(self.dc) ** 2 > SIGNIFICANT
        return line._replace(dc=self.dc * has_dc)


class Burst(NamedTuple):
    """Frames that follow each other.

    Attributes:
        power: Of each frame, ``[F]``; the ``noise`` that its bits leave, and its ``spare`` bits.
        bits: The first of each frame, packed.
        twins: The moves in symbols and in frequency to places that fit as well, with other bits.
    """

    places: Places
    power: np.ndarray
    noise: np.ndarray
    spare: np.ndarray
    bits: np.ndarray
    twins: tuple[tuple[float, float], ...] = ()

    def part(self, frames: slice) -> "Burst":
        columns: Any = (column[frames] for column in self[1:-1])
        return Burst(self.places.part(frames), *columns)._replace(twins=self.twins)

    @classmethod
    def joined(cls, parts: list["Burst"]) -> "Burst":
        columns: Any = map(np.concatenate, zip(*(part[1:-1] for part in parts), strict=True))
        whole = cls(Places.joined([part.places for part in parts]), *columns)
        return whole._replace(twins=max(part.twins for part in parts))


def is_faint_frame(verdict: Verdict, noise: float, power: float) -> np.ndarray:
    """Too weak for its bits to prove it, but there is a signal, and only noise is left of it.

    ``noise`` and ``power`` are those of the burst's other frames.
    """
    return (verdict.power > max(SILENT * noise, FADED * power)) & (
        verdict.noise < ONLY_NOISE * noise
    )


def followed(
    judge: Judge,
    line: Line,
    levels: tuple[float, float],
    between: tuple[float, float],
    steers: bool,
) -> Burst | None:
    """The burst that holds frame 0 of the line, as far as it lies ``between`` two times.

    ``levels`` has the noise and the power that are expected.
    """
    numbers, parts = _Walk(judge, line, *levels, steers).run(0, 1, between)
    backwards = _Walk(judge, line, *levels, steers)
    if parts:
        first = Measured.joined(parts[:4]).part(slice(None, None, -1))
        backwards.learn(numbers[: len(first.start)][::-1], first)
    earlier, more = backwards.run(-1, -1, between)
    numbers, parts = np.r_[numbers, earlier], parts + more
    if not len(numbers):
        return None
    measured, numbers = Measured.joined(parts).part(numbers.argsort()), np.sort(numbers)
    places = []
    for run in np.array_split(np.arange(len(numbers)), -(-len(numbers) // STEADY_FRAMES)):
        own = numbers[run], measured.part(run)
        steady = line.fitted(*own, judge.period, steers).simplest(*own, judge)
        places.append(steady.places(numbers[run], judge.period))
    return Burst(
        Places.joined(places), measured.power, measured.noise, measured.spare, measured.bits
    )


class _Walk:
    """In one direction, by blocks that grow as the clock becomes known."""

    def __init__(self, judge: Judge, line: Line, noise: float, power: float, steers: bool) -> None:
        self.judge, self.line, self.steers = judge, line, steers
        self.noise, self.power = noise, power
        self.numbers, self.recent = np.empty(0, int), list[Measured]()

    def run(
        self, number: int, direction: int, between: tuple[float, float]
    ) -> tuple[np.ndarray, list[Measured]]:
        judge, numbers, parts = self.judge, list[int](), list[Measured]()
        kept, count = 0, max(FEWEST, FIRST_BLOCK // judge.period)
        while len(numbers) - kept < MOST_MISSES:
            block = number + direction * np.arange(count)
            starts = self.line.places(block, judge.period).start
            block = block[(starts >= between[0]) & (starts + judge.period <= between[1])]
            loud = judge.power_at(self.line.places(block, judge.period)) > SILENT * self.noise
            if not len(block := block[: np.r_[loud, False].argmin()]):
                break
            verdict = judge(self.line.places(block, judge.period), self.noise)
            fits = (verdict.spare > 0) & (verdict.noise < MOST_LEFT * self.noise)
            belongs, taken = fits | is_faint_frame(verdict, self.noise, self.power), 0
            if len(numbers) > STEADY_FRAMES // 8 and self._has_changed(verdict, fits):
                break
            for is_frame in belongs:
                if len(numbers) - kept == MOST_MISSES:
                    break
                numbers.append(int(block[taken]))
                kept, taken = len(numbers) if is_frame else kept, taken + 1
            if belongs[:taken].any() or taken == count:
                parts.append(self._measured(verdict, belongs).part(slice(taken)))
                self.learn(block[:taken], parts[-1])
            if taken < count:
                break
            number += direction * count
            count = max(FEWEST, min(3 * count, LAST_BLOCK // judge.period))
        ends = np.cumsum([0] + [len(part.start) for part in parts])
        parts = [p.part(slice(kept - at)) for p, at in zip(parts, ends, strict=False) if at < kept]
        return np.array(numbers[:kept], int), parts

    def _has_changed(self, verdict: Verdict, fits: np.ndarray) -> bool:
        """A new echo, or a few lost samples, call for a new search."""
        worse = fits & (verdict.noise > ONLY_NOISE * self.noise)
        return worse.sum() > FEWEST and echoes_beyond(self.judge, verdict, worse).size > 0

    def _measured(self, verdict: Verdict, belongs: np.ndarray) -> Measured:
        measured = self.judge.measured(verdict)
        # A place without a frame keeps its row, and has no say.
        say = np.where(belongs, 1, 1e-12)
        return measured._replace(
            start=np.where(belongs, measured.start, verdict.places.start),
            start_weight=measured.start_weight * say,
            dc_weight=measured.dc_weight * say[:, None],
            paths=measured.paths * belongs[:, None, None],
        )

    def learn(self, block: np.ndarray, measured: Measured) -> None:
        last = slice(-STEADY_FRAMES, None)
        self.numbers = np.r_[self.numbers, block][last]
        self.recent = [Measured.joined([*self.recent, measured]).part(last)]
        if len(self.numbers) >= FEWEST:
            parts = self.numbers, self.recent[0], self.judge.period
            self.line = self.line.fitted(*parts, self.steers)
            self.noise = float(np.median(self.recent[0].noise))
            self.power = float(np.median(self.recent[0].power))
