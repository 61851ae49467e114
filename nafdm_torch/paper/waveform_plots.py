"""Plots of what a waveform is, as opposed to how a detector fares on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from nafdm_torch.analysis import Emissions, emissions
from nafdm_torch.link import Link
from nafdm_torch.reporting.style import StyledFigure, finish, line_style, literal, styled

Rows = list[dict[str, Any]]
LOWEST_DENSITY_DB = -80


@styled()
def plot_matrices(matrices: Mapping[str, Tensor], title: str, quantity: str) -> tuple[Figure, Rows]:
    """Magnitudes on one square-root scale, which keeps the weak entries visible."""
    columns = min(3, len(matrices))
    lines = -(-len(matrices) // columns)
    figure = StyledFigure(figsize=(3.0 * columns + 1, 2.95 * lines + 0.5))
    rows: Rows = []
    for index, (label, matrix) in enumerate(matrices.items(), start=1):
        axes, magnitude = figure.add_subplot(lines, columns, index), matrix.abs().cpu().numpy()
        image = axes.imshow(magnitude, cmap="Blues", norm=PowerNorm(0.5, 0, 1))
        axes.set(xlabel="Column", ylabel="Row", title=literal(label))
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5]))
        rows += [
            {"label": label, "row": row, "column": column, "magnitude": float(value)}
            for (row, column), value in np.ndenumerate(magnitude)
        ]
    figure.colorbar(image, ax=figure.axes, label=quantity, shrink=0.8, ticks=[0, 0.05, 0.2, 0.5, 1])
    figure.suptitle(literal(title))
    return figure, rows


@styled()
def plot_spectra(
    links: Mapping[str, Link], title: str, count: int, generator: torch.Generator
) -> tuple[Figure, Rows]:
    """Power spectrum, and the distribution of the PAPR, over ``count`` random frames each."""
    sent = {label: emissions(link, count, generator) for label, link in links.items()}
    figure = StyledFigure(figsize=(10, 5.4))
    left, right = figure.subplots(1, 2)
    thresholds = np.arange(3, 13, 0.25)
    rows: Rows = []
    for index, (label, one) in enumerate(sent.items()):
        frequency, density = one.frequency.numpy(), one.density_db.numpy()
        exceeding = (one.papr_db.numpy()[:, None] > thresholds).mean(0)
        facts, style = {"label": label} | emission_facts(one), line_style(index)
        name = (
            f"{label}: {one.occupied_bandwidth:.2f}, {one.adjacent_leakage_db:.1f} dB, "
            f"{100 * one.evm:.1f} %, {facts['papr_99_db']:.1f} dB"
        )
        marks = index * len(frequency) // (8 * len(sent)), len(frequency) // 8 or 1
        left.plot(frequency, density, label=literal(name), markevery=marks, **style)
        shares = np.where(exceeding > 0, exceeding, np.nan)
        right.semilogy(thresholds, shares, markevery=(index, 7), **style)
        drawn = {"psd_db": (frequency, density), "papr_ccdf": (thresholds, exceeding)}
        rows += [
            facts | {"quantity": quantity, "x": float(x), "y": float(y)}
            for quantity, columns in drawn.items()
            for x, y in zip(*columns, strict=True)
        ]
    left.set_ylim(max(left.get_ylim()[0], LOWEST_DENSITY_DB), min(left.get_ylim()[1], 10))
    finish(left, "Frequency / sample rate", "Power density (dB)")
    finish(right, "PAPR before the amplifier (dB)", "Share of frames above")
    heading = (
        "Band with 99 % of the power, adjacent-channel leakage, EVM, PAPR that 1 % of frames exceed"
    )
    figure.legend(loc="outside lower center", ncols=2, title=literal(heading))
    figure.suptitle(literal(title))
    return figure, rows


def emission_facts(sent: Emissions) -> dict[str, Any]:
    return {
        "occupied_bandwidth": sent.occupied_bandwidth,
        "papr_99_db": sent.papr_db.quantile(0.99).item(),
        "adjacent_leakage_db": sent.adjacent_leakage_db,
        "leakage_db": sent.leakage_db,
        "evm_percent": 100 * sent.evm,
    }
