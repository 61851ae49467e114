"""Error-rate and spectral-efficiency curves."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nafdm_torch.reporting.style import DETECTOR_NAMES, finish, line_style, literal
from nafdm_torch.simulation import Results

# Tells detectors apart where the colour stands for the run.
DASHES: tuple[dict[str, Any], ...] = (
    {"linestyle": "-"},
    *({"linestyle": dash, "markerfacecolor": "none"} for dash in ("--", ":", "-.")),
)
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


def draw_curve(axes: Axes, curve: Curve, x: str, y: str) -> Line2D:
    """With 95 % bars. A point without errors is no point of the line, but an upper bound."""
    bounded = f"{y}_high" in curve.rows[0]
    values = [row[y] if row[y] or not bounded else np.nan for row in curve.rows]
    places = [row[x] for row in curve.rows]
    (line,) = axes.plot(places, values, **{"markersize": 4.5, "linewidth": 1.4, **curve.style})
    if bounded:
        axes.set_yscale("log")
        seen, unseen = ([row for row in curve.rows if bool(row[y]) == b] for b in (True, False))
        low, high = ([row[f"{y}_{end}"] for row in seen] for end in ("low", "high"))
        axes.vlines([row[x] for row in seen], low, high, color=line.get_color(), linewidth=0.9)
        bounds = [row[x] for row in unseen], [row[f"{y}_high"] for row in unseen]
        axes.plot(*bounds, "v", color=line.get_color(), markerfacecolor="none", markersize=7)
    return line


def plot_panels(panels: Sequence[Panel], title: str = "", results: Results | None = None) -> Figure:
    """Panels side by side over one legend. ``results`` adds its baselines to the BER panel."""
    figure = Figure(layout="constrained")
    legend: dict[str, Line2D] = {}
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for curve in panel.curves:
            legend[curve.label] = draw_curve(axes, curve, panel.x, panel.y)
        rows = [row for curve in panel.curves for row in curve.rows if f"{panel.y}_high" in row]
        if rows:
            # The range follows the estimates: the bar of a single error reaches decades lower.
            lowest = min(row[panel.y] or row[f"{panel.y}_high"] for row in rows)
            axes.set_ylim(lowest / 3, min(1.2, 2.5 * max(row[f"{panel.y}_high"] for row in rows)))
        if results is not None and panel.y == "ber":
            legend |= _draw_baselines(axes, results, panel.x)
        finish(axes, panel.x, panel.y, panel.title)
    if any(row.get(p.y) == 0 for p in panels for curve in p.curves for row in curve.rows):
        marker = Line2D([], [], marker="v", color="0.3", markerfacecolor="none", linestyle="")
        legend["No errors: 95 % upper bound"] = marker
    width = max(6.6, 5.0 * len(panels))
    columns = max(1, min(4, int(width * 14 / (max(map(len, legend)) + 8))))
    figure.set_size_inches(width, 4.4 + 0.22 * -(-len(legend) // columns))
    entries = figure.legend(
        legend.values(),
        ["label"] * len(legend),
        loc="outside lower center",
        ncols=columns,
        fontsize=9,
        frameon=False,
    )
    # Set afterwards, since a legend would drop a label that starts with an underscore.
    for text, label in zip(entries.get_texts(), legend, strict=True):
        text.set_text(literal(label))
    figure.suptitle(literal(title), fontsize=11, wrap=True)
    return figure


def _draw_baselines(axes: Axes, results: Results, x: str) -> dict[str, Line2D]:
    shift = results.summary["snr_over_ebn0_db"] if x == "ebn0_db" else 0
    lines = {}
    for index, name in enumerate(dict.fromkeys(point.name for point in results.baselines)):
        points = sorted((p.snr_db - shift, p.ber) for p in results.baselines if p.name == name)
        style: dict[str, Any] = {
            "linestyle": BASELINE_DASHES[index % 4],
            "marker": "_" if len(points) == 1 else "",
        }
        (lines[name],) = axes.plot(*zip(*points, strict=True), color="0.25", linewidth=1.1, **style)
    return lines


def detector_curves(results: Results) -> list[Curve]:
    return [
        Curve(DETECTOR_NAMES.get(name, name), rows, line_style(index))
        for index, name in enumerate(results.detectors)
        if (rows := results.curve(name))
    ]


def plot_results(results: Results, x: str = "snr_db", y: str = "ber") -> Figure:
    """One evaluation. A coded one shows its block error rate beside the BER."""
    rates = ("ber", "bler") if y == "ber" and results.summary["coded"] else (y,)
    title = "\n".join(filter(None, [results.label, results.summary["title"]]))
    return plot_panels([Panel(detector_curves(results), x, rate) for rate in rates], title, results)
