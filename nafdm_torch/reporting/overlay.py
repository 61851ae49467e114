"""One or several evaluations in one pair of axes."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from nafdm_torch import checks
from nafdm_torch.errors import InputError, MissingFileError, suggest
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.reporting import curve_files
from nafdm_torch.reporting.curves import DASHES, Curve, Panel, draw_panel, plot_panels
from nafdm_torch.reporting.legends import add_legend, fit_legend
from nafdm_torch.reporting.style import (
    StyledFigure,
    detector_label,
    line_style,
    save,
    set_by_user,
    styled,
)
from nafdm_torch.simulation.results import FILE_NAME, Results

Run = Results | str | os.PathLike[str]
X_AXES, Y_AXES = ("snr_db", "ebn0_db"), ("ber", "bler", "effective_se", "nmse")
ENDINGS = (".png", ".pdf", ".csv", ".mat", ".tex")


def plot(
    results: Run | Iterable[Run] | Mapping[str, Run],
    ax: Axes | None = None,
    *,
    x: str = "snr_db",
    y: str = "ber",
    detectors: Sequence[str] | None = None,
    baselines: bool = True,
    title: str = "",
    style: str | None = None,
) -> Axes:
    """Draw curves with their 95 % bars, under your rcParams, and return the axes.

    Args:
        results: A run or its folder; a list of them; or a dict of them by their labels.
        ax: Where to draw. By default a new pyplot figure, whose PDFs have no Type 3 fonts.
        x: ``"snr_db"`` or ``"ebn0_db"``.
        y: ``"ber"``, ``"bler"``, ``"effective_se"`` or ``"nmse"``.
        detectors: Only these.
        baselines: Add the analytical curves of a single run.
        title: Above the axes.
        style: ``"ieee"`` for a column of 3.5 inches, or any style of Matplotlib.
    """
    runs = labelled(results)
    x, y = checks.one_of("x", x, X_AXES), checks.one_of("y", y, Y_AXES)
    only = next(iter(runs.values())) if baselines and len(runs) == 1 else None
    fixed = style is None and set_by_user("figure.figsize")
    with styled(style):
        panel = Panel(overlay(runs, detectors, name_runs=len(runs) > 1), x, y, title)
        if ax is not None:
            add_legend(ax, draw_panel(ax, panel, only))
            return ax
        from matplotlib import pyplot

        figure = pyplot.figure(FigureClass=StyledFigure)
        ax = figure.subplots()
        lines, (width, height) = draw_panel(ax, panel, only), figure.get_size_inches()
        # Under the tick labels and the axis label, however large their font is.
        line = ax.xaxis.label.get_window_extent().height / figure.dpi + rcParams["font.size"] / 72
        under = ax.transAxes + ScaledTranslation(0, -line - 0.13, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        below = fit_legend(ax, lines, width - 2 * line - 0.1, **place)
        if not fixed:
            figure.set_size_inches(width, height + below)
    return ax


def write_overlay(
    places: list[Path],
    output: Path,
    x: str,
    y: str,
    detectors: Sequence[str] | None,
    title: str,
    style: str | None,
) -> Path:
    """Plot the runs in ``places``, and write ``output`` with each of the endings."""
    output = output.with_suffix("") if output.suffix in ENDINGS else output
    if output.name == "results" and output.with_name(FILE_NAME).exists():
        raise InputError(f"{output}.csv belongs to a run; choose another --output")
    _, _, csv, mat, tex = (output.with_name(output.name + ending) for ending in ENDINGS)
    for path in (mat, tex):
        curve_files.check_replaceable(path)
    runs = labelled(places)
    with styled(style):
        named = len(runs) > 1 or any(run.label for run in runs.values())
        panel = Panel(overlay(runs, detectors, named), x, y).measured()
    save(plot_panels([panel], title, style=style), output)
    write_csv(csv, [row for curve in panel.curves for row in curve.rows])
    curve_files.write_mat(mat, panel.curves)
    curve_files.write_pgfplots(tex, panel._replace(title=title))
    return output


def labelled(results: Run | Iterable[Run] | Mapping[str, Run]) -> dict[str, Results]:
    """Runs under names that tell them apart."""
    if isinstance(results, Mapping):
        runs = {
            str(k): v if isinstance(v, Results) else Results.read(v) for k, v in results.items()
        }
    else:
        given = [results] if isinstance(results, Results | str | os.PathLike) else list(results)
        places = [checks.path("results", run) for run in given if not isinstance(run, Results)]
        runs = find_runs(places)
        for number, run in enumerate(given, start=1):
            if isinstance(run, Results):
                label = run.label or run.summary["title"]
                runs[f"{label} (run {number})" if label in runs else label] = run
    if not any(run.tallies for run in runs.values()):
        raise InputError("there are no results to plot")
    return runs


def find_runs(places: list[Path]) -> dict[str, Results]:
    """By label; by folder where labels are missing or repeat."""
    files: list[Path] = []
    for place in places:
        if not (found := [place] if place.is_file() else sorted(place.rglob(FILE_NAME))):
            raise MissingFileError(f"{place} holds no {FILE_NAME}")
        files += found
    runs = {file: Results.read(file) for file in files}
    labels = [results.label or file.resolve().parent.name for file, results in runs.items()]
    return {
        label if labels.count(label) == 1 else f"{label} ({file.parent})": results
        for label, (file, results) in zip(labels, runs.items(), strict=True)
    }


def overlay(
    runs: dict[str, Results], wanted: Sequence[str] | None, name_runs: bool = True
) -> list[Curve]:
    """A colour for each run, and a marker and a dash for each detector."""
    known = list(dict.fromkeys(name for results in runs.values() for name in results.detectors))
    for name in set(wanted or ()) - set(known):
        raise InputError(f"no run has the detector {name}; {suggest(name, known)}")
    return [
        Curve(
            (f"{label}: " if name_runs else "") + detector_label(name),
            [row | {"label": label} for row in rows],
            line_style(dash)
            | (DASHES[dash % len(DASHES)] if len(runs) > 1 else {})
            | ({"color": line_style(index)["color"]} if len(runs) > 1 else {}),
        )
        for index, (label, results) in enumerate(runs.items())
        for dash, name in enumerate(wanted or known)
        if (rows := results.curve(name))
    ]
