"""A plot's data, for those who draw it with pgfplots or MATLAB."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import Format, read_arrays, write_arrays
from nafdm_torch.files.safe import write_atomically
from nafdm_torch.reporting.curves import Curve, Panel, Point, floor_words
from nafdm_torch.reporting.settings import all_keys
from nafdm_torch.reporting.style import tex_literal

TEX_HEADER = r"% Needs \usepackage{pgfplots}. A hollow triangle is a 95 % bound without errors."
MARKS = {"o": "*", "s": "square*", "D": "diamond*", "^": "triangle*", "P": "+", "X": "x"}
DASHES = {"-": "solid", "--": "dashed", ":": "dotted", "-.": "dashdotted", "": "only marks"}
RING = "only marks, mark=o, mark size=4pt"
# MATLAB's format 5 takes no longer name.
MAX_FIELD_LENGTH = 31


def check_replaceable(path: Path) -> None:
    """``-o paper`` must not cost the user their paper.tex, nor ``-o frames`` their frames.mat."""
    if not path.exists():
        return
    if path.suffix == ".tex":
        ours = path.read_bytes().startswith(TEX_HEADER.encode())
    else:
        try:
            ours = read_arrays(path, ())[1] == ["curves"]
        except InputError:
            ours = False
    if not ours:
        raise InputError(f"{path} exists, and holds no plot of ours; choose another --output")


def write_mat(path: Path, panel: Panel) -> None:
    """The struct array ``curves``: a label, the axes' labels, and each column as a field.

    Of the columns of text only ``x`` is kept, as a cell array.
    """
    texts = {key for row in panel.rows for key, value in row.items() if isinstance(value, str)}
    columns = [key for key in all_keys(panel.rows) if key not in texts]
    columns += [panel.x] * (panel.x in texts)
    labels = dict(zip(("xlabel", "ylabel"), panel.axis_labels, strict=True))
    records = []
    for label, own, *_ in panel.curves:
        record: dict[str, Any] = {"label": label, "detector": own[0]["detector"], **labels}
        for key in columns:
            cells = [[row.get(key, np.nan)] for row in own]
            record[_field(key)] = np.array(cells, object if key in texts else float)
        records.append(record)
    table = np.array([tuple(r.values()) for r in records], [(name, object) for name in records[0]])
    write_arrays(path, {"curves": table}, Format.MAT_5)


def _field(key: str) -> str:
    """``waveform_alpha`` for ``waveform.alpha``. A name that is too long loses its first parts."""
    while len(key) > MAX_FIELD_LENGTH and "." in key:
        key = key.partition(".")[2]
    return re.sub(r"\W", "_", key, flags=re.ASCII).lstrip("_0123456789")[:MAX_FIELD_LENGTH]


def write_pgfplots(path: Path, panel: Panel) -> None:
    """A ``tikzpicture`` to ``\\input``, with the data inside it."""
    options = [
        r"width=\linewidth, height=0.75\linewidth, grid=major, font=\footnotesize",
        "xlabel={{{}}}, ylabel={{{}}}".format(*panel.axis_labels),
        "legend style={at={(0.5,-0.22)}, anchor=north, draw=none}, legend cell align=left",
        f"ymode={'log' if panel.log_y else 'normal'}, unbounded coords=jump, mark size=1.6pt",
        f"title={{{tex_literal(panel.title)}}}",
        *["xmode=log"] * panel.log_x,
    ]
    if texts := panel.categories or [f"{tick:g}" for tick in panel.ticks]:
        places = ",".join(f"{tick:g}" for tick in panel.ticks or range(len(texts)))
        labels = ",".join(f"{{{tex_literal(text)}}}" for text in texts)
        options.append(f"xtick={{{places}}}, xticklabels={{{labels}}}")
    if panel.categories:
        options.append(f"xmin=-0.5, xmax={len(panel.categories) - 0.5}")
    if panel.snr_range:
        options.append("ymin={:g}, ymax={:g}".format(*panel.snr_range))
    lines, plots = [TEX_HEADER, r"\begin{tikzpicture}"], []
    for index, curve in enumerate(panel.curves):
        name, colour = f"curve{index}", to_hex(curve.style["color"])[1:].upper()
        lines.append(rf"\definecolor{{{name}}}{{HTML}}{{{colour}}}")
        plots += _plots(curve, name, panel.points(curve))
    if most := max(point.to_settle for curve in panel.curves for point in panel.points(curve)):
        plots += [rf"\addlegendimage{{{RING}}}", rf"\addlegendentry{{{floor_words(most)}}}"]
    lines += ["\\begin{axis}[\n  " + ",\n  ".join(options) + "]", *plots]
    write_atomically(path, "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}", ""]))


def _plots(curve: Curve, colour: str, points: Sequence[Point]) -> list[str]:
    dash = DASHES.get(curve.style.get("linestyle", "-"), "solid")
    mark = MARKS.get(curve.style["marker"], "pentagon*" if curve.style["marker"] else "none")
    look = f"{colour}, {dash}, mark={mark}, mark options={{solid}}"
    entry = rf"\addlegendentry{{{tex_literal(curve.label)}}}"
    lines = []
    if any(not np.isnan(point.y) for point in points):
        if all(np.isnan(point.high) for point in points):
            pairs = " ".join(f"({point.x:g},{point.y:.6g})" for point in points)
            return [rf"\addplot[{look}] coordinates {{{pairs}}};", entry]
        bars = "error bars/.cd, y dir=both, y explicit, error mark=none, error bar style={solid}"
        lines += [rf"\addplot[{look}, {bars}]", "  table[y error minus=minus, y error plus=plus] {"]
        lines.append("  x y minus plus")
        for x, y, low, high, *_ in points:
            cells = "nan 0 0" if np.isnan(y) else f"{y:.6e} {y - low:.6e} {high - y:.6e}"
            lines += [] if np.isnan(x) else [f"  {x:g} {cells}"]
        lines += ["};", entry]
    if rings := " ".join(f"({p.x:g},{p.y:.6e})" for p in points if p.to_settle and p.y == p.y):
        lines.append(rf"\addplot[{colour}, {RING}, forget plot] coordinates {{{rings}}};")
    if bounds := " ".join(f"({point.x:g},{point.high:.6e})" for point in points if point.clean):
        look = f"{colour}, only marks, mark=triangle, mark size=3pt, mark options={{rotate=180}}"
        plot = rf"\addplot[{look}{', forget plot' if lines else ''}] coordinates {{{bounds}}};"
        lines += [plot] if lines else [plot, entry]
    return lines
