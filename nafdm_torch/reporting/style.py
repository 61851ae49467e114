"""The look that all plots share, and saving them."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nafdm_torch.files.safe import write_atomically

# Okabe and Ito's colours, which readers with any colour vision tell apart; markers do it in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
MARKERS = "osD^P<X>h"
DETECTOR_NAMES = {
    "mmse": "MMSE",
    "id": "ID",
    "soft_id": "Soft ID",
    "unfolded_soft_id": "Unfolded soft ID",
    "unfolded_pic": "Unfolded PIC",
    "unfolded_ep": "Unfolded EP",
    "sphere": "ML (sphere decoder)",
}
AXIS_LABELS = {
    "snr_db": r"SNR, $E_s/N_0$ (dB)",
    "ebn0_db": r"$E_b/N_0$ (dB)",
    "alpha": r"Compression factor $\alpha$",
    "distance": "Distance between subcarriers, $|m_1 - m_2|$",
    "correlation": "$|C(m_1, m_2)|$",
    "num_subcarriers": "Subcarriers, $N$",
    "multiplications": "Complex multiplications",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "effective_se": "Effective SE (bit/s/Hz, nominal bandwidth)",
}


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def literal(text: object) -> str:
    """Text that Matplotlib shows as typed, not as mathematics."""
    return str(text).replace("$", r"\$")


def finish(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    axes.set(xlabel=AXIS_LABELS.get(x_label, x_label), ylabel=AXIS_LABELS.get(y_label, y_label))
    axes.set_title(literal(title), fontsize=10)
    axes.grid(True, which="major", alpha=0.35)
    axes.grid(True, which="minor", alpha=0.1)


def save(figure: Figure, path: Path, formats: Iterable[str] = ("png", "pdf")) -> None:
    """Write ``path`` with each of the endings."""
    for ending in formats:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=ending, dpi=130)
        write_atomically(path.with_name(f"{path.name}.{ending}"), buffer.getvalue())
