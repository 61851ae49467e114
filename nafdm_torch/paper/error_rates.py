"""The kinds of figure that count errors."""

from matplotlib.figure import Figure

from nafdm_torch import checks
from nafdm_torch.paper.figures import FigureJob
from nafdm_torch.paper.waveform_plots import Rows
from nafdm_torch.reporting.curves import DASHES, Curve, Panel, plot_panels
from nafdm_torch.reporting.style import DETECTOR_NAMES, line_style
from nafdm_torch.simulation.crossing import crossing

# A coded run is marked at the SNR where it loses this share of its codewords.
MARKED_BLER = 0.1


def _marked(curve: Curve, axis: str, column: str) -> Curve | None:
    """One point: the bits a sample that a coded run carries, and the SNR that it needs."""
    if (needed := crossing(curve.rows, MARKED_BLER, axis, "bler").value) is None:
        return None
    row = {axis: needed, column: curve.rows[0]["true_se"]}
    outlined = {"linestyle": "", "markersize": 7, "markeredgecolor": "black", "zorder": 3}
    return curve._replace(rows=[row], style={**curve.style, **outlined})


def against_snr(job: FigureJob) -> tuple[Figure, Rows]:
    measured = {name: job.best_of(name, label, settings) for name, label, settings in job.runs()}
    # Runs with one label, as in several panels, are drawn alike.
    labels = list(dict.fromkeys(rows[0]["label"] for rows in measured.values()))
    names = DETECTOR_NAMES | (job.spec.get("detector_labels") or {})
    colour_by = checks.one_of("colour_by", job.spec.get("colour_by", "run"), ("run", "detector"))
    curves: dict[str, list[Curve]] = {run: [] for run in measured}
    for run, rows in measured.items():
        index = labels.index(rows[0]["label"])
        if "choice" in rows[0]:
            curves[run].append(Curve(rows[0]["label"], rows, line_style(index)))
            continue
        detectors = list(dict.fromkeys(row["detector"] for row in rows))
        for position, detector in enumerate(detectors):
            label, style = names.get(detector, detector), line_style(position)
            if colour_by == "run":
                label = f"{rows[0]['label']}, {label}" if len(detectors) > 1 else rows[0]["label"]
                style = line_style(index) | DASHES[position % len(DASHES)]
            own = [row for row in rows if row["detector"] == detector]
            label += ", untrained" * ("untrained" in own[0] and "untrained" not in label)
            curves[run].append(Curve(label, own, style))
    panels = []
    for panel in job.panels:
        x, y = panel.get("x", job.axis), panel["y"]
        drawn = [curve for run in panel.get("runs", curves) for curve in curves[run]]
        marks = [_marked(curve, x, y) for run in panel.get("points", ()) for curve in curves[run]]
        panels.append(Panel([*drawn, *filter(None, marks)], x, y, panel.get("title", "")))
    return plot_panels(panels, job.title), [row for rows in measured.values() for row in rows]


def against_alpha(job: FigureJob) -> tuple[Figure, Rows]:
    """A curve for each SNR. A run without ``alphas`` is a level line to compare with."""
    measured: dict[str, Rows] = {}
    for name, label, settings in job.runs():
        alphas = settings.get("alphas", [])[:: job.budget["point_step"]]
        variants = [job.composer.merged(settings, {"waveform": {"alpha": a}}) for a in alphas]
        measured[name] = [
            row for one in variants or [settings] for row in job.measure(name, label, one, False)
        ]
    everything = [row for rows in measured.values() for row in rows]
    ends = [extreme(row["alpha"] for row in everything) for extreme in (min, max)]
    points = sorted({row["snr_db"] for row in everything})
    panels = []
    for panel in job.panels:
        curves = []
        for index, snr in enumerate(points):
            for run in panel.get("runs", measured) if snr in panel.get("snr_db", points) else ():
                rows = [row for row in measured[run] if row["snr_db"] == snr]
                style = line_style(index)
                if len(rows) == 1:
                    rows = [rows[0] | {"alpha": end} for end in ends]
                    style |= {"linestyle": "--", "marker": ""}
                curves.append(Curve(f"{rows[0]['label']}, {snr:g} dB", rows, style))
        panels.append(Panel(curves, "alpha", panel["y"], panel.get("title", "")))
    return plot_panels(panels, job.title), everything
