"""Named arrays in NumPy's .npz, and in MATLAB's .mat of version 5 or 7.3."""

import io
import math
import mmap
import sys
import zipfile
from collections.abc import Collection, Mapping
from enum import Enum
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.safe import check_readable, check_size, replacing

# Version 7.3 is HDF5 behind a header of 512 bytes, with the axes of every array reversed.
MAT_73_HEADER = b"MATLAB 7.3 MAT-file, written by nafdm-torch".ljust(116) + bytes(8) + b"\x00\x02IM"
MATLAB_CLASSES = {"float32": "single", "float64": "double"}
PLAIN_CLASSES = {"single", "double", "logical", "char"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# Its text format, its binary one, and either of them zipped.
OCTAVE_STARTS = (b"# Created by Octave", b"# name: ", b"Octave-1-", b"\x1f\x8b")
NPY_START = b"\x93NUMPY"
# Counted as complex doubles, which is how they are detected.
BYTES_PER_VALUE = 16
MAT_5_BYTES = 2**31


class Format(Enum):
    NPZ = "npz"
    MAT_5 = "5"
    MAT_73 = "7.3"


def format_for(path: Path, mat_version: str = "5") -> Format:
    if path.suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"{path} must end in .mat or .npz")
    return Format.NPZ if path.suffix.lower() == ".npz" else Format(mat_version)


def format_of(start: bytes) -> Format | None:
    """From a file's first 128 bytes. MATLAB's version 4 has no mark, and gives None."""
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Format.NPZ
    if start[124:128] == MAT_73_HEADER[124:] or start.startswith(b"\x89HDF"):
        return Format.MAT_73
    marked = start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or start.startswith(b"MATLAB")
    return Format.MAT_5 if marked else None


def read_arrays(
    path: Path, wanted: Collection[str], lenient: Collection[str] = ()
) -> tuple[dict[str, np.ndarray], list[str], Format]:
    """The wanted variables that the file has, the names of all, and the format by its content.

    No other variable is unpacked, sizes are checked first, and nothing is unpickled. A wanted
    variable that is no plain array is refused, or left out if it is ``lenient``.
    """
    check_readable(path, "input file", sys.maxsize)
    with open(path, "rb") as file:
        start = file.read(128)
    if start.startswith(OCTAVE_STARTS):
        raise _octave_error(path)
    if start.startswith(NPY_START):
        raise InputError(
            f"{path} is a .npy file, whose one array has no name; save named ones with numpy.savez"
        )
    kind = format_of(start) or Format.MAT_5
    reader = {Format.NPZ: _read_npz, Format.MAT_5: _read_mat_5, Format.MAT_73: _read_mat_73}[kind]
    try:
        arrays, names = reader(path, wanted)
    except (InputError, MemoryError, BlockingIOError):  # The last is another program's lock.
        raise
    except Exception as error:  # Each library has its own types for a damaged file.
        if format_of(start) is None:
            what = "no .mat or .npz file" if start else "empty"
            raise InputError(f"{path} is {what}; save the variables as .mat or .npz") from error
        raise InputError(f"{path} is truncated or damaged ({error})") from error
    for name in names:
        if name in wanted and name not in arrays and name not in lenient:
            what = (
                "Python objects"
                if kind is Format.NPZ
                else "a struct, cell, object or sparse matrix"
            )
            raise InputError(f"{path}: {name} holds {what}; save a full numeric array")
    return arrays, names, kind


def read_npy(path: Path) -> np.ndarray:
    """Mapped, so that its size costs no memory."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        if "Python objects" in str(error):
            raise InputError(f"{path} holds Python objects; save one numeric array") from None
        raise InputError(f"{path} is truncated or damaged ({error})") from error


def is_mapped(array: np.ndarray) -> bool:
    return isinstance(_owner(array), mmap.mmap)


def release(array: np.ndarray) -> None:
    """Give back the pages of a mapped file, which would otherwise count as our memory."""
    if isinstance(owner := _owner(array), mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def _owner(array: Any) -> Any:
    return _owner(array.base) if isinstance(array, np.ndarray) else array


def numeric(name: str, array: np.ndarray, may_be_complex: bool) -> np.ndarray:
    """``array``, if it holds finite numbers and at least one."""
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise InputError(f"{name} must be a numeric array that is not empty")
    if not (finite := np.isfinite(array)).all():
        first = [int(index) for index in np.unravel_index(finite.argmin(), array.shape)]
        raise InputError(
            f"{name} holds NaN or infinite values, the first at the index {first} (from 0)"
        )
    if not may_be_complex and np.iscomplexobj(array):
        if array.imag.any():
            raise InputError(f"{name} must be real")
        return array.real
    return array


def _octave_error(path: Path) -> InputError:
    return InputError(
        f"{path} is in one of Octave's own formats; in Octave, write it with: save -v7 {path.name}"
    )


def _admit(path: Path, shapes: Mapping[str, Any]) -> None:
    values = sum(math.prod(map(int, shape)) for shape in shapes.values())
    check_size(f"{path}, once unpacked,", values * BYTES_PER_VALUE, checks.MAX_DATA_BYTES)


def _read_npz(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    shapes, npy = {}, np.lib.format
    with zipfile.ZipFile(path) as archive:
        entries = {entry.removesuffix(".npy"): entry for entry in archive.namelist()}
        for name in entries.keys() & set(wanted):
            with archive.open(entries[name]) as file:
                first = npy.read_magic(file) == (1, 0)
                read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = read_header(file)
            if not dtype.hasobject:
                shapes[name] = (*shape, -(-dtype.itemsize // BYTES_PER_VALUE))
    _admit(path, shapes)
    with np.load(path, allow_pickle=False) as content:
        return {name: content[name] for name in shapes}, list(entries)


def _read_mat_5(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """One variable at a time, since SciPy cannot list a file that holds one of MATLAB's objects."""
    check_size(f"input file {path}", path.stat().st_size, checks.MAX_DATA_BYTES)
    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 1:
            variables = dict(scipy.io.matlab.varmats_from_mat(file))
        else:
            variables = {
                name: io.BytesIO(path.read_bytes()) for name, _, _ in scipy.io.whosmat(file)
            }
    # Objects have no name that SciPy can read, and their data stands in a variable without one.
    names = [name for name in variables if name not in ("None", "", "__function_workspace__")]
    shapes = {
        name: shape
        for stream in (variables[name] for name in names if name in wanted)
        for name, shape, kind in scipy.io.whosmat(stream)
        if name in wanted and kind in PLAIN_CLASSES
    }
    _admit(path, shapes)
    loaded = {name: scipy.io.loadmat(variables[name], variable_names=[name]) for name in shapes}
    return {name: np.asarray(content[name]) for name, content in loaded.items()}, names


def _read_mat_73(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    arrays = {}
    with h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        if any("OCTAVE_NEW_FORMAT" in getattr(file.get(name), "attrs", ()) for name in names):
            raise _octave_error(path)
        nodes = {n: file[n] for n in names if n in wanted and _is_plain(file[n])}
        _admit(path, {name: node.shape for name, node in nodes.items()})
        for name, node in nodes.items():
            values = np.asarray(node[()]).T
            if node.attrs.get("MATLAB_empty"):
                values = np.empty((0, 0))
            elif values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            elif _matlab_class(node) == "char":
                values = np.array("".join(map(chr, values.flatten())))
            arrays[name] = values
    return arrays, names


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "double")
    return name.decode() if isinstance(name, bytes) else name


def _is_plain(node: Any) -> bool:
    """An object is a dataset too, of numbers that only say where its content is."""
    return isinstance(node, h5py.Dataset) and _matlab_class(node) in PLAIN_CLASSES


def write_arrays(path: Path, arrays: Mapping[str, Any], kind: Format) -> None:
    with replacing(path) as file:
        if kind is Format.NPZ:
            np.savez(file, **arrays)
        elif kind is Format.MAT_5:
            scipy.io.savemat(file, dict(arrays))
        else:
            file.write(_mat_73(arrays))


def _mat_73(arrays: Mapping[str, Any]) -> memoryview:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, given in arrays.items():
            text = isinstance(given, str)
            values = np.atleast_2d(np.array(list(map(ord, given)), np.uint16) if text else given)
            part = values.real.dtype
            values = np.ascontiguousarray(values.T)
            if np.iscomplexobj(values):
                values = values.view([("real", part), ("imag", part)])
            attributes = file.create_dataset(name, data=values).attrs
            attributes["MATLAB_class"] = np.bytes_(
                "char" if text else MATLAB_CLASSES.get(part.name, part.name)
            )
            if text:
                attributes["MATLAB_int_decode"] = np.int32(2)
    buffer.seek(0)
    buffer.write(MAT_73_HEADER)
    return buffer.getbuffer()
