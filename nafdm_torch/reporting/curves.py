"""Error-rate and spectral-efficiency curves."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nafdm_torch.errors import InputError
from nafdm_torch.reporting.legends import fit_legend
from nafdm_torch.reporting.style import (
    UNTRAINED,
    StyledFigure,
    detector_label,
    finish,
    line_style,
    literal,
    set_by_user,
    styled,
)
from nafdm_torch.simulation import Results

# Tells detectors apart where the colour stands for the run.
DASHES: tuple[dict[str, Any], ...] = (
    {"linestyle": "-"},
    *({"linestyle": dash, "markerfacecolor": "none"} for dash in ("--", ":", "-.")),
)
# Panels that would be narrower than this many inches go one above the other.
NARROWEST_PANEL = 3.0
BASELINE_DASHES = ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)))


class Curve(NamedTuple):
    """Rows of ``results.csv`` under a label, with Matplotlib's keywords for their line."""

    label: str
    rows: Sequence[Mapping[str, Any]]
    style: Mapping[str, Any]


class Panel(NamedTuple):
    curves: Sequence[Curve]
    x: str = "snr_db"
    y: str = "ber"
    title: str = ""

    def measured(self) -> "Panel":
        """Without the curves that lack ``y``, as those with the true channel lack an NMSE."""
        if not (curves := [curve for curve in self.curves if self.y in curve.rows[0]]):
            raise InputError(f"no curve has the column {self.y}; only an estimated channel has one")
        return self._replace(curves=curves)


def draw_curve(axes: Axes, curve: Curve, x: str, y: str) -> Line2D:
    """With 95 % bars. A point without errors is no point of the line, but an upper bound."""
    bounded = f"{y}_high" in curve.rows[0]
    values = [row[y] if row[y] or not bounded else np.nan for row in curve.rows]
    places = [row[x] for row in curve.rows]
    (line,) = axes.plot(places, values, label=literal(curve.label), **curve.style)
    if bounded or y == "nmse":
        axes.set_yscale("log")
    if bounded:
        seen, unseen = ([row for row in curve.rows if bool(row[y]) == b] for b in (True, False))
        low, high = ([row[f"{y}_{end}"] for row in seen] for end in ("low", "high"))
        axes.vlines(
            [row[x] for row in seen],
            low,
            high,
            color=line.get_color(),
            linewidth=0.65 * line.get_linewidth(),
        )
        bounds = [row[x] for row in unseen], [row[f"{y}_high"] for row in unseen]
        axes.plot(
            *bounds,
            "v",
            color=line.get_color(),
            markerfacecolor="none",
            markersize=1.5 * line.get_markersize(),
        )
    return line


def draw_panel(axes: Axes, panel: Panel, results: Results | None = None) -> dict[str, Line2D]:
    """Return the legend's entries. ``results`` adds its baselines to a BER panel."""
    panel = panel.measured()
    legend = {curve.label: draw_curve(axes, curve, panel.x, panel.y) for curve in panel.curves}
    if panel.y == "nmse":
        legend |= _draw_known_data(axes, panel)
    rows = [row for curve in panel.curves for row in curve.rows if f"{panel.y}_high" in row]
    if rows:
        # The range follows the estimates: the bar of a single error reaches decades lower.
        lowest = min(row[panel.y] or row[f"{panel.y}_high"] for row in rows)
        axes.set_ylim(lowest / 3, min(1.2, 2.5 * max(row[f"{panel.y}_high"] for row in rows)))
    if results is not None and panel.y == "ber":
        legend |= _draw_baselines(axes, results, panel.x)
    if any(row[panel.y] == 0 for row in rows):
        colour = rcParams["text.color"]
        marker = Line2D([], [], marker="v", color=colour, markerfacecolor="none", linestyle="")
        legend["No errors: 95 % upper bound"] = marker
    finish(axes, panel.x, panel.y, panel.title)
    return legend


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
        points = [(row[panel.x], row["nmse_known_data"]) for row in curve.rows]
        axes.plot(*zip(*points, strict=True), ":", color=curve.style.get("color"))
    entry = Line2D([], [], linestyle=":", color=rcParams["text.color"])
    return {"Bound: estimated with known data": entry} if curves else {}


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


def detector_curves(results: Results) -> list[Curve]:
    """A detector named ``x_untrained`` is drawn as ``x`` is, but dashed and hollow."""
    kinds = list(dict.fromkeys(name.removesuffix(UNTRAINED) for name in results.detectors))
    return [
        Curve(
            detector_label(name),
            rows,
            line_style(kinds.index(name.removesuffix(UNTRAINED)))
            | (DASHES[1] if name.endswith(UNTRAINED) else {}),
        )
        for name in results.detectors
        if (rows := results.curve(name))
    ]


def plot_results(results: Results, x: str = "snr_db", y: str = "ber") -> Figure:
    """One evaluation. Beside the BER go the block error rate of a code and a receiver's NMSE."""
    rates = ("ber", "bler") if y == "ber" and results.summary["coded"] else (y,)
    estimated = y == "ber" and any(tally.channel_error for tally in results.tallies.values())
    title = "\n".join(filter(None, [results.label, results.summary["title"]]))
    return plot_panels(
        [Panel(detector_curves(results), x, rate) for rate in (*rates, *["nmse"] * estimated)],
        title,
        results,
    )
