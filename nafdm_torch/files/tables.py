"""Tables of numbers in text, as people, spreadsheets, NumPy and MATLAB write them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.text import read_text

# Not #N/A or #DIV/0!, which stand for a number that is missing.
COMMENT = re.compile(r"%|#(?![A-Z/0]{3,}[!?]?([,;|\t]|$))")


class Table(NamedTuple):
    """The cells of a file. ``rows`` has them by the number of their line.

    Attributes:
        titles: The rows above the first number. The last one is the header.
        comment: That just above the first row, where NumPy writes its header.
    """

    path: Path
    titles: dict[int, list[str]]
    comment: list[str]
    rows: dict[int, list[str]]

    def values(self, width: int | None = None, columns: Sequence[int] = ()) -> np.ndarray:
        """``[rows, width]``, or only these ``columns``; real unless a cell is complex."""
        width, values = width or len(next(iter(self.rows.values()), "?")), []
        columns = columns or range(width)
        for line, row in self.rows.items():
            where, cells = f"{self.path}, line {line}", [row[n] for n in columns if n < len(row)]
            values.append(found := [number(cell) for cell in cells])
            if None in found:
                raise InputError(f"{where}: {cells[found.index(None)]!r} is no number")
            if not max(columns) < len(row) <= width:
                raise InputError(f"{where}: it has {len(row)} values, where others have {width}")
        table = np.array(values, complex).reshape(-1, len(columns))
        return table if table.imag.any() else table.real


def read_table(path: Path, what: str, layout: str, limit: int = checks.MAX_TEXT_BYTES) -> Table:
    """``what`` names the file in an error, and ``layout`` says how it should look."""
    text = read_text(path, f"file of {what}", "cp1252", limit)
    # MATLAB prints 1 + 2i.
    text = re.sub(r"(?<=[\d.]) +([+-]) +(?=[\d.]+([eE][+-]?\d+)?[ij]\b)", r"\1", text)
    numbered = enumerate(text.split("\n"), 1)
    lines = {n: line.strip(" ") for n, line in numbered if line.strip(" ,;\t")}
    lines = {n: line for n, line in lines.items() if not line.startswith("sep=")}
    body = {n: line for n, line in lines.items() if not COMMENT.match(line)}
    if not body:
        raise InputError(f"{path} holds no {what}; {layout}")
    # A title may have any mark in it.
    numbers = "".join(line for line in body.values() if not re.search("[A-Za-z]{2}", line))
    delimiter = next((mark for mark in ";\t,|" if mark in (numbers or text)), " ")

    def cells(line: str) -> list[str]:
        try:
            found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path} is no table ({error}); {layout}") from None
        return [cell.strip() for cell in found[: len(found) - (not found[-1].strip())]]

    rows, titles = {n: cells(line) for n, line in body.items()}, {}
    above = lines.get(min(rows) - 1, "").lstrip("#% ")
    for line, row in list(rows.items()):
        # pandas leaves the name of its index empty, and may number the other columns.
        if row not in (["", "0"], ["", "0", "1"]) and any(number(c) is not None for c in row):
            break
        titles[line] = rows.pop(line)
    return Table(path, titles, cells(above) if above else [], rows)


def number(cell: str) -> complex | None:
    """A comma that is left in a cell is a decimal one. (0.5) may be a spreadsheet's -0.5."""
    if cell.startswith("(") and not cell.endswith(("i)", "j)")):
        return None
    try:
        return complex(re.sub(r"(?<=[\d.])i\b", "j", cell.replace(",", ".").replace("+-", "-")))
    except ValueError:
        return None
