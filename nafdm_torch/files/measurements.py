"""What a lab measures on a radio: the signal at an amplifier, and an oscillator's phase noise."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import numeric
from nafdm_torch.files.points import COLUMNS, complex_vector, only_array
from nafdm_torch.files.profile_csv import GROUPED
from nafdm_torch.files.profile_header import words
from nafdm_torch.files.samples import RAW_TYPES, open_samples
from nafdm_torch.files.tables import read_table

MAX_TABLE_BYTES = 1 << 26
SIGNAL = "give each sample a row, under the header I,Q"
MASK = "give each point a row, under the header offset_hz,dbc_hz"
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def read_signal(name: str, given: Any, most: int) -> np.ndarray:
    """The first ``most`` complex samples of an array, a table, or a binary file."""
    if isinstance(given, str | os.PathLike):
        path = checks.path(name, given)
        name, given = str(path), _signal_in(path, most)
    signal = complex_vector(name, given, "sample")[:most]
    if not signal.imag.any():
        raise InputError(f"{name} holds real samples, but needs I and Q; {SIGNAL}")
    return signal


def _signal_in(path: Path, most: int) -> np.ndarray:
    raw = tuple(ending for _, endings in RAW_TYPES.values() for ending in endings)
    if path.name.lower().endswith(raw) or ".sigmf" in path.name.lower():
        file = open_samples(path)
        assert file is not None
        values = np.asarray(file.of_antennas(1)[:most])
        return values - np.iinfo(values.dtype).max / 2 if values.dtype.kind == "u" else values
    if (array := only_array(path, "samples")) is not None:
        return array
    table = read_table(path, "samples", SIGNAL, MAX_TABLE_BYTES)
    for cells in reversed([table.comment, *table.titles.values()]):
        said = [set(words(cell)) for cell in cells]
        real, imag = (
            [n for n, w in enumerate(said) if w & {*COLUMNS[k]}] for k in ("real", "imag")
        )
        if len(real) == len(imag) == 1 and real != imag:
            return table.values(len(cells), real + imag)
    values = table.values()
    if values.shape[1] == 1 or (min(values.shape) <= 2 and not table.titles):
        return values
    raise InputError(f"{path}: cannot tell which columns are I and Q; {SIGNAL}")


def read_mask(name: str, given: Any) -> list[list[float]]:
    """Pairs of an offset in hertz and a level in dBc/Hz, by rising offset."""
    if isinstance(given, str | os.PathLike):
        path = checks.path(name, given)
        name, given = str(path), _mask_in(path)
    try:
        pairs = np.array([list(pair) for pair in given])
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) < 2:
        raise InputError(
            f"{name} needs two or more pairs of an offset in Hz and a level in dBc/Hz, such as "
            "[[1e3,-80],[1e6,-120]], or a CSV file of them"
        )
    pairs = numeric(name, pairs, may_be_complex=False).astype(float)
    offsets, levels = pairs[pairs[:, 0].argsort()].T
    if offsets[0] <= 0 or not np.diff(offsets).all():
        raise InputError(f"{name}: the offsets, which come first, must be above 0 Hz and differ")
    # Close to the carrier, a free oscillator's level can be above 0.
    if levels[-1] >= 0:
        raise InputError(f"{name} ends at {levels[-1]:g} dBc/Hz; give levels such as -120")
    return np.stack([offsets, levels], 1).tolist()


def _mask_in(path: Path) -> np.ndarray:
    table = read_table(path, "phase noise", MASK)
    titles = [*table.titles.values()] or [table.comment] * (len(table.comment) > 1)
    columns, unit = [0, 1], 1.0
    for cells in titles[-1:]:
        said = [set(words(re.sub(r"(?i)([kmg]?hz)", r" \1", cell).lower())) for cell in cells]
        level = [n for n, w in enumerate(said) if w & {"dbc", "db"}]
        offset = [n for n, w in enumerate(said) if w & HERTZ.keys() and n not in level]
        if len(level) != 1 or len(offset) != 1:
            raise InputError(f"{path}: cannot read the units in {', '.join(cells)[:60]!r}; {MASK}")
        columns, unit = offset + level, max(HERTZ[word] for word in said[offset[0]] & HERTZ.keys())
    values = table.values(len(titles[-1]) if titles else 2, columns)
    for line, row in table.rows.items():
        if unit == 1 and GROUPED.fullmatch(cell := row[columns[0]]):
            raise InputError(
                f"{path}, line {line}: the offset {cell} could hold a thousands separator or a "
                "decimal mark; write it without either"
            )
    return values * [unit, 1]
