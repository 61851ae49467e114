"""Where a measured curve reaches a target error rate."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

#: What a column's name ends in: for the value, and for the ends of its interval.
ENDS = ("", "_low", "_high")
#: For weighted frames: the upper end if there is no floor that the run was too short to see.
NO_FLOOR = "_high_fades"
# A curve's slope is taken over its last so many decibels, unless others are named.
SLOPE_SPAN_DB = 10.0


class Estimate(NamedTuple):
    """A value in a 95 % interval. Where the points only bound it, ``value`` is None."""

    value: float | None
    low: float = -math.inf
    high: float = math.inf

    def minus(self, other: "Estimate") -> "Estimate":
        """The difference, as if independent: too wide for detectors that share their frames."""
        if self.value is None or other.value is None:
            return Estimate(None, self.low - other.high, self.high - other.low)
        value = self.value - other.value
        below = math.hypot(self.value - self.low, other.high - other.value)
        above = math.hypot(self.high - self.value, other.value - other.low)
        return Estimate(value, value - below, value + above)

    def text(self, style: str = ".1f", interval: bool = True) -> str:
        """Such as ``22.9 (22.6 to 23.1)``, or ``> 35.0`` for a bound."""
        low, high = format(self.low, style), format(self.high, style)
        has_low, has_high = math.isfinite(self.low), math.isfinite(self.high)
        span = (
            f"{low} to {high}" if has_low and has_high else f"> {low}" if has_low else f"< {high}"
        )
        if self.value is None:
            return span if has_low or has_high else "n/a"
        shown = interval and low != high and (has_low or has_high)
        return format(self.value, style) + (f" ({span})" if shown else "")


def crossing(
    curve: Sequence[Mapping[str, Any]], target: float, axis: str = "snr_db", rate: str = "ber"
) -> Estimate:
    """Where the rows of one detector first fall to ``target``, by log-linear interpolation.

    Nothing is extrapolated, and a point without errors only gives a bound.
    """
    value, low, high = (
        _first_crossing([(row[axis], row[rate + end]) for row in curve], target) for end in ENDS
    )
    return Estimate(value.value, low.low, high.high)


def _first_crossing(points: list[tuple[float, float]], target: float) -> Estimate:
    if points[0][1] <= target:
        return Estimate(None, high=points[0][0])
    for (left, above), (right, below) in pairwise(points):
        if below == 0:
            return Estimate(None, left, right)
        if below <= target:
            at = left + (right - left) * math.log(above / target) / math.log(above / below)
            return Estimate(at, at, at)
    return Estimate(None, low=points[-1][0])


def overtaking(
    curve: Sequence[Mapping[str, Any]], rival: Sequence[Mapping[str, Any]], axis: str
) -> Estimate:
    """The point on ``axis`` at which the BER of ``curve`` first falls to that of ``rival``."""
    theirs = {round(row[axis], 6): row for row in rival if row["ber"]}
    pairs = [(row, theirs[at]) for row in curve if (at := round(row[axis], 6)) in theirs]
    if not pairs:
        return Estimate(None)

    def level(ours: str, other: str) -> Estimate:
        return _first_crossing([(a[axis], a[ours] / b[other]) for a, b in pairs], 1)

    low, high = level("ber_low", "ber_high"), level("ber_high", "ber_low")
    return Estimate(level("ber", "ber").value, low.low, high.high)


def without_floor(row: Mapping[str, Any]) -> dict[str, Any]:
    """With each upper end as it is if there is no floor."""
    hopeful = (key for key in row if key.endswith(NO_FLOOR))
    return {**row, **{key.removesuffix("_fades"): row[key] for key in hopeful}}


def slope(curve: Sequence[Mapping[str, Any]], rate: str, span: Sequence[float] | None) -> Estimate:
    """The decades that the rate falls in 10 dB, by least squares over the points with errors.

    A point counts by its own interval, which for weighted frames is the one without a floor.
    """
    rows = [without_floor(row) for row in curve if row[f"{rate}_low"]]
    if span is None and len(rows) > 1:
        span = min(rows[-1]["snr_db"] - SLOPE_SPAN_DB, rows[-2]["snr_db"]), math.inf
    if len(rows := [row for row in rows if span and span[0] <= row["snr_db"] <= span[1]]) < 2:
        return Estimate(None)
    places = np.array([row["snr_db"] / 10 for row in rows])
    values, low, high = (np.log10([row[rate + end] for row in rows]) for end in ENDS)
    weights = (2 / (high - low)) ** 2
    places -= np.average(places, weights=weights)
    value, margin = -(weights * places @ values) / (weights @ places**2), weights @ places**2
    return Estimate(*(float(value + side * margin**-0.5) for side in (0, -1, 1)))
