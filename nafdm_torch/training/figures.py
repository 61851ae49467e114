"""Pictures of a detector at work, for TensorBoard."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.channels.array import as_array
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors import Layer

MAX_PANELS = 12
MAX_LABELS = 1024
MAX_STEPS_DRAWN = 7
FRAMES_MAPPED, PAIRS_MAPPED = 3, 4
MAP_OVERSAMPLING, MAP_RANGE_DB = 16, 40
# Confidence |logit| at the bin edges: error probabilities from 0.5 down to about 1e-5.
CONFIDENCE_EDGES = (0, 0.5, 1, 2, 3, 4, 5.5, 7, 9, 12)


def _chart(size: tuple[float, float] = (5.5, 4), **properties: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot(**properties)
    axes.grid(alpha=0.3)
    return figure, axes


def ber_figure(curves: Mapping[str, Mapping[float, float]], x_label: str, title: str) -> Figure:
    """Points without errors are left out."""
    figure, axes = _chart(xlabel=x_label, ylabel="Bit error rate", title=title)
    for label, curve in curves.items():
        axes.plot(list(curve), [ber or np.nan for ber in curve.values()], "o-", label=label)
    if any(ber for curve in curves.values() for ber in curve.values()):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def values_figure(name: str, history: Mapping[int, Sequence[float]]) -> Figure:
    """A learned value against the layer, with a line for each validation from light to dark."""
    steps, everything = sorted(history), np.array(list(history.values()))
    figure, axes = _chart(xlabel="Layer", ylabel=name, xlim=(0.5, everything.shape[1] + 0.5))
    shown = np.unique(np.linspace(0, len(steps) - 1, MAX_STEPS_DRAWN).round().astype(int))
    for shade, index in zip(np.linspace(1, 0.3, len(shown))[::-1], shown, strict=True):
        values, colour = history[steps[index]], colormaps["Blues"](shade)
        axes.plot(range(1, len(values) + 1), values, "o-", color=colour, label=str(steps[index]))
    if everything.min() > 0 and everything.max() > 30 * everything.min():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(title="Step", loc="outside right upper")
    return figure


def amplifier_figure(magnitudes: Tensor, outputs: Mapping[str, Tensor]) -> Figure:
    """Each amplifier's output for those inputs, over which their density is shaded."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    inputs = magnitudes.cpu().numpy()
    for (label, output), style in zip(outputs.items(), ("-", "k--"), strict=False):
        left.plot(inputs, output.abs().cpu(), style, label=label)
        right.plot(inputs, output.angle().rad2deg().cpu(), style)
    density = inputs * np.exp(-(inputs**2))
    left.fill_between(inputs, density, color="0.85", label="How often the input occurs")
    left.set(ylabel="Output magnitude", title="Amplitude", ylim=(0, None), xlim=(0, inputs[-1]))
    low, high = right.get_ylim()
    right.set(ylabel="Phase shift (degrees)", title="Phase", ylim=(min(low, -5), max(high, 5)))
    for axes in (left, right):
        axes.set_xlabel("Input magnitude over its rms")
        axes.grid(alpha=0.3)
    left.legend(loc="center right")
    return figure


def constellation_figure(stages: Sequence[Layer], qam: Constellation, title: str) -> Figure:
    shown = np.unique(np.linspace(0, len(stages) - 1, MAX_PANELS).round().astype(int))
    columns = min(len(shown), 3 if len(shown) <= 6 else 4)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(2.1 * columns + 0.5, 2.1 * rows + 0.6), layout="constrained")
    points = qam.points.detach().cpu()
    reach = torch.view_as_real(points).abs().max().item() + 1.6 * qam.half_spacing
    for position, index in enumerate(shown):
        axes = figure.add_subplot(rows, columns, position + 1, aspect="equal")
        cloud = stages[index].equalized.flatten()[:4096].cpu()
        axes.plot(cloud.real, cloud.imag, ".", markersize=1.5, alpha=0.35)
        axes.plot(points.real, points.imag, "r+")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.set_title("Output" if index == len(stages) - 1 else f"Layer {index + 1}", fontsize=10)
    figure.suptitle(title)
    return figure


def points_figure(qam: Constellation, start: Tensor, title: str) -> Figure:
    """Each point with its bits, at the end of a line from where it was at the ``start``."""
    points, many = qam.points.cpu(), qam.order > 64
    side = 5.5 if qam.order <= 32 else 11 if many else 8
    reach = 1.15 * max(1.5, torch.view_as_real(points).abs().max().item())
    limits = {"xlim": (-reach, reach), "ylim": (-reach, reach), "aspect": "equal"}
    figure, axes = _chart((side, side), xlabel="In phase", ylabel="Quadrature", **limits)
    ways = torch.stack([start.to(points), points])
    axes.plot(ways.real, ways.imag, color="0.75", linewidth=0.7)
    axes.plot(points.real, points.imag, "o", markersize=3 if many else 4)
    axes.set_title(f"{title}: the points and their labels{' in hexadecimal' * many}")
    # Points that have all but met share one list of labels.
    groups: dict[complex, list[str]] = {}
    for label, point in enumerate(points.tolist()[:MAX_LABELS]):
        near = (other for other in groups if abs(point - other) < reach / (24 if many else 12))
        text = f"{label:02X}" if many else f"{label:0{qam.bits_per_symbol}b}"
        groups.setdefault(next(near, point), []).append(text)
    for point, texts in groups.items():
        text = "\n".join(" ".join(texts[n : n + 1 + many]) for n in range(0, len(texts), 1 + many))
        above: dict[str, Any] = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
        axes.annotate(text, (point.real, point.imag), fontsize=7, linespacing=1, **above)
    return figure


def papr_figure(peaks: Mapping[str, Tensor]) -> Figure:
    """The share of the frames whose PAPR is above each value."""
    figure, axes = _chart(title="Peak over mean power", yscale="log")
    axes.set(xlabel="PAPR before the amplifier (dB)", ylabel="Share of the frames above it")
    for label, values in peaks.items():
        axes.plot(
            values.sort(descending=True)[0],
            np.arange(1, len(values) + 1) / len(values),
            label=label,
        )
    axes.set_ylim(10 / len(values), 1.05)
    axes.legend()
    return figure


def nmse_figure(true: Channel, estimates: Sequence[Channel], point: str) -> Figure:
    errors = [(true.squared_distance(e).sum() / true.power().sum()).item() for e in estimates]
    figure, axes = _chart(title=f"NMSE by layer, {point}", xlim=(0.5, len(errors) + 0.5))
    axes.plot(range(1, len(errors) + 1), 10 * np.log10(errors), "o-")
    axes.set(xlabel="Layer (the first has the pilot alone)", ylabel="NMSE of the channel (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def delay_doppler_figure(
    true: Channel, estimates: Sequence[Channel], max_doppler: float, point: str
) -> Figure:
    """The spectrum of each tap in the first frames: true, estimated, and the error between them.

    On an array, each row is a pair of antennas.
    """
    is_array = len(true.received_shape) > 1
    pairs = [as_array(c).pairs for c in (true, estimates[-1])]
    count = PAIRS_MAPPED if is_array else FRAMES_MAPPED
    flat = [c.with_taps(c.taps.flatten(0, -3)[:count].cpu()) for c in pairs]
    delays = [*true.delays, *estimates[-1].delays]
    rows, size = range(min(delays), max(delays) + 1), true.num_samples
    taps = Channel.cat([*flat, Channel(torch.zeros(1, len(rows), size), list(rows))]).taps[:-1]
    truth, found = taps.chunk(2)
    reach = int((max_doppler + 1) * MAP_OVERSAMPLING)
    spectra = torch.fft.ifft(torch.stack([truth, found, found - truth]), size * MAP_OVERSAMPLING)
    bins = torch.arange(-reach, reach + 1) % spectra.shape[-1]
    maps = 20 * (MAP_OVERSAMPLING * spectra[..., bins].abs()).clamp_min(1e-9).log10()

    figure = Figure(figsize=(9, 1.9 * len(truth) + 0.8), layout="constrained")
    grid = figure.subplots(len(truth), 3, sharex=True, sharey=True, squeeze=False)
    edge = (reach + 0.5) / MAP_OVERSAMPLING
    for (frame, column), axes in np.ndenumerate(grid):
        image = axes.imshow(
            maps[column, frame].numpy(),
            extent=(-edge, edge, rows[0] - 0.5, rows[-1] + 0.5),
            clim=(-MAP_RANGE_DB, 0),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_title("" if frame else ("True", "Estimated", "Error")[column], fontsize=10)
    if is_array:
        places = np.ndindex(count, true.num_antennas, true.num_streams)
        for axes, place in zip(grid[:, 0], places, strict=False):
            axes.set_ylabel("Frame {}\nantenna {}, stream {}".format(*place), fontsize=9)
    figure.colorbar(image, ax=grid, label="Power (dB)")
    figure.supxlabel("Doppler (subcarrier spacings)", fontsize=10)
    figure.supylabel("Delay (samples)", fontsize=10)
    shown = "pairs of antennas" if is_array else "frames"
    figure.suptitle(f"Delay-Doppler maps of {len(truth)} {shown}, {point}")
    return figure


def reliability(logits: Tensor, bits: Tensor) -> Tensor:
    """For each bin of confidence: bits, the errors that the logits predict, and those made."""
    confidence = logits.abs().flatten().cpu().double()
    wrong = ((logits > 0) != bits.bool()).flatten().cpu().double()
    bins = torch.bucketize(confidence, torch.tensor(CONFIDENCE_EDGES[1:]).double())
    weights = (torch.ones_like(wrong), torch.sigmoid(-confidence), wrong)
    return torch.stack([bins.bincount(weight, len(CONFIDENCE_EDGES)) for weight in weights])


def reliability_figure(tables: Mapping[str, Tensor]) -> Figure:
    """``tables`` holds :func:`reliability` by point. Bins with under 5 errors are left out."""
    figure, axes = _chart(
        (5, 4.6), title="Reliability of the logits", xlim=(1e-6, 1), ylim=(1e-6, 1)
    )
    axes.loglog([1e-5, 0.6], [1e-5, 0.6], "k--", linewidth=1, label="Calibrated")
    for name, (count, predicted, made) in tables.items():
        if (enough := made >= 5).any():
            axes.plot((predicted / count)[enough], (made / count)[enough], "o-", label=name)
    axes.set(xlabel="Error probability that the logit states", ylabel="Measured error rate")
    axes.legend()
    return figure
