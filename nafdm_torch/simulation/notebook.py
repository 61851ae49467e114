"""Results as a notebook shows them."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from nafdm_torch.simulation.crossing import ENDS, without_floor


def rate_table(rows: Sequence[Mapping[str, Any]], rate: str, title: str) -> str:
    """HTML, with a line for each SNR and a column for each detector."""
    names = list(dict.fromkeys(row["detector"] for row in rows))
    cells = {(row["snr_db"], row["detector"]): _cell(row, rate) for row in rows}
    lines = [
        _line("td", [f"{snr:g}", f"{ebn0:.2f}", *(cells.get((snr, name), "") for name in names)])
        for snr, ebn0 in sorted({(row["snr_db"], row["ebn0_db"]) for row in rows})
    ]
    caption = escape(f"{rate.upper()} with 95 % intervals: {title}")
    head = _line("th", ["SNR dB", "Eb/N0 dB", *names])
    body = f"<thead>{head}</thead><tbody>{''.join(lines)}</tbody>"
    return f"<table><caption>{caption}</caption>{body}</table>"


def _cell(row: Mapping[str, Any], rate: str) -> str:
    if frames := row.get("frames_to_settle"):
        doubt = f" if there is no floor; {frames:.0e} plain frames would settle it"
        return _cell(without_floor(row) | {"frames_to_settle": 0}, rate) + doubt
    value, low, high = (row[rate + end] for end in ENDS)
    return f"{value:.2e} ({low:.1e} to {high:.1e})" if value else f"< {high:.1e}"


def _line(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
