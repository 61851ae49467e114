"""A power-delay profile from a CSV file."""

import csv
import math
import re
from pathlib import Path

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.text import read_text

NANOSECONDS = {"ns": 1.0, "us": 1e3, "µs": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Not #N/A or #DIV/0!, which stand for a number that is missing.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)")
LAYOUT = "it needs the columns delay_ns and power_db"

Row = tuple[int, list[str]]


def read_profile(path: Path) -> tuple[list[float], list[float]]:
    """Delays in ns and powers in dB.

    The header names the columns and their units; title rows above it are skipped. Without a
    header, the file must hold just two columns: ns, then dB.
    """
    lines = read_text(path, "delay profile", fallback="cp1252").split("\n")
    for delimiter in (";", "\t", ",", "|", " "):
        rows = _split(lines, delimiter, path)
        for position, (_, cells) in enumerate(rows):
            if (columns := _header(cells)) is not None:
                return _convert(path, rows[position + 1 :], cells, *columns)
            if len(cells) > 1 and all(NUMBER.fullmatch(cell) for cell in cells):
                # A header without units is no title: its columns may well be in other ones.
                above = rows[position - 1][1] if position else []
                named = len(above) > 1 and (delimiter != " " or "delay" in _words(above[0]))
                if len(cells) != 2 or named:
                    raise InputError(f"{path}: cannot tell which column is which; {LAYOUT}")
                return _convert(path, rows[position:], ["delay_ns", "power_db"], 0, 1)
    raise InputError(f"{path} holds no delay profile; {LAYOUT}")


def _split(lines: list[str], delimiter: str, path: Path) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, start=1):
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        cells = [cell.strip() for cell in fields]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (COMMENT.match(cells[0]) and _header(cells) is None):
            rows.append((number, cells))
    return rows


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", cell).lower())


def _header(cells: list[str]) -> tuple[int, int] | None:
    """The delay and power columns, if this row names both, each with a unit."""
    words = [set(_words(cell)) for cell in cells]
    delay = [
        i for i, w in enumerate(words) if w & {"delay", "delays", "tau"} and w & {*NANOSECONDS}
    ]
    power = [i for i, w in enumerate(words) if w & {"db", "linear"}]
    return (delay[0], power[0]) if len(delay) == len(power) == 1 and delay != power else None


def _convert(
    path: Path, rows: list[Row], header: list[str], delay_column: int, power_column: int
) -> tuple[list[float], list[float]]:
    checks.whole_number(f"{path}: number of paths", len(rows), 1, checks.MAX_PATHS)
    unit = next(NANOSECONDS[w] for w in reversed(_words(header[delay_column])) if w in NANOSECONDS)
    linear = "linear" in _words(header[power_column])
    delays, powers = [], []
    for line, cells in rows:
        where = f"{path}, line {line}"
        if not max(delay_column, power_column) < len(cells) <= len(header):
            raise InputError(
                f"{where}: {len(cells)} values under {len(header)} columns; fill every cell, "
                "and separate the columns by semicolons if the numbers have decimal commas"
            )
        if unit == 1 and GROUPED.fullmatch(cells[delay_column]):
            raise InputError(
                f"{where}: the delay {cells[delay_column]} could hold a thousands separator or a "
                "decimal mark; write it without the separator, or with a fourth decimal"
            )
        delay, power = (_number(where, cells[column]) for column in (delay_column, power_column))
        if delay < 0 or (linear and power <= 0):
            raise InputError(f"{where}: a delay must be 0 or more, and a linear power above 0")
        delays.append(round(delay * unit, 9))
        powers.append(10 * math.log10(power) if linear else power)
    return delays, powers


def _number(where: str, cell: str) -> float:
    if not NUMBER.fullmatch(cell) or not math.isfinite(number := float(cell.replace(",", "."))):
        raise InputError(f"{where}: {cell!r} is not a plain number")
    return number
