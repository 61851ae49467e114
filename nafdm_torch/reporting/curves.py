"""Error-rate and spectral-efficiency curves."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from nafdm_torch.errors import InputError
from nafdm_torch.reporting.style import (
    AXIS_LABELS,
    COSTS,
    RATES,
    SNR_AXES,
    UNTRAINED,
    StyledFigure,
    detector_label,
    finish,
    fit_legend,
    line_style,
    literal,
    set_by_user,
    styled,
)
from nafdm_torch.reporting.tables import short
from nafdm_torch.reporting.wording import run_label
from nafdm_torch.simulation import Results
from nafdm_torch.simulation.crossing import ENDS, without_floor
from nafdm_torch.simulation.results import stream_name

# Tells detectors apart where the colour stands for the run.
DASHES: tuple[dict[str, Any], ...] = (
    {"linestyle": "-"},
    *({"linestyle": dash, "markerfacecolor": "none"} for dash in ("--", ":", "-.")),
)
# Panels that would be narrower than this many inches go one above the other.
NARROWEST_PANEL = 3.0
UPPER_BOUND: dict[str, Any] = {"marker": "v", "markerfacecolor": "none", "linestyle": ""}
RING: dict[str, Any] = {"marker": "o", "markerfacecolor": "none", "linestyle": "", "alpha": 0.6}
BASELINE_DASHES = ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)))

WHO_HAS = {
    "nmse": "only an estimated channel has one",
    "bit_metric_rate": "runs of version 0.2 or before, passes and single streams have none",
}
# Capacities that differ by less than this many bits a sample are drawn as one.
SAME_CAPACITY = 0.1


class Curve(NamedTuple):
    """Rows of ``results.csv`` under a label, with Matplotlib's keywords for their line.

    With ``band``, the rows' low and high ends are a range that is shaded, and not bars.
    """

    label: str
    rows: Sequence[Mapping[str, Any]]
    style: Mapping[str, Any]
    band: bool = False


class Point(NamedTuple):
    """Where a row is drawn, with NaN for what it lacks. A ``clean`` one had no errors.

    If it holds only without a floor, its bar is that without one, and ``to_settle`` plain frames
    would tell.
    """

    x: float
    y: float
    low: float
    high: float
    clean: bool
    to_settle: int = 0


class Panel(NamedTuple):
    """Curves in one pair of axes, with the columns ``x`` and ``y`` of their rows.

    Attributes:
        x_label: In place of the column's usual one; likewise ``y_label``.
        categories: The values of ``x`` from left to right, if they are no numbers.
        ticks: Where the x axis has its ticks, if that is not left to the plot.
    """

    curves: Sequence[Curve]
    x: str = "snr_db"
    y: str = "ber"
    title: str = ""
    x_label: str = ""
    y_label: str = ""
    categories: Sequence[str] = ()
    log_x: bool = False
    ticks: Sequence[float] = ()

    @property
    def rows(self) -> list[Mapping[str, Any]]:
        return [row for curve in self.curves for row in curve.rows]

    def measured(self) -> "Panel":
        """Without the curves that lack ``y``, as those with the true channel lack an NMSE."""
        curves = [curve for curve in self.curves if any(self.y in row for row in curve.rows)]
        if not curves:
            raise InputError(f"no curve has the column {self.y}; {WHO_HAS.get(self.y, 'check y')}")
        return self._replace(curves=curves)

    @property
    def axis_labels(self) -> tuple[str, str]:
        x, y = (AXIS_LABELS.get(column, column) for column in (self.x, self.y))
        return self.x_label or x, self.y_label or y

    @property
    def log_y(self) -> bool:
        return self.y in (*RATES, "nmse", *COSTS)

    @property
    def snr_range(self) -> tuple[float, float] | None:
        """Of an SNR on the y axis. An interval with an open end runs to its edge."""
        if self.y not in SNR_AXES:
            return None
        rows = [row for row in self.rows if np.isfinite(row[self.y])]
        ends = np.array([row[self.y + end] for row in rows for end in ENDS])
        low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        margin = max(0.5, 0.08 * (high - low))
        return low - margin, high + margin

    def points(self, curve: Curve) -> list[Point]:
        """Within a category, the curves stand side by side, so that no bar hides another."""
        index = [other is curve for other in self.curves].index(True)
        shift = (index - (len(self.curves) - 1) / 2) * min(0.08, 0.6 / len(self.curves))
        points, edges = [], self.snr_range
        for row in curve.rows:
            x = self.categories.index(row[self.x]) + shift if self.categories else row[self.x]
            to_settle = row.get("frames_to_settle", 0) * (self.y in (*RATES, *SNR_AXES))
            shown = without_floor(row) if to_settle else row
            y, low, high = (shown.get(self.y + end, np.nan) for end in ENDS)
            if edges:
                low, high = max(low, edges[0]), min(high, edges[1])
            clean = self.y in RATES and not y
            points.append(Point(x, np.nan if clean else y, low, high, clean, to_settle))
        return points


def draw_curve(axes: Axes, curve: Curve, points: Sequence[Point]) -> Line2D:
    """With 95 % bars. A point without errors is no point of the line, but an upper bound."""
    x, y, low, high, clean, to_settle = map(np.array, zip(*points, strict=True))
    (line,) = axes.plot(x, y, label=literal(curve.label), **curve.style)
    if not np.isnan(high).all():
        seen, colour = ~np.isnan(y), line.get_color()
        width, size = 0.65 * line.get_linewidth(), 1.5 * line.get_markersize()
        if curve.band:
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        else:
            axes.vlines(x[seen], low[seen], high[seen], color=colour, linewidth=width)
        if (doubtful := to_settle > 0).any():
            axes.plot(x[doubtful], y[doubtful], color=colour, markersize=1.5 * size, **RING)
        axes.plot(x[clean], high[clean], color=colour, markersize=size, **UPPER_BOUND)
    return line


def draw_panel(axes: Axes, panel: Panel, results: Results | None = None) -> dict[str, Line2D]:
    """Return the legend's entries. ``results`` adds its baselines to a BER panel."""
    panel = panel.measured()
    legend = {curve.label: draw_curve(axes, curve, panel.points(curve)) for curve in panel.curves}
    if panel.log_y:
        axes.set_yscale("log")
    if panel.snr_range:
        axes.set_ylim(panel.snr_range)
    _mark_x_axis(axes, panel)
    if panel.y == "nmse":
        legend |= _draw_known_data(axes, panel)
    if panel.y == "goodput":
        axes.set_ylim(bottom=0)
    if panel.y == "bit_metric_rate" and panel.x in SNR_AXES:
        legend |= _draw_capacity(axes, panel)
    points = [point for curve in panel.curves for point in panel.points(curve)]
    if panel.y in RATES and (rates := [point for point in points if not np.isnan(point.high)]):
        # The range follows the estimates: the bar of a single error reaches decades lower.
        lowest = min(point.high if point.clean else point.y for point in rates)
        axes.set_ylim(lowest / 3, min(1.2, 2.5 * max(point.high for point in rates)))
    if results is not None and panel.y == "ber" and panel.x in SNR_AXES:
        legend |= _draw_baselines(axes, results, panel.x)
    if any(point.clean for point in points):
        marker = Line2D([], [], color=rcParams["text.color"], **UPPER_BOUND)
        legend["No errors: 95 % upper bound"] = marker
    if most := max(point.to_settle for point in points):
        size = 2.25 * rcParams["lines.markersize"]
        legend[floor_words(most)] = Line2D(
            [], [], color=rcParams["text.color"], markersize=size, **RING
        )
    if panel.y == "extrinsic":
        least = min(row["extrinsic"] for row in panel.rows if "snr_db" in row)
        axes.set(xlim=(0, 1.005), ylim=(max(0, least - 0.2), 1.005))
    finish(axes, *panel.axis_labels, panel.title)
    return legend


def floor_words(frames: int) -> str:
    return f"Holds if there is no floor: up to {short(frames, 0)} plain frames would settle it"


def _mark_x_axis(axes: Axes, panel: Panel) -> None:
    if panel.log_x:
        axes.set_xscale("log")
        # Labels within a decade would run into each other, so the axis holds two powers of ten.
        low, high = np.log10(axes.get_xlim())
        if not panel.ticks and np.floor(high) <= np.ceil(low):
            axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.xaxis.set_minor_formatter(NullFormatter())
    if panel.categories:
        axes.set_xticks(range(len(panel.categories)), map(literal, panel.categories))
        axes.set_xlim(-0.5, len(panel.categories) - 0.5)
    elif panel.ticks:
        axes.set_xticks(panel.ticks, [f"{tick:g}" for tick in panel.ticks])
        axes.set_xticks([], minor=True)


def plot_panels(
    panels: Sequence[Panel],
    title: str = "",
    results: Results | None = None,
    style: str | None = None,
) -> Figure:
    """Panels over one legend. A figure size in the user's rcParams is kept exactly."""
    fixed = style is None and set_by_user("figure.figsize")
    with styled(style):
        figure, count = StyledFigure(), len(panels)
        legend: dict[str, Line2D] = {}
        width, height = rcParams["figure.figsize"]
        if style is None and not fixed:
            width = max(width, 5.0 * count)
        shape = (1, count) if width / count >= NARROWEST_PANEL else (count, 1)
        for axes, panel in zip(figure.subplots(*shape, squeeze=False).flat, panels, strict=True):
            legend |= draw_panel(axes, panel, results)
        below = fit_legend(figure, legend, width - 0.1, loc="outside lower center")
        if not fixed:
            figure.set_size_inches(width, height * shape[0] + below)
        if title:
            figure.suptitle(literal(title), wrap=True)
    return figure


def _draw_known_data(axes: Axes, panel: Panel) -> dict[str, Line2D]:
    """One dotted line for each curve, in its colour."""
    curves = [curve for curve in panel.curves if "nmse_known_data" in curve.rows[0]]
    for curve in curves:
        places = [point.x for point in panel.points(curve)]
        bounds = [row.get("nmse_known_data", np.nan) for row in curve.rows]
        axes.plot(places, bounds, ":", color=curve.style.get("color"))
    entry = Line2D([], [], linestyle=":", color=rcParams["text.color"])
    return {"Bound: estimated with known data": entry} if curves else {}


def _draw_capacity(axes: Axes, panel: Panel) -> dict[str, Line2D]:
    """One dashed line for each channel. The axis keeps to the measured rates."""
    lines: list[dict[float, float]] = []
    for curve in panel.curves:
        own = {row[panel.x]: row["capacity"] for row in curve.rows if "capacity" in row}
        for line in lines:
            shared = own.keys() & line.keys()
            if shared and all(abs(own[x] - line[x]) < SAME_CAPACITY for x in shared):
                line.update(own | line)
                break
        else:
            lines += [own] * bool(own)
    style: dict[str, Any] = {"linestyle": "--", "color": rcParams["text.color"], "alpha": 0.75}
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    for line in lines:
        axes.plot(*zip(*sorted(line.items()), strict=True), **style)
    return {"Capacity of the channel": Line2D([], [], **style)} if lines else {}


def _draw_baselines(axes: Axes, results: Results, x: str) -> dict[str, Line2D]:
    shift = results.summary["snr_over_ebn0_db"] if x == "ebn0_db" else 0
    lines = {}
    for index, name in enumerate(dict.fromkeys(point.name for point in results.baselines)):
        points = sorted((p.snr_db - shift, p.ber) for p in results.baselines if p.name == name)
        style: dict[str, Any] = {
            "linestyle": BASELINE_DASHES[index % 4],
            "marker": "_" if len(points) == 1 else "",
            "color": rcParams["text.color"],
            "alpha": 0.75,
            "linewidth": 0.8 * rcParams["lines.linewidth"],
        }
        (lines[name],) = axes.plot(*zip(*points, strict=True), label=name, **style)
    return lines


def dashed_style(index: int, colour: int | None = None) -> dict[str, Any]:
    """A marker and a dash for ``index``, and its colour unless another's is given."""
    style = line_style(index) | DASHES[index % len(DASHES)]
    return style if colour is None else style | {"color": line_style(colour)["color"]}


def detector_curves(results: Results) -> list[Curve]:
    """A detector named ``x_untrained`` is drawn as ``x`` is, but dashed and hollow."""
    kinds = list(dict.fromkeys(name.removesuffix(UNTRAINED) for name in results.detectors))
    return [
        Curve(
            detector_label(name, results.is_untrained(name)),
            rows,
            line_style(kinds.index(name.removesuffix(UNTRAINED)))
            | (DASHES[1] if name.endswith(UNTRAINED) else {}),
        )
        for name in results.detectors
        if (rows := results.curve(name))
    ]


def stream_curves(results: Results, names: Sequence[str]) -> list[Curve]:
    """A colour for each of these detectors, and a marker and a dash for each stream."""
    streams, curves = results.by_stream(), []
    for (index, name), number in product(enumerate(names), range(results.num_streams)):
        if rows := streams.curve(own := stream_name(name, number)):
            style = dashed_style(number, index if len(names) > 1 else None)
            curves.append(Curve(detector_label(own, results.is_untrained(name)), rows, style))
    return curves


def plot_streams(results: Results, x: str = "snr_db") -> Figure:
    return plot_panels([Panel(stream_curves(results, list(results.detectors)), x)], _title(results))


def _title(results: Results) -> str:
    return "\n".join(filter(None, [run_label(results), results.summary["title"]]))


def plot_results(results: Results, x: str = "snr_db", y: str = "ber") -> Figure:
    """One evaluation. Beside the BER go the block error rate of a code and a receiver's NMSE."""
    rates = ("ber", "bler") if y == "ber" and results.summary["coded"] else (y,)
    estimated = y == "ber" and any(tally.channel_error for tally in results.tallies.values())
    panels = [Panel(detector_curves(results), x, rate) for rate in (*rates, *["nmse"] * estimated)]
    return plot_panels(panels, _title(results), results)
