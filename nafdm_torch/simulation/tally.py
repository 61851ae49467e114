"""Error counts, and 95 % intervals that treat the frame as the sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv, ndtri, stdtrit
from torch import Tensor

from nafdm_torch.simulation.weighted import TAIL, Weighted, gamma_quantile

Table = tuple[tuple[int, ...], ...]

#: For paired comparisons, frame f of a point belongs to the lot f mod LOTS.
LOTS = 64


@dataclass(frozen=True)
class Tally:
    """What one detector did at one point. On a coded link, a frame here is a codeword.

    Attributes:
        squared_errors: The sum over frames of the squared number of bit errors.
        budget_hits: Frames on which a search was cut short.
        seconds: Time spent in the detector, without compiling, summed over workers.
        channel_power: Summed over the frames, if a receiver estimated their channel.
        channel_error: The power of the estimates' errors, summed likewise.
        known_data_error: The same when the estimator is told all the data.
        groups: On a stored channel: frames, bit errors and frame errors for each group of its
            realisations. A codeword counts once for each of the realisations that it met.
        streams: Of several, without a code: bit errors, frame errors and squared errors of each,
            and then its ``weighted``.
        stream_groups: ``groups`` for each of those: a line for every stream, group after group.
        logit_losses: What the bit-metric rate is worked out from.
        weighted: If the frames have weights: a ``Weighted`` of bit errors, and one of frame errors.
            The counts above are then those of the frames as they were drawn.
        layers: For each layer of the detector: frames, and then as in ``streams``.
        lots: If they are asked for, one line: the bit errors in each of the ``LOTS``.
    """

    frames: int = 0
    bit_errors: int = 0
    frame_errors: int = 0
    squared_errors: int = 0
    budget_hits: int = 0
    seconds: float = 0.0
    channel_power: float = 0.0
    channel_error: float = 0.0
    known_data_error: float = 0.0
    groups: Table = ()
    streams: Table = ()
    stream_groups: Table = ()
    logit_losses: Table = ()
    weighted: Table = ()
    layers: Table = ()
    lots: Table = ()

    @classmethod
    def of(
        cls,
        errors: Tensor,
        budget_hits: int = 0,
        seconds: float = 0.0,
        origin: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> "Tally":
        """From the bit errors of each frame ``[B]``, and the groups ``[B, ...]`` that it met."""
        sums = errors.sum(), errors.count_nonzero(), errors.square().sum()
        total, wrong, squares = map(int, sums)
        groups: Table = ()
        if origin is not None:
            met = origin.reshape(len(errors), -1).cpu()
            counts = torch.stack([torch.ones_like(errors), errors, errors.sign()], -1).cpu().long()
            table = counts.new_zeros(int(met.max()) + 1, 3)
            table.index_add_(0, met.flatten(), counts.repeat_interleave(met.shape[1], 0))
            groups = tuple(map(tuple, table.tolist()))
        counted = cls(len(errors), total, wrong, squares, budget_hits, seconds, groups=groups)
        if weights is None:
            return counted
        weighted = (tuple(Weighted.of(count, weights)) for count in (errors, errors.sign()))
        return replace(counted, weighted=tuple(weighted))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(_total(ours, getattr(other, name)) for name, ours in vars(self).items()))

    def with_streams(
        self, errors: Tensor, origin: Tensor | None = None, weights: Tensor | None = None
    ) -> "Tally":
        """From the bit errors of each frame's streams ``[B, T]``, and the groups that it met."""
        each = [Tally.of(own, origin=origin, weights=weights) for own in errors.unbind(-1)]
        sums = tuple(own._line for own in each)
        groups = chain.from_iterable(zip(*(own.groups for own in each), strict=True))
        return replace(self, streams=sums, stream_groups=tuple(groups))

    def with_layers(self, errors: Sequence[Tensor], weights: Tensor | None = None) -> "Tally":
        """From the bit errors ``[B]`` of each layer."""
        lines = ((len(own), *Tally.of(own, weights=weights)._line) for own in errors)
        return replace(self, layers=tuple(lines))

    def with_lots(self, errors: Tensor, start: int) -> "Tally":
        """From the bit errors ``[B]`` of the frames from the number ``start`` on."""
        lots = torch.arange(start, start + len(errors)) % LOTS
        return replace(self, lots=(tuple(lots.bincount(errors.cpu(), LOTS).long().tolist()),))

    def of_stream(self, number: int) -> "Tally":
        """Without groups of its own it takes those of all streams, which widen its intervals."""
        groups = self.stream_groups[number :: len(self.streams)] or self.groups
        return self._part(self.frames, self.streams[number], groups)

    def of_layer(self, number: int) -> "Tally":
        """With the groups of the answer."""
        frames, *line = self.layers[number]
        return self._part(frames, line, self.groups)

    @property
    def _line(self) -> tuple[int, ...]:
        return self.bit_errors, self.frame_errors, self.squared_errors, *chain(*self.weighted)

    def _part(self, frames: int, line: Sequence[int], groups: Table) -> "Tally":
        bit_errors, frame_errors, squared_errors, *sums = line
        half = len(sums) // 2
        weighted = (tuple(sums[:half]), tuple(sums[half:])) if sums else ()
        counts = frames, bit_errors, frame_errors, squared_errors, self.budget_hits
        return Tally(*counts, self.seconds, groups=groups, weighted=weighted)

    def rates(self, bits_per_frame: int | None) -> tuple[float, float, float, float]:
        """The BER, its interval, and the upper end if there is no floor. With None, of frames."""
        bits = bits_per_frame or 1
        if self.weighted:
            sums = Weighted(*self.weighted[bits_per_frame is None])
            ends = sums.interval(self.frames, bits / 2 if bits_per_frame else 1)
            mean, low, high, hopeful = (min(x / bits, 1.0) for x in (sums.mean(self.frames), *ends))
            return mean, low, high, hopeful
        low, high = self.ber_interval(bits) if bits_per_frame else self.frame_error_interval()
        errors = self.bit_errors if bits_per_frame else self.frame_errors
        return errors / (self.frames * bits), low, high, high

    def _between_groups(self, column: int, between_frames: float) -> tuple[float, float]:
        """The variance of a count when realisations repeat, and the size of a typical cluster.

        The variance is measured between groups, and widened by Student's t for their number.
        """
        table = np.array([group for group in self.groups if group[0]], float).reshape(-1, 3)
        number, (met, count) = len(table), table[:, [0, column]].T
        if number < 2 or not count.any():
            return between_frames, 0.0
        spread = ((count - met * count.sum() / met.sum()) ** 2).sum() * number / (number - 1)
        # Each codeword stands in several groups, and would bring its own noise into each of them.
        each = met.sum() / self.frames
        variance = spread - (each - 1) * between_frames
        if variance <= between_frames:
            return between_frames, 0.0
        widening = (stdtrit(number - 1, TAIL) / ndtri(TAIL)) ** 2
        return float(variance * widening), float(variance / count.sum() * each)

    def frame_error_interval(self) -> tuple[float, float]:
        """Clopper-Pearson; on a stored channel, for as many frames as the counts are worth."""
        if self.weighted:
            return self.rates(None)[1:3]
        wrong: float = self.frame_errors
        right: float = self.frames - self.frame_errors
        if wrong and right:
            binomial = wrong * right / self.frames
            worth = binomial / self._between_groups(2, binomial)[0]
            wrong, right = wrong * worth, right * worth
        low = betaincinv(wrong, right + 1, TAIL) if wrong else 0.0
        high = betaincinv(wrong + 1, right, 1 - TAIL) if right else 1.0
        return float(low), float(high)

    def ber_interval(self, bits_per_frame: int) -> tuple[float, float]:
        """A gamma interval on the error count, with the variance measured between frames.

        Bit errors come in bursts, so an interval over bits would be up to three times too narrow.
        The upper end allows for one more burst than was seen (as Fay and Feuer's interval does):
        one of the size that a typical error sits in, or of half a frame while few frames have
        failed. With no errors at all, that leaves half the bound on the frame error rate.
        """
        if self.weighted:
            return self.rates(bits_per_frame)[1:3]
        count, bits = self.bit_errors, self.frames * bits_per_frame
        variance = float(self.squared_errors)
        if self.frames > 1:
            variance = (variance - count**2 / self.frames) * self.frames / (self.frames - 1)
        variance = max(variance, count * (1 - count / bits), 1e-9)
        burst = (
            self.squared_errors / max(count, 1) + bits_per_frame / 2 / (1 + self.frame_errors) ** 2
        )
        variance, cluster = self._between_groups(1, variance)
        burst = max(burst, cluster)
        low = gamma_quantile(count, variance, TAIL) if count else 0.0
        high = gamma_quantile(count + burst, variance + burst**2, 1 - TAIL)
        return low / bits, min(high / bits, 1.0)


def _total(ours: Any, theirs: Any) -> Any:
    if not isinstance(ours, tuple):
        return ours + theirs
    rows = zip_longest(ours, theirs, fillvalue=())
    return tuple(tuple(map(sum, zip_longest(*pair, fillvalue=0))) for pair in rows)
