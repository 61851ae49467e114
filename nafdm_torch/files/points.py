"""The points of an alphabet, from an array or a file. What cannot be known is refused."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import (
    NPY_START,
    OCTAVE_STARTS,
    format_for,
    format_of,
    numeric,
    read_arrays,
    read_npy,
    write_arrays,
)
from nafdm_torch.files.safe import check_readable, replacing, write_atomically
from nafdm_torch.files.tables import read_table

MAX_POINTS = 4096
# Of the points' rms. Single precision cannot tell closer ones apart.
SAME_POINT = 1e-7
#: The names that a header may give each column. pandas leaves that of its index empty.
COLUMNS = {
    "real": ("real", "re", "i", "x", "inphase"),
    "imag": ("imag", "imaginary", "im", "q", "y", "quadrature"),
    "point": ("point", "points", "symbol", "symbols", "value", "complex", "iq", "constellation"),
    "label": ("label", "index", ""),
    "bits": ("bits",),
}
LAYOUT = "give each point a row, under the header real,imag"


def complex_vector(name: str, given: Any, each: str) -> np.ndarray:
    """In complex128, from a vector or from pairs of real numbers. ``each`` names one of them."""
    try:
        array = np.asarray(
            given.detach().cpu().resolve_conj().numpy() if hasattr(given, "is_cpu") else given
        )
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{name} must be numbers, one for each {each}") from None
    array = numeric(name, array, may_be_complex=True).squeeze()
    if array.ndim == 2 and 2 in array.shape and not np.iscomplexobj(array):
        array = (array if array.shape[1] == 2 else array.T) @ np.array([1, 1j])
    if array.ndim > 1:
        raise InputError(
            f"{name} has shape {list(array.shape)}, but must be complex [M], or real [M, 2]"
        )
    return array.astype(np.complex128).flatten()


def checked_points(name: str, given: Any) -> np.ndarray:
    """Distinct points ``[2^m]``."""
    count = len(points := complex_vector(name, given, "point"))
    if count & (count - 1) or not 2 <= count <= MAX_POINTS:
        raise InputError(
            f"{name} holds {count} point{'s' * (count != 1)}, but needs a power of 2, from 2 to "
            f"{MAX_POINTS}"
        )
    points = points / max(np.abs(points).max(), 1e-300)
    least = SAME_POINT * np.sqrt(np.mean(np.abs(points) ** 2))
    for first, point in enumerate(points[:-1]):
        if len(same := np.flatnonzero(np.abs(points[first + 1 :] - point) <= least)):
            raise InputError(
                f"{name} has a repeated point: numbers {first} and {first + 1 + same[0]} (from 0) "
                "are the same, so no receiver could tell their bits apart"
            )
    return points


def read_points(path: Path) -> np.ndarray:
    """By the file's content: .npy, .mat or .npz, or else a table in text."""
    array = only_array(path, "points")
    return checked_points(str(path), _from_table(path) if array is None else array)


def only_array(path: Path, name: str) -> np.ndarray | None:
    """That of a .npy, .mat or .npz file, or the one called ``name``; None for any other file."""
    check_readable(path, f"file of {name}", 2**30)
    with open(path, "rb") as file:
        start = file.read(128)
    if start.startswith(NPY_START):
        return read_npy(path)
    binary = format_of(start) or start.startswith(OCTAVE_STARTS)
    if not (binary or path.suffix.lower() in (".mat", ".npz")):
        return None
    arrays, names, _ = read_arrays(path, [name])
    if not arrays and len(names) != 1:
        held = ", ".join(names) or "nothing"
        raise InputError(f"{path} holds {held}; save the {name} alone, or name them {name}")
    (array,) = (arrays or read_arrays(path, names)[0]).values()
    return array


def write_points(path: Path, points: np.ndarray) -> None:
    if (ending := path.suffix.lower()) == ".csv":
        rows = (f"{point.real!r},{point.imag!r}\n" for point in points.tolist())
        write_atomically(path, "real,imag\n" + "".join(rows))
    elif ending == ".npy":
        with replacing(path) as file:
            np.save(file, points)
    elif ending in (".mat", ".npz"):
        write_arrays(path, {"points": points}, format_for(path))
    else:
        raise InputError(f"{path} must end in .csv, .mat, .npz or .npy")


def _from_table(path: Path) -> np.ndarray:
    table = read_table(path, "points", LAYOUT)
    header = _header(table.comment) if table.comment else None
    for line, cells in list(table.titles.items())[-1:]:
        if (header := _header(cells)) is None:
            raise InputError(
                f"{path}, line {line}: {','.join(cells)[:60]!r} is neither a point nor a header "
                f"that names just real and imag, and perhaps label or bits; {LAYOUT}"
            )
    values = table.values(len(header) if header else None)
    if header is not None:
        return _by_columns(path, header, values, list(table.rows.values()))
    if min(values.shape) > 2 or (min(values.shape) == 2 and np.iscomplexobj(values)):
        width = values.shape[1]
        raise InputError(f"{path} has {width} columns and no header that names them; {LAYOUT}")
    return values


def _header(cells: list[str]) -> list[str] | None:
    """The meaning of each column; None unless they give one point, and one label at the most."""
    words = [re.sub(r"[\W_]|part", "", cell.lower()) for cell in cells]
    # pandas numbers the columns that have no name.
    words = {("", "0"): ["", "point"], ("", "0", "1"): ["", "real", "imag"]}.get((*words,), words)
    found = [next((key for key, names in COLUMNS.items() if word in names), "?") for word in words]
    own = sorted(key for key in found if key not in ("label", "bits"))
    return found if own in (["imag", "real"], ["point"]) else None


def _by_columns(
    path: Path, header: list[str], table: np.ndarray, rows: list[list[str]]
) -> np.ndarray:
    """In the order of the bits, or else of the last column of labels, which may count from 1."""
    columns = dict(zip(header, table.T, strict=True))
    points = columns.get("point", columns.get("real", 0) + 1j * columns.get("imag", 0))
    if "bits" in columns:
        texts = [row[header.index("bits")] for row in rows]
        labels = np.array([int(text, 2) if re.fullmatch("[01]+", text) else -1 for text in texts])
    else:
        labels = columns.get("label", np.arange(len(points))).real
        labels = labels - (labels.min(initial=1) == 1)
    if sorted(labels) != list(range(len(points))):
        column = "bits" if "bits" in columns else "label"
        raise InputError(f"{path}: the column {column} must hold each label once")
    return points[labels.argsort()]
