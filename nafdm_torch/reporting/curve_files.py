"""A plot's data, for those who draw it with pgfplots or MATLAB."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import to_hex

from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import Format, read_arrays, write_arrays
from nafdm_torch.files.safe import write_atomically
from nafdm_torch.reporting.curves import Curve, Panel
from nafdm_torch.reporting.style import AXIS_LABELS, tex_literal

TEX_HEADER = r"% Needs \usepackage{pgfplots}. A hollow triangle is a 95 % bound without errors."
MARKS = {"o": "*", "s": "square*", "D": "diamond*", "^": "triangle*", "P": "+", "X": "x"}
DASHES = {"-": "solid", "--": "dashed", ":": "dotted", "-.": "dashdotted"}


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


def write_mat(path: Path, curves: Sequence[Curve]) -> None:
    """The struct array ``curves``, with a label and each numeric column of ``results.csv``."""
    every = {key: value for curve in curves for key, value in curve.rows[0].items()}
    columns = [key for key, value in every.items() if not isinstance(value, str)]
    table = np.empty(len(curves), [(name, object) for name in ("label", "detector", *columns)])
    for index, (label, rows, _) in enumerate(curves):
        values = (np.array([[row.get(key, np.nan)] for row in rows], float) for key in columns)
        table[index] = (label, rows[0]["detector"], *values)
    write_arrays(path, {"curves": table}, Format.MAT_5)


def write_pgfplots(path: Path, panel: Panel) -> None:
    """A ``tikzpicture`` to ``\\input``, with the data inside it."""
    bounded = f"{panel.y}_high" in panel.curves[0].rows[0]
    scale = "log" if bounded or panel.y == "nmse" else "normal"
    options = [
        r"width=\linewidth, height=0.75\linewidth, grid=major, font=\footnotesize",
        f"xlabel={{{AXIS_LABELS[panel.x]}}}, ylabel={{{AXIS_LABELS[panel.y]}}}",
        "legend style={at={(0.5,-0.22)}, anchor=north, draw=none}, legend cell align=left",
        f"ymode={scale}, unbounded coords=jump, mark size=1.6pt",
        f"title={{{tex_literal(panel.title)}}}",
    ]
    lines = [TEX_HEADER, r"\begin{tikzpicture}"]
    for index, curve in enumerate(panel.curves):
        lines.append(
            rf"\definecolor{{curve{index}}}{{HTML}}{{{to_hex(curve.style['color'])[1:].upper()}}}"
        )
    lines.append("\\begin{axis}[\n  " + ",\n  ".join(options) + "]")
    for index, curve in enumerate(panel.curves):
        lines += _plots(curve, f"curve{index}", panel.x, panel.y)
    write_atomically(path, "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}", ""]))


def _plots(curve: Curve, colour: str, x: str, y: str) -> list[str]:
    dash = DASHES.get(curve.style.get("linestyle", "-"), "solid")
    mark = MARKS.get(curve.style["marker"], "pentagon*")
    look = f"{colour}, {dash}, mark={mark}, mark options={{solid}}"
    entry = rf"\addlegendentry{{{tex_literal(curve.label)}}}"
    if f"{y}_high" not in curve.rows[0]:
        points = " ".join(f"({row[x]:g},{row[y]:.6g})" for row in curve.rows)
        return [rf"\addplot[{look}] coordinates {{{points}}};", entry]
    lines = []
    if any(row[y] for row in curve.rows):
        bars = "error bars/.cd, y dir=both, y explicit, error mark=none, error bar style={solid}"
        lines += [rf"\addplot[{look}, {bars}]", "  table[y error minus=minus, y error plus=plus] {"]
        lines.append("  x y minus plus")
        for row in curve.rows:
            ends = f"{row[y] - row[f'{y}_low']:.6e} {row[f'{y}_high'] - row[y]:.6e}"
            lines.append(f"  {row[x]:g} " + (f"{row[y]:.6e} {ends}" if row[y] else "nan 0 0"))
        lines += ["};", entry]
    if bounds := " ".join(f"({r[x]:g},{r[f'{y}_high']:.6e})" for r in curve.rows if not r[y]):
        look = f"{colour}, only marks, mark=triangle, mark size=3pt, mark options={{rotate=180}}"
        plot = rf"\addplot[{look}{', forget plot' if lines else ''}] coordinates {{{bounds}}};"
        lines += [plot] if lines else [plot, entry]
    return lines
