"""The SNR that each detector needs, against what it costs."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nafdm_torch.benchmarking.scores import Scores
from nafdm_torch.benchmarking.tables import label
from nafdm_torch.reporting.style import (
    COLOURS,
    StyledFigure,
    finish,
    fit_legend,
    line_style,
    styled,
)
from nafdm_torch.reporting.tables import short

COSTS = {"multiplications": "multiplications", "time": "Time, as a ratio to soft ID's"}
COLUMNS, PANEL_INCHES = 2, (4.0, 3.2)
# The line of those that never reach the target lies this share of the span above the others.
HEADROOM = 0.15


def cost_figure(scores: Scores, cost: str, style: str | None = None) -> Figure:
    """A panel for each link."""
    names = list(dict.fromkeys(score.detector for score in scores.scores if score.rows))
    # A rival keeps its look whichever networks are handed in.
    order = [name for name in names if name not in scores.own] + scores.own
    columns = min(COLUMNS, len(scores.links))
    rows = -(-len(scores.links) // columns)
    with styled(style):
        figure, keys = StyledFigure(), dict[str, Any]()
        if columns > 1:
            figure.set_size_inches(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
        looks = {name: _look(order.index(name), name in scores.own) for name in names}
        for number, link in enumerate(scores.links, start=1):
            keys |= _draw(figure.add_subplot(rows, columns, number), scores, link, cost, looks)
        width, height = figure.get_size_inches()
        if keys := {label(scores, name): keys[name] for name in names if name in keys}:
            height += fit_legend(figure, keys, width, loc="outside lower center")
        figure.set_size_inches(width, height)
    return figure


def _look(index: int, own: bool) -> dict[str, Any]:
    look = line_style(index) | {"linestyle": "none", "markersize": 6}
    if own:
        return look | {"marker": "*", "markersize": 13, "markeredgecolor": "k"}
    # Once the colours repeat, the markers are hollow.
    return look | ({"markerfacecolor": "none", "markersize": 8} if index >= len(COLOURS) else {})


def _draw(axes: Axes, scores: Scores, link: str, cost: str, looks: dict[str, Any]) -> dict:
    """The marker of each detector, by its name."""
    costs = {one.detector: x for one in scores.ranked(link) if (x := getattr(one, cost))}
    needed = {name: scores.crossing(link, name) for name in costs}
    reached = (one for one in needed.values() if one.value is not None or one.high < math.inf)
    values = [end for one in reached for end in one if end is not None and math.isfinite(end)]
    low, high = min(values, default=0), max(values, default=1)
    margin = HEADROOM * max(high - low, 1)
    never, keys = high + margin, {}
    for name, (value, least, most) in needed.items():
        look = looks[name]
        missed = value is None and most > never
        if not missed:
            axes.vlines(
                costs[name], max(least, low - margin), min(most, never), look["color"], lw=1
            )
        place = never if missed else most if value is None else value
        (keys[name],) = axes.plot(costs[name], place, **look)
    axes.set(xscale="log", ylim=(low - margin / 2, never + margin / 2))
    if any(one.value is None and one.high > never for one in needed.values()):
        ticks = [tick for tick in axes.get_yticks() if low - margin / 2 <= tick <= high]
        axes.set_yticks([*ticks, never], [*(f"{tick:g}" for tick in ticks), "Never"])
        axes.axhline(never - margin / 2, color="0.4", lw=0.8, ls="--")
    target = short(scores.links[link]["target_ber"])
    finish(axes, COSTS[cost], f"SNR at BER {target} (dB)", link)
    return keys
