"""Writing tables that spreadsheets and pandas both read as they were meant."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nafdm_torch.files.safe import write_atomically

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Text is quoted, and gets a leading apostrophe where a spreadsheet would run it."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerow(columns)
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_inert(row.get(column, "")) for column in columns] for row in rows)
    write_atomically(path, buffer.getvalue())


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell
