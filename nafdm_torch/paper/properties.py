"""The kinds of figure that show a waveform or a cost, and need no evaluation."""

import torch
from matplotlib.figure import Figure

from nafdm_torch import analysis, checks
from nafdm_torch.errors import InputError
from nafdm_torch.paper.figures import FigureJob
from nafdm_torch.paper.waveform_plots import Rows, emission_facts, plot_matrices, plot_spectra
from nafdm_torch.reporting.curves import Curve, Panel, plot_panels
from nafdm_torch.reporting.style import DETECTOR_NAMES, line_style
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.ici import prune_ici


def effective_channel(job: FigureJob) -> tuple[Figure, Rows]:
    matrices = {}
    for _, label, settings in job.runs():
        waveform = job.link(settings).waveform
        doppler = checks.real_number("doppler", settings.get("doppler", 0))
        matrices[label] = analysis.path_response(waveform, settings.get("delay", 0), doppler)
    return plot_matrices(matrices, job.title, "$|H_i|$")


def correlation(job: FigureJob) -> tuple[Figure, Rows]:
    matrices = {}
    for _, label, settings in job.runs():
        waveform = job.link(settings).waveform
        size = waveform.num_subcarriers
        pruned = prune_ici(waveform, settings.get("ici_span", size - 1))
        matrices[label] = pruned.dense() + torch.eye(size)
    return plot_matrices(matrices, job.title, "$|C|$")


def ici_amplitude(job: FigureJob) -> tuple[Figure, Rows]:
    curves = []
    for index, (_, label, settings) in enumerate(job.runs()):
        first = job.link(settings).waveform.correlation_matrix()[0].abs().tolist()
        rows = [{"label": label, "distance": n, "correlation": c} for n, c in enumerate(first)]
        curves.append(Curve(label, rows, line_style(index)))
    panel = Panel(curves, "distance", "correlation")
    return plot_panels([panel], job.title), list(map(dict, panel.rows))


def spectrum(job: FigureJob) -> tuple[Figure, Rows]:
    links = {label: job.link(settings) for _, label, settings in job.runs()}
    return plot_spectra(links, job.title, *_draws(job, 50_000))


def against_backoff(job: FigureJob) -> tuple[Figure, Rows]:
    curves = []
    for index, (name, label, settings) in enumerate(job.runs()):
        rows = []
        for backoff in checks.snr_points(f"{name}.backoffs_db", settings.get("backoffs_db")):
            driven = job.composer.merged(settings, {"amplifier": {"backoff_db": backoff}})
            facts = emission_facts(analysis.emissions(job.link(driven), *_draws(job, 2000)))
            rows.append({"label": label, "backoff_db": backoff} | facts)
        curves.append(Curve(label, rows, line_style(index)))
    names = {"adjacent_leakage_db": "Adjacent-channel leakage (dB)", "evm_percent": "EVM (%)"}
    panels = [Panel(curves, "backoff_db", y, y_label=name) for y, name in names.items()]
    return plot_panels(panels, job.title), list(map(dict, panels[0].rows))


def _draws(job: FigureJob, most_frames: int) -> tuple[int, torch.Generator]:
    count = min(checks.whole_number("max_frames", job.budget["max_frames"], 1), most_frames)
    return count, generator_for(Stream.ANALYSIS, job.common["seed"])


def complexity(job: FigureJob) -> tuple[Figure, Rows]:
    x, y = "num_subcarriers", "multiplications"
    counts: dict[tuple[str, str], Rows] = {}
    for _, label, settings in job.runs():
        config = job.config(settings)
        for size in settings.get("sizes", [32]):
            sized = job.composer.merged(config, {"waveform": {"num_subcarriers": size}})
            link = job.composer.link(sized)
            if link.antennas.is_array:
                raise InputError(
                    "kind=complexity has the paper's counts, which are for one antenna; for an "
                    "array, evaluate it and use nafdm-plot -x multiplications"
                )
            found = {("Modulation", label): analysis.modulation_multiplications(link.waveform)}
            detectors = job.composer.detectors(config, link) if "detectors" in settings else {}
            for name, detector in detectors.items():
                shown = DETECTOR_NAMES.get(name, name)
                found["Detection", shown] = analysis.detection_multiplications(detector)
            for (stage, name), count in found.items():
                row = {"stage": stage, "label": name, x: size, y: count}
                counts.setdefault((stage, name), []).append(row)
    stages: dict[str, list[Curve]] = {}
    for index, ((stage, name), rows) in enumerate(counts.items()):
        stages.setdefault(stage, []).append(Curve(name, rows, line_style(index)))
    counted = "Complex multiplications"
    panels = [Panel(curves, x, y, stage, y_label=counted) for stage, curves in stages.items()]
    figure = plot_panels(panels, job.title)
    for axes in figure.axes:
        axes.set_xscale("log", base=2)
    return figure, [row for rows in counts.values() for row in rows]
