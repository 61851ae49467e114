"""The look that all plots share, legends that fit whatever their labels and font, and saving."""

import io
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from nafdm_torch.errors import InputError, suggest
from nafdm_torch.files.safe import write_atomically

STYLES = {"ieee": Path(__file__).with_name("ieee.mplstyle")}
# Each of these holds only where the user has left Matplotlib's own default.
LOOK: dict[Any, Any] = {
    "figure.figsize": [6.6, 4.4],
    "figure.titlesize": "medium",
    "axes.titlesize": "medium",
    "axes.grid": True,
    "grid.alpha": 0.35,
    "legend.fontsize": "small",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
}
DPI = 130
LEGEND_COLUMNS = 4
LEGEND_LINE_LENGTHS = (90, 70, 55, 45, 35, 25)
# Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
TRUETYPE: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}
TEX_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{GREEK SMALL LETTER ALPHA}": r"$\alpha$",
    "\N{GREEK SMALL LETTER KAPPA}": r"$\kappa$",
    "\N{GREEK SMALL LETTER NU}": r"$\nu$",
    "\N{GREEK SMALL LETTER SIGMA}": r"$\sigma$",
} | {sign: f"\\{sign}" for sign in "#$%&_{}"}
# Okabe and Ito's colours, which readers with any colour vision tell apart; markers do it in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
MARKERS = "osD^P<X>h"
DETECTOR_NAMES = {
    "mmse": "MMSE",
    "zero_forcing": "Zero forcing",
    "id": "ID",
    "soft_id": "Soft ID",
    "unfolded_soft_id": "Unfolded soft ID",
    "unfolded_pic": "Unfolded PIC",
    "unfolded_ep": "Unfolded EP",
    "unfolded_vamp": "Unfolded VAMP",
    "windowed_ep": "Windowed EP",
    "beam_search": "Beam search",
    "message_passing": "Message passing",
    "one_tap": "One tap",
    "mrc_dfe": "MRC-DFE",
    "oamp_net2": "OAMP-Net2",
    "detnet": "DetNet",
    "gepnet": "GEPNet",
    "amp_gnn": "AMP-GNN",
    "conv_net": "Convolutional network",
    "sphere": "ML (sphere decoder)",
    "ml": "ML",
    "compensator": "Compensator round EP",
}
UNTRAINED = "_untrained"
# Patterns at the end of a detector's name, and what a legend says for them.
NAME_ENDINGS = {
    r"_stream(\d+)": r"stream \2",
    UNTRAINED: "untrained",
    "_perfect": "true channel",
    "_pilot": "pilot alone",
    "_joint": "joint",
    "_none": "uncompensated",
    "_noise": "distortion as noise",
    "_classical": "classical canceller",
    "_learned": "learned compensator",
    "_passes1": "one pass",
    r"_passes(\d+)": r"\2 passes",
}
SNR_AXES, RATES = ("snr_db", "ebn0_db"), ("ber", "bler")
#: What can be plotted against the SNR.
MEASURES = (*RATES, "effective_se", "nmse", "bit_metric_rate", "goodput")
COSTS = ("seconds_per_frame", "multiplications")
AXIS_LABELS = {
    "snr_db": r"SNR, $E_s/N_0$ (dB)",
    "ebn0_db": r"$E_b/N_0$ (dB)",
    "alpha": r"Compression factor $\alpha$",
    "backoff_db": "Input back-off (dB)",
    "distance": "Distance between subcarriers, $|m_1 - m_2|$",
    "correlation": "$|C(m_1, m_2)|$",
    "num_subcarriers": "Subcarriers, $N$",
    "multiplications": "Real multiplications per frame",
    "seconds_per_frame": "Time per frame (s)",
    "layer": "Layer",
    "prior": "Information in the detector's prior (bits)",
    "extrinsic": "Extrinsic information of the detector (bits)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "nmse": "NMSE of the channel",
    "bit_metric_rate": "Bit-metric rate (bits a sample)",
    "goodput": "Goodput (bits a sample)",
    "effective_se": "Effective SE (bit/s/Hz, nominal band)",
}


class StyledFigure(Figure):
    """Keeps the settings that it was made under, for whenever the user shows or saves it."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{**options, "layout": "constrained"})
        kinds = ("font.", "mathtext.", "savefig.", "xtick.", "ytick.", "grid.")
        current = matplotlib.rcParams
        self.settings = {key: current[key] for key in current if key.startswith(kinds)}

    def draw(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(self.settings):
            super().draw(*arguments, **options)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(self.settings | TRUETYPE):
            super().savefig(*arguments, **options)


def set_by_user(key: Any) -> bool:
    return matplotlib.rcParams[key] != matplotlib.rcParamsDefault[key]


@contextmanager
def styled(style: str | None = None) -> Iterator[None]:
    """Our look under the user's rcParams, and ``style`` over both: ``"ieee"`` or Matplotlib's."""
    with matplotlib.rc_context():
        if style is not None:
            try:
                matplotlib.style.use(STYLES.get(style, style))
            except OSError:
                known = [*STYLES, *matplotlib.style.available]
                raise InputError(f"style={style} is unknown; {suggest(style, known)}") from None
        matplotlib.rcParams.update({k: value for k, value in LOOK.items() if not set_by_user(k)})
        yield


def line_style(index: int) -> dict[str, Any]:
    """The user's cycle of colours if there is one, else ours; and a marker."""
    cycle = list(matplotlib.rcParams["axes.prop_cycle"]) if set_by_user("axes.prop_cycle") else [{}]
    ours = {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}
    # Once the colours repeat, the dash helps the marker to tell two curves apart.
    ours |= {"linestyle": "-."} if index // len(COLOURS) % 2 else {}
    return ours | cycle[index % len(cycle)]


def distinct_colours(count: int) -> list[Any]:
    """The cycle of colours, or a gradient where that would repeat itself."""
    colours = [line_style(index)["color"] for index in range(count)]
    if len(set(map(to_hex, colours))) == count:
        return colours
    return [to_hex(matplotlib.colormaps["turbo"]((index + 0.5) / count)) for index in range(count)]


def detector_label(name: str, untrained: bool = False) -> str:
    name += UNTRAINED * (untrained and UNTRAINED not in name)
    for ending, words in NAME_ENDINGS.items():
        if found := re.fullmatch(f"(.+){ending}", name):
            return f"{detector_label(found[1])}, {found.expand(words)}"
    return DETECTOR_NAMES.get(name, name)


def class_label(path: str) -> str:
    """``Unfolded EP`` for ``nafdm_torch.UnfoldedEP``."""
    name = path.rpartition(".")[2]
    known = {key.replace("_", ""): label for key, label in DETECTOR_NAMES.items()}
    return known.get(name.lower(), name)


def tex_literal(text: object) -> str:
    return "".join(TEX_SIGNS.get(sign, sign) for sign in str(text))


def literal(text: object) -> str:
    """Text that Matplotlib shows as typed, not as mathematics."""
    return (
        tex_literal(text) if matplotlib.rcParams["text.usetex"] else str(text).replace("$", r"\$")
    )


def finish(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    axes.set(xlabel=AXIS_LABELS.get(x_label, x_label), ylabel=AXIS_LABELS.get(y_label, y_label))
    if title:
        axes.set_title(literal(title), wrap=True)
    axes.grid(True, which="major")
    axes.grid(True, which="minor", alpha=0.3 * (matplotlib.rcParams["grid.alpha"] or 1))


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
    layouts = [(columns, 1000) for columns in range(min(LEGEND_COLUMNS, len(lines)), 0, -1)]
    layouts += [(1, length) for length in LEGEND_LINE_LENGTHS]
    for columns, length in layouts:
        legend = add_legend(owner, lines, length, ncols=columns, **options)
        extent, dpi = legend.get_window_extent(), legend.figure.dpi
        if extent.width / dpi <= width or (columns, length) == layouts[-1]:
            break
        legend.remove()
    return extent.height / dpi


def save(figure: Figure, path: Path, formats: Iterable[str] = ("png", "pdf")) -> None:
    """Write ``path`` with each of the endings."""
    chosen = getattr(figure, "settings", matplotlib.rcParams)["savefig.dpi"]
    dpi = DPI if chosen == "figure" and not set_by_user("figure.dpi") else chosen
    for ending in formats:
        buffer = io.BytesIO()
        with matplotlib.rc_context(TRUETYPE):
            figure.savefig(buffer, format=ending, dpi=dpi)
        write_atomically(path.with_name(f"{path.name}.{ending}"), buffer.getvalue())
