"""Finding the frames and the carrier offset in one long vector of samples.

The pilot suggests some places, but cannot choose: to a chirp, a delay is the same as an offset. So
a receiver is run at each of them, and the place wins at which it explains the samples best.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch.detectors import Detection
from nafdm_torch.detectors.windowed_ep import strong_detector
from nafdm_torch.errors import ResultWarning
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.stage import innermost, stage_for
from nafdm_torch.recordings.confidence import power_left
from nafdm_torch.recordings.cutting import MappedFrames
from nafdm_torch.recordings.pilot_hints import turned
from nafdm_torch.recordings.pilot_match import STEP, PilotMatch, offsets_within, scrambled
from nafdm_torch.state import twin
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.ici import squared_magnitude

#: The largest carrier offset that is looked for, in bins.
MAX_OFFSET = 12
# The vector is searched in stretches of this many samples, or of this many frames if that is more.
STRETCH_SAMPLES, STRETCH_FRAMES = 2**14, 8
# Places that a receiver is run at; the frames that it gets at each; and how many go on to more.
PLACES, FEW, FINALISTS = 128, 4, 6
# In standard deviations of what noise gives: a stretch that is worth a receiver, frames that are
# taken for found, one frame that is taken for one, and a place that beats the one that is set.
PROMISING, FOUND, ONE_FRAME, BETTER = 4.5, 8.0, 4.0, 3.0
# Over a frame's power: the noise that the receiver is first told, and a misfit that does not count.
FIRST_NOISE, FLOOR = 0.03, 1e-4
FINEST_STEP = 1 / 64
# Places fit alike if the logarithms of what the receiver leaves differ by no more.
ALIKE = 0.01
# The share of the channel's power that may lie beyond either end of its delays or Dopplers.
STRAY = 0.02


class Place(NamedTuple):
    """The first sample of some frame, with its prefix, and the carrier offset in bins."""

    start: int
    offset: float

    def moved(self, samples: int, bins: float) -> "Place":
        return Place(self.start + samples, self.offset + bins)


class Found(NamedTuple):
    """So many ``frames``, of which the first is at ``place``.

    Attributes:
        gain: The logarithm of how much better than noise a typical frame fits.
        clarity: The same in standard deviations of what noise gives.
        twins: Other places that fit about as well, but give other bits.
    """

    place: Place
    frames: int
    gain: float
    clarity: float
    twins: tuple[Place, ...]


class Synchroniser:
    """For the samples ``[length]`` or ``[length, R]``, whose frames follow each other directly.

    Args:
        lender: A receiver for the link, which lends its tables, and its compensator if it has one.
        period: From one frame to the next.
        start: The first frame's first sample, if that is known.
        offset: The carrier offset, likewise.
    """

    def __init__(
        self,
        samples: MappedFrames,
        link: Link,
        lender: nn.Module,
        period: int,
        start: int | None = None,
        offset: float | None = None,
    ) -> None:
        self.samples, self.link, self.period = samples, link, period
        self.start, self.offset, self.given = start, offset, Place(start or 0, offset or 0.0)
        quick = strong_detector(link.waveform, link.constellation).rough()
        compensator = stage_for("compensation", lender)
        estimating = stage_for("estimation", lender)
        detector = compensator and twin(compensator, detector=innermost(lender), needs_channel=True)
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            self.receiver = Receiver(link, detector or quick).to(link.waveform.device)
        if not estimating.options["power_profile"]:
            self.receiver.unknowns = estimating.unknowns
        steps = int(min(MAX_OFFSET, link.waveform.num_samples / 2) / STEP) * (offset is None)
        self.match = PilotMatch(link, period, self.given.offset + offsets_within(steps))
        self.stretch = max(STRETCH_FRAMES, STRETCH_SAMPLES // period) * period
        self.noise = FIRST_NOISE

    @torch.no_grad()
    def find(self) -> Found | None:
        return next(filter(None, map(self._in_stretch, self._stretches())), None)

    def pilot_shows(self) -> bool:
        """Whether it does at the place that is set, though no frame may be clean enough to tell."""
        first, middle = self.given.start, len(self.match.offsets) // 2
        samples = self._read(first, first + self.stretch)
        scatter = self.match.scatter_like(samples, generator_for(Stream.ANALYSIS, 0))
        return bool(self.match.scores(samples)[middle, 0] > PROMISING * scatter[middle])

    def _scores(self, first: int, stretches: int = 1) -> Tensor:
        scores = self.match.scores(self._read(first, first + stretches * self.stretch))
        if self.start is not None:
            scores[:, 1:] = -math.inf
        return scores

    def _stretches(self) -> Iterator[int]:
        """The first samples of those in which the pilot shows; or else that of the best one."""
        best, origin = (-math.inf, 0), self.given.start
        end = len(self.samples) - self.period + 1 if self.start is None else origin + 1
        for first in range(origin, end, self.stretch):
            best = max(best, (score := self._scores(first).max().item(), -first))
            if score > PROMISING:
                yield first
        if -math.inf < best[0] <= PROMISING:
            yield -best[1]

    def _in_stretch(self, first: int) -> Found | None:
        # The frames may begin at its very end, so the next stretch counts too.
        power = squared_magnitude(self._read(first, first + 2 * self.stretch + self.period)).mean(0)
        given, self.noise = self.given._replace(start=first), FIRST_NOISE
        peaks = self.match.likeliest(self._scores(first, 2), PLACES)
        places = [given, *(Place(first + at, bins) for at, bins in peaks)]
        strongest = {place: self._strongest(power[place.start - first :]) for place in places}
        few = {place: numbers[:FEW] for place, numbers in strongest.items() if len(numbers)}
        if not few:
            return None
        ranked = self._ranked(few)
        # Only those that hold a frame say anything of the place.
        numbers = strongest[ranked[0]][: self.stretch // self.period]
        totals = self._gains(ranked[0], numbers)[0].cumsum(0)
        numbers = numbers[: int((totals / torch.arange(1, len(totals) + 1).sqrt()).argmax()) + 1]
        some = numbers[: 4 * FEW]
        finalists = {self._refined(place, some[:FEW], STEP / 2) for place in ranked[:FINALISTS]}
        coarse, *others = self._ranked(dict.fromkeys(finalists, some))
        twins = self._twins(coarse, others, some)
        self.noise = self._costs(coarse, numbers).median().exp().item()
        place = self._centred(self._refined(coarse, numbers, FINEST_STEP), numbers)
        twins = [t.moved(place.start - coarse.start, place.offset - coarse.offset) for t in twins]
        if not self._beats(place, given, numbers):
            place = given
        gains, scatter = self._gains(place, numbers)
        if gains.sum() < FOUND * scatter * math.sqrt(len(gains)):
            return None
        gain = gains.median().item()
        begin, end = self._extent(place, int(numbers.min()), gain, scatter)
        place, *twins = (one.moved(begin * self.period, 0) for one in (place, *twins))
        return Found(place, end - begin, gain, gain / scatter, tuple(twins))

    def errors(self, place: Place, bits: np.ndarray) -> int:
        """In the first frames from there, whose true bits are given."""
        found = self._detect(place, torch.arange(len(bits)))
        return int((found.bits.cpu().numpy() != bits).sum())

    def _strongest(self, power: Tensor) -> Tensor:
        """The frames' numbers, strongest first, by the ``power`` of the samples from frame 0."""
        whole = power[: len(power) - len(power) % self.period]
        return whole.view(-1, self.period).sum(1).argsort(descending=True)

    def _ranked(self, numbers: dict[Place, Tensor]) -> list[Place]:
        """The best first; of those that fit alike, the one with the least offset."""
        frames = {place: self._frames(place, some) for place, some in numbers.items()}
        costs = self._left(torch.cat([*frames.values()])).split([len(f) for f in frames.values()])
        means = {place: cost.mean().item() for place, cost in zip(frames, costs, strict=True)}
        least = min(means.values()) + ALIKE
        return sorted(means, key=lambda place: (max(means[place], least), abs(place.offset)))

    def _twins(self, place: Place, others: list[Place], numbers: Tensor) -> list[Place]:
        """Those that fit about as well, but give other bits."""
        ours, *theirs = (self._detect(one, numbers).bits for one in (place, *others))
        return [
            other
            for other, bits in zip(others, theirs, strict=True)
            if (bits != ours).float().mean() > 0.25 and not self._beats(place, other, numbers)
        ]

    def _refined(self, place: Place, numbers: Tensor, finest: float) -> Place:
        """Downhill, in ever smaller steps of the offset."""
        cost, step = self._costs(place, numbers).mean().item(), STEP
        while step >= finest:
            moves = [(0, step), (0, -step)] * (self.offset is None)
            moves += [(1, 0.0), (-1, 0.0)] * (self.start is None and step == STEP)
            neighbours = [place.moved(*move) for move in moves]
            tried = [(self._costs(near, numbers).mean().item(), near) for near in neighbours]
            if tried and (best := min(tried))[0] < cost - ALIKE / 10:
                cost, place = best
            else:
                step /= 2
        return place

    def _centred(self, place: Place, numbers: Tensor) -> Place:
        """With the first path at the delay 0, and the Dopplers either side of 0, if that fits too.

        A channel that spreads less than the pilot allows for fits at many places.
        """
        gains, delays, dopplers = self.receiver.paths(self._detect(place, numbers))
        power = squared_magnitude(gains).flatten().cpu().numpy()
        if not power.sum():
            return place

        def ends(values: Tensor) -> np.ndarray:
            """The lowest and the highest, without the strays."""
            flat = values.real.flatten().cpu().numpy()
            shares = power[flat.argsort()].cumsum() / power.sum()
            return np.sort(flat)[np.searchsorted(shares, [STRAY, 1 - STRAY])]

        late = round(ends(delays)[0]) * (self.start is None)
        bins = -ends(dopplers).mean() * (self.offset is None)
        other = place.moved(late, float(bins))
        return place if self._beats(place, other, numbers, 1) else other

    def _extent(self, place: Place, known: int, gain: float, scatter: float) -> tuple[int, int]:
        """The number of the first frame, and that after the last. ``known`` is that of a frame."""
        least, step = min(gain / 2, ONE_FRAME * scatter), self.stretch // self.period

        def totals(numbers: Tensor) -> Tensor:
            """They rise over frames and fall over noise, so one faded frame ends no run."""
            return (self._gains(place, numbers)[0] - least).cumsum(0)

        first, lowest = known if self.start is None else 0, -(place.start // self.period)
        while self.start is None and first > lowest:
            backwards = totals(torch.arange(max(lowest, first - step), first).flip(0))
            if backwards.max() <= 0:
                break
            first -= int(backwards.argmax()) + 1
        for top in range((len(self.samples) - place.start) // self.period, known + 1, -step):
            numbers = torch.arange(max(known + 1, top - step), top)
            forwards = totals(numbers)
            run = forwards - forwards.cummin(0).values.clamp_max(0)
            if run.max() > FOUND * scatter:
                return first, int(numbers[run.argmax()]) + 1
            if numbers[0] == known + 1 and forwards.max() > 0:
                return first, int(numbers[forwards.argmax()]) + 1
        return first, known + 1

    def _beats(self, place: Place, other: Place, numbers: Tensor, errors: float = BETTER) -> bool:
        gains = self._costs(other, numbers) - self._costs(place, numbers)
        return bool(gains.mean() > ALIKE + errors * gains.std(correction=0) / math.sqrt(len(gains)))

    def _gains(self, place: Place, numbers: Tensor) -> tuple[Tensor, float]:
        """How much better each frame fits than noise of its spectrum; and how that scatters."""
        frames = self._frames(place, numbers)
        several = frames[torch.arange(max(16, len(frames))) % len(frames)]
        noise = self._left(scrambled(several, generator_for(Stream.ANALYSIS, 0)))
        return noise.mean() - self._left(frames), max(noise.std().item(), 0.01)

    def _costs(self, place: Place, numbers: Tensor) -> Tensor:
        return self._left(self._frames(place, numbers))

    def _left(self, frames: Tensor) -> Tensor:
        """The logarithm of the share of each frame that the receiver's answer leaves."""
        found = self.receiver(frames, self.noise)
        assert found.channel is not None
        return (power_left(self.link, frames, found.channel, found.bits).cpu() + FLOOR).log()

    def _detect(self, place: Place, numbers: Tensor) -> Detection:
        return self.receiver(self._frames(place, numbers), self.noise)

    def _frames(self, place: Place, numbers: Tensor) -> Tensor:
        """Without prefix and offset, at the power 1. Silence is replaced by noise."""
        waveform, size = self.link.waveform, self.link.waveform.num_samples
        ends = place.start + self.period * (numbers + 1)
        frames = torch.stack([self._read(end - size, end, whole=True) for end in ends.tolist()])
        frames = waveform.without_prefixes(turned(frames, -place.offset))
        power = squared_magnitude(frames).mean((1, 2), keepdim=True)
        generator = generator_for(Stream.ANALYSIS, 1)
        noise = torch.randn(frames.shape, dtype=frames.dtype, generator=generator)
        frames = torch.where(power > 0, frames / power.sqrt(), noise).to(torch.complex64)
        return frames.view(-1, *self.link.received_shape).to(waveform.device)

    def _read(self, first: int, end: int, whole: bool = False) -> Tensor:
        """``[R, samples]``. With ``whole``, zeros stand for those that the vector lacks."""
        values = self.samples[max(first, 0) : max(end, 0)].astype(np.complex128)
        samples = torch.from_numpy(values.reshape(-1, self.link.antennas.receive).T.copy())
        before = min(max(-first, 0), end - first)
        after = end - first - before - samples.shape[1]
        return torch.nn.functional.pad(samples, (before, after)) if whole else samples
