"""Error counts, and 95 % intervals that treat the frame as the sample."""

from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit
from torch import Tensor

TAIL = 0.025

Table = tuple[tuple[int, ...], ...]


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
        streams: Of several, without a code: bit errors, frame errors and squared errors of each.
        stream_groups: ``groups`` for each of those: a line for every stream, group after group.
        logit_losses: What the bit-metric rate is worked out from.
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

    @classmethod
    def of(
        cls,
        errors: Tensor,
        budget_hits: int = 0,
        seconds: float = 0.0,
        origin: Tensor | None = None,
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
        return cls(len(errors), total, wrong, squares, budget_hits, seconds, groups=groups)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(_total(ours, getattr(other, name)) for name, ours in vars(self).items()))

    def with_streams(self, errors: Tensor, origin: Tensor | None = None) -> "Tally":
        """From the bit errors of each frame's streams ``[B, T]``, and the groups that it met."""
        each = [Tally.of(own, origin=origin) for own in errors.unbind(-1)]
        sums = tuple((own.bit_errors, own.frame_errors, own.squared_errors) for own in each)
        groups = chain.from_iterable(zip(*(own.groups for own in each), strict=True))
        return replace(self, streams=sums, stream_groups=tuple(groups))

    def of_stream(self, number: int) -> "Tally":
        """Without groups of its own it takes those of all streams, which widen its intervals."""
        bit_errors, frame_errors, squared_errors = self.streams[number]
        groups = self.stream_groups[number :: len(self.streams)] or self.groups
        counts = self.frames, bit_errors, frame_errors, squared_errors, self.budget_hits
        return Tally(*counts, self.seconds, groups=groups)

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
        low = _gamma_quantile(count, variance, TAIL) if count else 0.0
        high = _gamma_quantile(count + burst, variance + burst**2, 1 - TAIL)
        return low / bits, min(high / bits, 1.0)


def _total(ours: Any, theirs: Any) -> Any:
    if not isinstance(ours, tuple):
        return ours + theirs
    rows = zip_longest(ours, theirs, fillvalue=())
    return tuple(tuple(map(sum, zip_longest(*pair, fillvalue=0))) for pair in rows)


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean
