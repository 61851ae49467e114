"""Sums over frames that each have a weight, and the 95 % intervals that follow from them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv
from torch import Tensor

from nafdm_torch.analysis.fades import PLAIN_SHARE

TAIL = 0.025
# Weights are whole multiples of 1 / UNIT, so that their sums are the same however a run is split.
# Changing it needs a new results format version.
UNIT = 2**112


class Weighted(NamedTuple):
    """Of one count x, such as a frame's bit errors, with the frame's weight w.

    Attributes:
        total: The sum of w x, in units; ``squares`` and ``cubes`` are those of its powers.
        heavy: The wrong frames whose weight is 1 or more. A floor shows in those.
    """

    total: int
    squares: int
    cubes: int
    heavy: int

    @classmethod
    def of(cls, counts: Tensor, weights: Tensor) -> "Weighted":
        counts = counts.cpu()
        terms = (counts * weights)[counts > 0].numpy() * float(UNIT)
        whole = np.array([int(term) for term in terms.tolist()], object)
        squares, heavy = whole * whole, int((weights[counts > 0] >= 1).sum())
        return cls(int(whole.sum()), int(squares.sum()), int((squares * whole).sum()), heavy)

    def mean(self, frames: int) -> float:
        return self.total / (UNIT * frames)

    def interval(self, frames: int, burst: float) -> tuple[float, float, float]:
        """Of the mean: its lower end, its upper end, and the upper end if there is no floor.

        The ends allow for one of the largest terms more, or fewer. The first upper end also allows
        for errors in good channels, of which few are drawn: a frame of the greatest weight with
        ``burst`` of them. That part shrinks once such frames are seen, as in a plain count.
        """
        total, squares = self.total / UNIT, self.squares / UNIT**2
        variance = max((squares - total**2 / frames) * frames / max(frames - 1, 1), 1e-12 * squares)
        largest = self.cubes / (self.squares * UNIT) if total else 0.0

        def high(more: float) -> float:
            return gamma_quantile(total + more, variance + more**2, 1 - TAIL) / frames

        with_floor = high(largest + burst / PLAIN_SHARE / (1 + self.heavy) ** 2)
        if not total:
            return 0.0, with_floor, with_floor
        rest, its_variance = total - largest, max(variance - largest**2, 1e-12 * squares)
        fewer = gamma_quantile(rest, its_variance, TAIL) if rest > 0 else math.inf
        return min(gamma_quantile(total, variance, TAIL), fewer) / frames, with_floor, high(largest)


def gamma_quantile(mean: float, variance: float, level: float) -> float:
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean
