"""The closing tables of an evaluation."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from nafdm_torch.simulation import Results

REFERENCE = "soft_id"
MARK = "*"
UNITS = {"snr_db": "SNR", "ebn0_db": "Eb/N0"}

Row = dict[str, Any]


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |\n" for line in lines)

    def __rich__(self) -> RichTable:
        table = RichTable(title=Text(self.title), title_justify="left", box=box.SIMPLE_HEAD)
        for heading in self.header:
            table.add_column(Text(heading), overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        return table


def short(number: float, decimals: int = 2) -> str:
    """``1e-4`` for 0.0001."""
    mantissa, exponent = f"{number:.{decimals}e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def closing_tables(results: Results, targets: Sequence[float], axis: str) -> list[Table]:
    curves = {name: rows for name in results.detectors if (rows := results.curve(name))}
    unit, tables = UNITS[axis], []
    for rate in ("ber", "bler") if results.summary["coded"] else ("ber",):
        title = f"{rate.upper()}: {results.summary['title']}"
        tables.append(_by_point(title, curves, axis, partial(_rate_text, rate=rate)))
    if results.num_streams > 1:
        tables.append(_stream_table(curves, results.num_streams, axis))
    if estimated := {name: rows for name, rows in curves.items() if "nmse" in rows[0]}:
        title = "NMSE of the channel, dB (with known data)"
        tables.append(_by_point(title, estimated, axis, _nmse_text))
    for target in targets:
        needed = {name: results.crossing(name, target, axis, floor=False) for name in curves}
        header = ["Detector", f"{unit} dB (95 %)"]
        lines = [
            [name, estimate.text() + MARK * bool(frames_to_settle(curves[name], target))]
            for name, estimate in needed.items()
        ]
        if REFERENCE in needed:
            header.append("Gain over soft ID, dB")
            for line, (name, estimate) in zip(lines, needed.items(), strict=True):
                gain = needed[REFERENCE].minus(estimate)
                line.append("" if name == REFERENCE else gain.text(interval=False))
        tables.append(Table(f"{unit} at BER {short(target)}", header, lines))
    if results.is_weighted or "diversity_order" in results.theory:
        lines = [[name, results.slope(name).text(".2f")] for name in curves]
        header = ["Detector", "Decades in 10 dB (95 %)"]
        tables.append(Table("Slope of the BER over its last 10 dB", header, lines))
    return tables


def frames_to_settle(curve: Sequence[Row], target: float, rate: str = "ber") -> int:
    """Those of the first point at or under ``target``, on which a crossing rests."""
    return next((row.get("frames_to_settle", 0) for row in curve if row[rate] <= target), 0)


def _by_point(
    title: str, curves: dict[str, list[Row]], axis: str, text: Callable[[Row], str]
) -> Table:
    """A line for each point, and a column for each detector."""
    cells = {(name, row[axis]): text(row) for name, rows in curves.items() for row in rows}
    points = sorted({point for _, point in cells})
    lines = [[f"{at:g}", *(cells.get((name, at), "") for name in curves)] for at in points]
    return Table(title, [f"{UNITS[axis]} dB", *curves], lines)


def _stream_table(curves: dict[str, list[Row]], count: int, axis: str) -> Table:
    """The streams go down, so that it stays narrow however many there are."""
    tables = [
        _by_point("", curves, axis, partial(_rate_text, rate=f"stream{number}_ber"))
        for number in range(count)
    ]
    lines = [[str(number), *line] for number, table in enumerate(tables) for line in table.rows]
    return Table("BER of each stream", ["Stream", *tables[0].header], lines)


def _rate_text(row: Row, rate: str) -> str:
    if not row[rate]:
        return f"<{row[f'{rate}_high']:.1e}"
    frames = row.get("frames_to_settle")
    return f"{row[rate]:.2e}" + (f"{MARK} ({short(frames, 0)})" if frames else "")


def _nmse_text(row: Row) -> str:
    own, *bound = (10 * math.log10(row[k]) for k in ("nmse", "nmse_known_data") if k in row)
    return f"{own:.1f}" + "".join(f" ({value:.1f})" for value in bound)


def notes(results: Results) -> list[str]:
    """What a reader of the tables must know."""
    lines = [
        f"True spectral efficiency {results.true_se:.3f} payload bits a sample. Nominal spectral "
        f"efficiency {results.summary['nominal_se']:.3f} bit/s/Hz: it credits a bandwidth of "
        "alpha, but a sampled chirp fills the whole band."
    ]
    if reason := results.summary.get("counted_plainly"):
        lines.append(f"The frames are plain, and not weighted: {reason}.")
    if any(row.get("frames_to_settle") for row in results.rows()):
        lines.append(
            f"A value with {MARK} holds only if there is no error floor, which weighted fades can "
            "miss. In brackets are the plain frames that would settle it."
        )
    if (order := results.theory.get("diversity_order")) is not None:
        lines.append(f"The least rank of an error pattern gives ML the diversity order {order}.")
    for name in filter(results.is_untrained, results.detectors):
        lines.append(f"{name} is untrained: it had no weights for this link.")
    for row in results.rows():
        if row["budget_hits"]:
            lines.append(
                f"{row['detector']} cut its search short on {row['budget_hits']} of "
                f"{row['frames'] * results.summary['frames_per_block']} frames at SNR "
                f"{row['snr_db']:g} dB; those may not be maximum-likelihood decisions."
            )
    return lines


def _console() -> Console:
    console = Console()
    if not console.is_terminal:
        console.width = 200
    return console


def print_table(table: Table) -> None:
    _console().print(table)


def print_tables(results: Results, targets: Sequence[float], axis: str) -> None:
    for table in closing_tables(results, targets, axis):
        print_table(table)
    _console().print("\n".join(notes(results)), markup=False, highlight=False)
