"""A power-delay profile from a CSV file. What cannot be known is asked for, never guessed."""

import csv
import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from nafdm_torch import checks
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.files.profile_header import (
    AMPLITUDE,
    DECIBELS,
    GAIN,
    POWER,
    Header,
    parse_header,
    speaks_of_columns,
    words,
)
from nafdm_torch.files.text import read_text

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Not #N/A or #DIV/0!, which stand for a number that is missing.
COMMENT = re.compile(r"""\s*"?(%|//|#(?![A-Z/0]+[!?]?([,;|\s]|$)|#+[,;|\t]))""")
DASH = re.compile(r"[(\[{]?\s*[-\u2013\u2014]+\s*[)\]}]?")
NO_K_FACTOR = ("", "-", "-inf", "n/a", "na", "nan", "rayleigh")
LAYOUT = "it needs a header with units, such as the columns delay_ns and power_db"
BARE = Header(("delay_ns", "power_db"), 0, 1.0, 1, True, "unknown")
# Without a header, a profile that ends before this many ns is more likely in us, or in samples.
SHORTEST_BARE_PROFILE = 30
# From a hundredth of a nanosecond to the seconds of an underwater channel.
POSSIBLE_PROFILE_NS = (1e-2, 1e10)

Row = tuple[int, list[str]]


class DelayProfile(NamedTuple):
    """For each path. A K-factor is a ratio of powers, and 0 for Rayleigh fading."""

    delays_ns: list[float]
    powers_db: list[float]
    k_factors: list[float]


def read_profile(path: Path) -> tuple[list[float], list[float]]:
    """Delays in ns and powers in dB."""
    return read_delay_profile(path)[:2]


def read_delay_profile(path: Path) -> DelayProfile:
    """The header names the columns and their units; title rows above it are skipped.

    Without a header, the file must hold just two columns: ns, then dB.
    """
    lines = read_text(path, "delay profile", fallback="cp1252").split("\n")
    for delimiter in (";", "\t", ",", "|", " "):
        above: list[Row] = []
        for number, line in enumerate(lines, start=1):
            cells = _cells(path, number, line, delimiter)
            header = _header(cells, above[-1][1] if above else [], delimiter)
            if header is not None and not _has_header_below(path, lines, number, delimiter):
                return _convert(path, _body(path, lines, number, delimiter), header)
            if not COMMENT.match(line) and len(cells) > 1 and all(map(NUMBER.fullmatch, cells)):
                _check_bare(path, lines, above, len(cells))
                return _convert(path, _body(path, lines, number - 1, delimiter), BARE)
            above += [(number, cells)] if cells else []
    raise InputError(f"{path} holds no delay profile; {LAYOUT}")


def _cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    """Those of a comment too, without its mark."""
    line = re.sub(r"^\s*(#|%|//)+(?!\s*[,;|\t])", "", line) if COMMENT.match(line) else line
    try:
        fields = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    cells = [cell.strip() for cell in fields]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(cells: list[str], before: list[str], delimiter: str) -> Header | None:
    """The units may stand in a row of their own, under the names."""
    if delimiter == " " and re.search(r"[)\]}>]", text := " ".join(cells)):
        cells = re.split(r"(?<=[)\]}>]) ", text)
    if before and len(cells) <= len(before) and all(len(cell) <= 9 for cell in cells):
        units = cells + [""] * (len(before) - len(cells))
        # A dash stands under a plain number, such as a tap's or a linear power.
        linear = [bool(set(words(name)) & (POWER | AMPLITUDE | GAIN)) for name in before]
        if not any(set(words(cell)) & DECIBELS for cell in (*before, *cells)):
            units = [
                "linear" if own and DASH.fullmatch(u) else u
                for own, u in zip(linear, units, strict=True)
            ]
        if joined := parse_header(
            [f"{name} {unit}" for name, unit in zip(before, units, strict=True)]
        ):
            return joined
    return parse_header(cells)


def _has_header_below(path: Path, lines: list[str], start: int, delimiter: str) -> bool:
    """A title or a comment can read like a header. The one nearest to the numbers counts."""
    for number, line in enumerate(lines[start:], start=start + 1):
        cells = _cells(path, number, line, delimiter)
        if any(map(NUMBER.fullmatch, cells)) and not COMMENT.match(line):
            return False
        if _header(cells, [], delimiter) is not None:
            return True
    return False


def _body(path: Path, lines: list[str], start: int, delimiter: str) -> list[Row]:
    numbered = enumerate(lines[start:], start=start + 1)
    rows = [
        (n, _cells(path, n, line, delimiter)) for n, line in numbered if not COMMENT.match(line)
    ]
    return [(number, cells) for number, cells in rows if cells]


def _check_bare(path: Path, lines: list[str], above: list[Row], columns: int) -> None:
    """Numbers without a header that is understood may only stand under a title."""
    for number, cells in above:
        line, last = lines[number - 1], number == above[-1][0]
        broken_row = NUMBER.fullmatch(cells[0]) and not COMMENT.match(line)
        if broken_row or speaks_of_columns(line) or (last and len(cells) == columns):
            raise InputError(f"{path}, line {number}: cannot read {line.strip()!r}; {LAYOUT}")
    if columns != 2:
        raise InputError(f"{path}: cannot tell which column is which; {LAYOUT}")


def _convert(path: Path, rows: list[Row], header: Header) -> DelayProfile:
    if rows and all(map(DASH.fullmatch, rows[0][1])):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path} has a header but no rows; add one for each path under it")
    checks.whole_number(f"{path}: number of paths", len(rows), 1, checks.MAX_PATHS)
    delays, values, factors = [], [], []
    for line, cells in rows:
        where = f"{path}, line {line}"
        if not max(header.delay, header.power) < len(cells) <= len(header.cells):
            raise InputError(
                f"{where}: {len(cells)} values under {len(header.cells)} columns; fill every cell, "
                "and separate the columns by semicolons if the numbers have decimal commas"
            )
        if header.nanoseconds <= 1 and GROUPED.fullmatch(cells[header.delay]):
            raise InputError(
                f"{where}: the delay {cells[header.delay]} could hold a thousands separator or a "
                "decimal mark; write it without the separator, or with a fourth decimal"
            )
        delay, value = (_number(where, cells[column]) for column in (header.delay, header.power))
        if delay < 0 or (not header.decibels and value <= 0):
            raise InputError(f"{where}: a delay must be 0 or more, and a linear power above 0")
        delays.append(delay * header.nanoseconds)
        values.append(value)
        factors.append(_k_factor(where, cells, header))
    _check_delays(path, max(delays), header)
    powers = _powers_db(path, values, header)
    if header.others:
        message = f"{path}: only delay, power and K-factor are read, not {', '.join(header.others)}"
        warnings.warn(message, SettingWarning, stacklevel=2)
    return DelayProfile([round(delay, 9) for delay in delays], powers, factors)


def _check_delays(path: Path, longest: float, header: Header) -> None:
    if header is BARE and 0 < longest < SHORTEST_BARE_PROFILE:
        raise InputError(
            f"{path}: its delays end at {longest:g}, so they are hardly in ns; give their unit "
            "in a header, such as delay_s,power_db or delay_us,power_db"
        )
    if longest and not POSSIBLE_PROFILE_NS[0] <= longest <= POSSIBLE_PROFILE_NS[1]:
        raise InputError(
            f"{path}: its delays end at {longest:g} ns, which cannot be right; check the unit in "
            f"{header.cells[header.delay]!r}"
        )


def _powers_db(path: Path, values: list[float], header: Header) -> list[float]:
    name, several = header.cells[header.power], len(set(values)) > 1
    if header.quantity == "unknown" and several and (min(values) >= 0 or not header.decibels):
        column = "the second column" if header is BARE else repr(name)
        raise InputError(
            f"{path}: {column} could be a power, an amplitude or a loss; name it in a header as "
            "power_db, loss_db, power_linear or amplitude_linear"
        )
    if header.quantity == "loss" and several and (max(values) <= 0 or not header.decibels):
        raise InputError(
            f"{path}: {name!r} could be losses or gains; give losses as positive dB, or call the "
            "column power_db"
        )
    if not header.decibels:
        return [(20 if header.quantity == "amplitude" else 10) * math.log10(v) for v in values]
    return [0.0 - value for value in values] if header.quantity == "loss" else values


def _k_factor(where: str, cells: list[str], header: Header) -> float:
    column = header.k_factor
    if column is None or column >= len(cells) or cells[column].lower() in NO_K_FACTOR:
        return 0.0
    value = _number(where, cells[column])
    if header.k_in_decibels:
        return 10 ** (checks.real_number(f"{where}: K", value, -300, 300) / 10)
    if value < 0:
        raise InputError(f"{where}: a K-factor is a ratio of powers; if it is in dB, call it k_db")
    return value


def _number(where: str, cell: str) -> float:
    if not NUMBER.fullmatch(cell) or not math.isfinite(number := float(cell.replace(",", "."))):
        raise InputError(f"{where}: {cell!r} is not a plain number")
    return number
