"""Legends that fit their figure, whatever the labels and the font."""

import textwrap
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from nafdm_torch.reporting.style import literal

MAX_COLUMNS = 4
LINE_LENGTHS = (90, 70, 55, 45, 35, 25)


def add_legend(
    owner: Figure | Axes, lines: Mapping[str, Line2D], length: int = 1000, **options: Any
) -> Legend:
    """With the labels broken into lines of ``length`` letters."""
    legend = owner.legend(list(lines.values()), ["label"] * len(lines), **options)
    # Set afterwards, since a legend would drop a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set_text(literal(textwrap.fill(label, length)))
    return legend


def fit_legend(
    owner: Figure | Axes, lines: Mapping[str, Line2D], width: float, **options: Any
) -> float:
    """Add a legend in as many columns as fit ``width``, and return its height; both in inches."""
    layouts = [(columns, 1000) for columns in range(min(MAX_COLUMNS, len(lines)), 0, -1)]
    layouts += [(1, length) for length in LINE_LENGTHS]
    for columns, length in layouts:
        legend = add_legend(owner, lines, length, ncols=columns, **options)
        extent, dpi = legend.get_window_extent(), legend.figure.dpi
        if extent.width / dpi <= width or (columns, length) == layouts[-1]:
            break
        legend.remove()
    return extent.height / dpi
