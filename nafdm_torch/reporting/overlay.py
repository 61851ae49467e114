"""One or several evaluations in one pair of axes."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from nafdm_torch import checks
from nafdm_torch.errors import InputError, MissingFileError, suggest
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.reporting import curve_files
from nafdm_torch.reporting.curves import (
    Curve,
    Panel,
    dashed_style,
    draw_panel,
    plot_panels,
    stream_curves,
)
from nafdm_torch.reporting.legends import run_words
from nafdm_torch.reporting.readings import reading
from nafdm_torch.reporting.seeds import band, pooled, shared_name, training_kind, training_sets
from nafdm_torch.reporting.settings import all_keys
from nafdm_torch.reporting.study import study
from nafdm_torch.reporting.style import (
    COSTS,
    MEASURES,
    SNR_AXES,
    StyledFigure,
    add_legend,
    detector_label,
    distinct_colours,
    fit_legend,
    line_style,
    save,
    set_by_user,
    styled,
)
from nafdm_torch.reporting.views import VIEWS
from nafdm_torch.simulation.results import FILE_NAME, Results, stream_name

Run = Results | str | os.PathLike[str]
Points = Iterable[float] | float | None
COST_NAMES = {"time": COSTS[0], "seconds": COSTS[0], "operations": COSTS[1]}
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
    snr_db: Points = None,
    ebn0_db: Points = None,
    target_ber: float | None = None,
    target_bler: float | None = None,
    streams: bool = False,
    pool: bool = True,
) -> Axes:
    """Draw curves with their 95 % bars, under your rcParams, and return the axes.

    Args:
        results: A run or its folder; a list of them; or a dict of them by their labels.
        ax: Where to draw. By default a new pyplot figure, whose PDFs have no Type 3 fonts.
        x: ``"snr_db"`` or ``"ebn0_db"``; a key that the runs differ in, such as
            ``"waveform.alpha"``; or a cost, ``"time"`` or ``"operations"``. For one run also
            ``"layer"``, or ``"prior"`` for its EXIT chart.
        y: ``"ber"``, ``"bler"``, ``"effective_se"``, ``"nmse"``, ``"bit_metric_rate"``,
            ``"goodput"`` or a cost. Against a key or a cost also ``"snr_db"`` or ``"ebn0_db"``,
            which is read at an error rate.
        detectors: Only these.
        baselines: Add the analytical curves of a single run.
        title: Above the axes.
        style: ``"ieee"`` for a column of 3.5 inches, or any style of Matplotlib.
        snr_db: Against a key or a cost: the points that get a curve; by default all.
        ebn0_db: Likewise, in place of ``snr_db``.
        target_ber: Plot the SNR at which the BER falls to this; 1e-3 if only ``y`` asks for an SNR.
        target_bler: Likewise, for the block error rate.
        streams: A curve for each stream, in place of one for all together.
        pool: Runs that differ in their seed alone give one curve, and trainings that do give a
            median and a band. Runs in a dict stay apart.
    """
    as_named = isinstance(results, Mapping)
    pool = checks.flag("pool", pool) and not as_named and x != "seed"
    runs = pooled(labelled(results)) if pool else labelled(results)
    alone = not checks.flag("streams", streams) and len(runs) == 1 and x in SNR_AXES
    only = next(iter(runs.values())) if baselines and alone else None
    at = {"snr_db": snr_db, "ebn0_db": ebn0_db}
    targets = {"target_ber": target_ber, "target_bler": target_bler}
    fixed = style is None and set_by_user("figure.figsize")
    with styled(style):
        panel = panel_of(
            runs, len(runs) > 1, x, y, detectors, streams, as_named, pool, **at, **targets
        )
        panel = panel._replace(title=title)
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
    places: list[Path], output: Path, title: str, style: str | None, pool: bool = True, **what: Any
) -> Path:
    """Plot the runs in ``places``, and write ``output`` with each of the endings.

    ``what`` says what to plot, as for :func:`panel_of`.
    """
    output = output.with_suffix("") if output.suffix in ENDINGS else output
    if output.name == "results" and output.with_name(FILE_NAME).exists():
        raise InputError(f"{output}.csv belongs to a run; choose another --output")
    _, _, csv, mat, tex = (output.with_name(output.name + ending) for ending in ENDINGS)
    for path in (mat, tex):
        curve_files.check_replaceable(path)
    pool = pool and what["x"] != "seed"
    runs = pooled(labelled(places)) if pool else labelled(places)
    with styled(style):
        named = len(runs) > 1 or any(run.label for run in runs.values())
        panel = panel_of(runs, named, bands=pool, **what)
    save(plot_panels([panel], title, style=style), output)
    write_csv(csv, panel.rows)
    curve_files.write_mat(mat, panel)
    curve_files.write_pgfplots(tex, panel._replace(title=title))
    return output


def panel_of(
    runs: dict[str, Results],
    name_runs: bool,
    x: str,
    y: str,
    detectors: Sequence[str] | None,
    streams: bool,
    as_named: bool = False,
    bands: bool = False,
    **at: Any,
) -> Panel:
    """An overlay if ``x`` is an SNR; else a study, which reads each curve ``at`` some place."""
    x, y = (COST_NAMES.get(str(axis), str(axis)) for axis in (x, y))
    checks.one_of("y", y, (*MEASURES, *SNR_AXES, *COSTS, *COST_NAMES))
    if x == y:
        raise InputError(f"x and y are both {x}; set x to a key that the runs differ in, or a cost")
    names, whole = _chosen(runs, detectors), runs
    if streams:
        runs, names = _by_stream(runs, names)
    given = {name: value for name, value in at.items() if value is not None}
    if x in VIEWS:
        if len(runs) > 1 or given.keys() - {"snr_db"}:
            raise InputError(f"x={x} shows one run, at all its points or at those of snr_db")
        points = checks.snr_points("snr_db", given["snr_db"]) if given else None
        return VIEWS[x](next(iter(runs.values())), names, points)
    if x not in SNR_AXES:
        return study(runs, names, x, reading(list(runs.values()), y, given))
    if given or y in (*SNR_AXES, *COSTS):
        name = next(iter(given), f"y={y}")
        raise InputError(f"{name} needs an x other than the SNR, such as waveform.alpha or time")
    if streams and len(runs) == 1:
        (run,) = whole.values()
        return Panel(stream_curves(run, _chosen(whole, detectors)), x, y).measured()
    return Panel(overlay(runs, names, name_runs, as_named, y if bands else None), x, y).measured()


def _by_stream(
    runs: dict[str, Results], names: Sequence[str]
) -> tuple[dict[str, Results], list[str]]:
    """With the names of these detectors' curves. Beside others, a single stream stays whole."""
    most = max(run.num_streams for run in runs.values())
    split = {k: run if run.num_streams == 1 < most else run.by_stream() for k, run in runs.items()}
    each = [[name, *(stream_name(name, number) for number in range(most))] for name in names]
    known = _chosen(split, None)
    return split, [name for own in each for name in own if name in known]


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
        found = [place] if place.is_file() else sorted(place.rglob(FILE_NAME), key=_by_value)
        if not found:
            raise MissingFileError(f"{place} holds no {FILE_NAME}")
        files += found
    runs = {file: Results.read(file) for file in files}
    labels = [results.label or file.resolve().parent.name for file, results in runs.items()]
    return {
        label if labels.count(label) == 1 else f"{label} ({file.parent})": results
        for label, (file, results) in zip(labels, runs.items(), strict=True)
    }


def _by_value(path: Path) -> list[Any]:
    """So that ``speed_kmh=50`` comes before ``speed_kmh=200``."""
    pieces = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))
    return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def overlay(
    runs: dict[str, Results],
    wanted: Sequence[str] | None,
    name_runs: bool = True,
    as_named: bool = True,
    bands_of: str | None = None,
) -> list[Curve]:
    """A colour for each run, and a marker and a dash for each detector.

    ``bands_of`` is the column in which trainings that differ in their seed give a band.
    """
    words, names = run_words(runs, as_named), _chosen(runs, wanted)
    drawn = [(key, name) for key, run in runs.items() for name in names if run.curve(name)]
    kinds = [training_kind(runs[key], name) if bands_of else None for key, name in drawn]
    sets = training_sets(kinds)
    # The first curve of a band stands for it, and the others' runs need no name or colour.
    shown = {key: runs[key] for key in dict.fromkeys(drawn[first][0] for first, *_ in sets)}
    if len(shown) < len(runs):
        words = run_words(shown, as_named) if len(shown) > 1 else {}
    colours, curves = dict(zip(shown, distinct_colours(len(shown)), strict=True)), []
    for members in (tuple(drawn[index] for index in own) for own in sets):
        (key, name), dash = members[0], names.index(members[0][1])
        style = line_style(dash)
        if len(shown) > 1:
            # A single detector leaves the marker free to tell the runs apart too.
            style = line_style(list(shown).index(key)) if len(names) == 1 else dashed_style(dash)
            style |= {"color": colours[key]}
        start = f"{text}: " if name_runs and (text := words.get((key, name))) else ""
        label = start + detector_label(
            shared_name([own for _, own in members]), runs[key].is_untrained(name)
        )
        each = [[row | {"label": run} for row in runs[run].curve(own)] for run, own in members]
        curves.append(
            band(label, each, style, bands_of or "") if each[1:] else Curve(label, each[0], style)
        )
    return curves


def _chosen(runs: dict[str, Results], wanted: Sequence[str] | None) -> Sequence[str]:
    known = all_keys(results.detectors for results in runs.values())
    for name in set(wanted or ()) - set(known):
        raise InputError(f"no run has the detector {name}; {suggest(name, known)}")
    return wanted or known
