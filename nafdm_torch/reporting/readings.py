"""What a study reads off each measured curve: its rows at some SNRs, or where it crosses a rate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.reporting.style import AXIS_LABELS, COSTS, RATES, SNR_AXES
from nafdm_torch.reporting.tables import Row, frames_to_settle, short
from nafdm_torch.simulation import Results
from nafdm_torch.simulation.crossing import crossing, without_floor

NAMES = {"snr_db": "SNR", "ebn0_db": "$E_b/N_0$"}
DEFAULT_TARGET = 1e-3
# Runs reach the same Eb/N0 through different SNRs, and so only to rounding.
DIGITS = 6


def rows_with_costs(run: Results, name: str) -> list[Row]:
    """On a coded link too, a cost is that of one frame and not of a codeword."""
    rows = run.curve(name)
    for row in rows:
        frames = row["frames"] * run.summary["frames_per_block"]
        row["seconds_per_frame"] = row["seconds"] / frames
        if count := run.multiplications.get((name, row["snr_db"])):
            row["multiplications"] = count
    return rows


@dataclass(frozen=True)
class AtPoints:
    """The column ``y`` at these ``points`` of ``axis``."""

    y: str
    axis: str
    points: Sequence[float]

    def read(self, rows: Sequence[Row], point: float | None) -> Row | None:
        return next((row for row in rows if round(row[self.axis], DIGITS) == point), None)

    @property
    def label(self) -> str:
        if len(self.points) > 1:
            return AXIS_LABELS[self.y]
        return f"{AXIS_LABELS[self.y]} at {NAMES[self.axis]} = {self.points[0]:g} dB"


@dataclass(frozen=True)
class AtRate:
    """The point on the axis ``y`` at which ``rate`` falls to ``target``."""

    y: str
    rate: str
    target: float
    points = (None,)

    def read(self, rows: Sequence[Row], point: float | None) -> Row:
        """Its value is NaN where the points only bound it. Costs are those at the crossing."""
        value, low, high = crossing([*map(without_floor, rows)], self.target, self.y, self.rate)
        value = np.nan if value is None else value
        row = {"detector": rows[0]["detector"], f"target_{self.rate}": self.target}
        row |= {self.y: value, f"{self.y}_low": low, f"{self.y}_high": high}
        if "frames_to_settle" in rows[0]:
            row["frames_to_settle"] = frames_to_settle(rows, self.target, self.rate)
        for cost in COSTS:
            if known := [(each[self.y], each[cost]) for each in rows if cost in each]:
                places, costs = zip(*known, strict=True)
                row[cost] = float(np.interp(value, places, costs))
        return row

    @property
    def label(self) -> str:
        mantissa, exponent = short(self.target).split("e")
        factor = "" if mantissa == "1" else rf"{mantissa} \times "
        return f"{NAMES[self.y]} for {self.rate.upper()} = ${factor}10^{{{exponent}}}$ (dB)"


def reading(runs: Sequence[Results], y: str, given: Mapping[str, Any]) -> AtPoints | AtRate:
    """At the points or the target that is ``given``; else at every point, or at BER 1e-3."""
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} are both set; keep one")
    rows = [row for run in runs for row in run.rows()]
    measured = {axis: sorted({round(row[axis], DIGITS) for row in rows}) for axis in SNR_AXES}
    # Runs share their points on the axis that they were set on.
    shared = min(SNR_AXES, key=lambda axis: len(measured[axis]))
    name = next(iter(given), "target_ber" if y in SNR_AXES else shared)
    if name not in SNR_AXES:
        if y not in (*SNR_AXES, *RATES):
            raise InputError(f"{name} gives an SNR, and not y={y}; leave one of them out")
        target = checks.positive_number(name, given.get(name, DEFAULT_TARGET), 1)
        return AtRate(y if y in SNR_AXES else shared, name.removeprefix("target_"), target)
    if y in SNR_AXES:
        raise InputError(f"y={y} is read at an error rate; set target_ber in place of {name}")
    wanted = checks.snr_points(name, given[name]) if given else measured[name]
    points = sorted({round(point, DIGITS) for point in wanted})
    for point in set(points) - set(measured[name]):
        known = ", ".join(f"{each:g}" for each in measured[name])
        raise InputError(f"no run has the point {name}={point:g}; choose from {known}")
    return AtPoints(y, name, points)
