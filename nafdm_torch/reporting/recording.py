"""The picture of a recording: its bursts, its channel and its constellation."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nafdm_torch.reporting.style import COLOURS, literal, save, styled

# The frames whose paths are shown, and the range of their power in dB.
MOST_FRAMES, RANGE_DB = 500, 40
KINDS = {True: ("trusted", COLOURS[0]), False: ("not trusted", COLOURS[1])}


def draw_recording(
    path: Path,
    title: str,
    levels: np.ndarray,
    period: float,
    frames: Mapping[str, np.ndarray],
    symbols: np.ndarray,
    points: np.ndarray,
) -> None:
    """
    Args:
        levels: Samples, and the power there in dB, ``[2, points]``.
        period: The samples that a frame takes.
        frames: The output's variables, with a frame in each row.
        symbols: Some that are equalised, but not decided; and the alphabet's ``points``.
    """
    starts, trusted = frames["frame_start"][:, 0], frames["trusted"][:, 0] != 0
    with styled():
        figure = Figure(figsize=(9, 8), layout="constrained")
        axes = figure.subplot_mosaic("pp;ss;cq", height_ratios=(3, 2, 5))
        figure.suptitle(literal(title), wrap=True)
        _bursts(axes["p"], levels, starts, period, trusted)
        axes["s"].sharex(axes["p"])
        for kind, (_, colour) in KINDS.items():
            own = trusted == kind
            axes["s"].plot(starts[own] + period / 2, frames["frame_snr_db"][own], ".", color=colour)
        axes["s"].set(xlabel="Sample", ylabel="SNR (dB)")
        _paths(axes["c"], frames)
        axes["q"].plot(symbols.real, symbols.imag, ".", markersize=1.5, alpha=0.4, color=COLOURS[0])
        axes["q"].plot(points.real, points.imag, "k+", markersize=4)
        reach = (-1.5 * np.abs(points).max(), 1.5 * np.abs(points).max())
        axes["q"].set(xlim=reach, ylim=reach, aspect="equal", xlabel="I", ylabel="Q")
        axes["q"].set_title("Symbols, less the echoes of the others")
        save(figure, path.with_suffix(""), ["png"])


def _bursts(
    axes: Axes, levels: np.ndarray, starts: np.ndarray, period: float, trusted: np.ndarray
) -> None:
    # Digital silence would take all the height.
    axes.plot(levels[0], levels[1].clip(levels[1].max() - 80), color="0.2", linewidth=0.7)
    firsts = np.flatnonzero(np.r_[True, (np.diff(starts) > 1.05 * period) | np.diff(trusted)])
    for kind, (_, colour) in KINDS.items():
        runs = zip(firsts, [*firsts[1:] - 1, -1], strict=True)
        spans = [(starts[a], starts[b] + period - starts[a]) for a, b in runs if trusted[a] == kind]
        place = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=place, color=colour, alpha=0.25, linewidth=0)
    counts = {True: trusted.sum(), False: (~trusted).sum()}
    marks = [
        Patch(color=colour, alpha=0.25, label=f"{counts[kind]:,} {name}")
        for kind, (name, colour) in KINDS.items()
    ]
    axes.legend(handles=marks, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    axes.set(ylabel="Power (dB)", xlim=(0, levels[0, -1]))
    axes.set_title("Frames", loc="left")


def _paths(axes: Axes, frames: Mapping[str, np.ndarray]) -> None:
    some = slice(None, None, -(-len(frames["gains"]) // MOST_FRAMES))
    power, delays, dopplers = (frames[k][some].ravel() for k in ("gains", "delays", "dopplers"))
    power = np.square(np.abs(power))
    order = np.argsort(power)[np.count_nonzero(power == 0) :]
    level = 10 * np.log10(power[order] / power.max(initial=1e-300))
    dots = axes.scatter(delays[order], dopplers[order], 14, level, vmin=-RANGE_DB, vmax=0)
    axes.figure.colorbar(dots, ax=axes, label="Power (dB)")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    axes.set(xlabel="Delay (symbols)", ylabel="Doppler (bins)", title="Paths of each frame")
