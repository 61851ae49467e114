"""Error counts, and 95 % intervals that treat the frame as the sample."""

from dataclasses import dataclass

from scipy.special import betaincinv, gammaincinv
from torch import Tensor

TAIL = 0.025


@dataclass(frozen=True)
class Tally:
    """What one detector did at one point. On a coded link, a frame here is a codeword.

    Attributes:
        squared_errors: The sum over frames of the squared number of bit errors.
        budget_hits: Frames on which a search ran out of nodes.
        seconds: Time spent in the detector, summed over workers.
    """

    frames: int = 0
    bit_errors: int = 0
    frame_errors: int = 0
    squared_errors: int = 0
    budget_hits: int = 0
    seconds: float = 0.0

    @classmethod
    def of(cls, errors: Tensor, budget_hits: int = 0, seconds: float = 0.0) -> "Tally":
        """From the bit errors of each frame, ``[B]``."""
        sums = errors.sum(), errors.count_nonzero(), errors.square().sum()
        return cls(len(errors), int(sums[0]), int(sums[1]), int(sums[2]), budget_hits, seconds)

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tally(*(mine + theirs for mine, theirs in pairs))

    def frame_error_interval(self) -> tuple[float, float]:
        """Clopper-Pearson."""
        wrong, right = self.frame_errors, self.frames - self.frame_errors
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
        low = _gamma_quantile(count, variance, TAIL) if count else 0.0
        high = _gamma_quantile(count + burst, variance + burst**2, 1 - TAIL)
        return low / bits, min(high / bits, 1.0)


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean
