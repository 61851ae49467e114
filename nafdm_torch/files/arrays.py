"""Named arrays in NumPy's .npz, and in MATLAB's .mat of version 5 or 7.3."""

import io
import math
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
# Counted as complex doubles, which is how they are detected.
BYTES_PER_VALUE = 16


class Format(Enum):
    NPZ = "npz"
    MAT_5 = "5"
    MAT_73 = "7.3"


def format_for(path: Path, mat_version: str = "5") -> Format:
    if path.suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"{path} must end in .mat or .npz")
    return Format.NPZ if path.suffix.lower() == ".npz" else Format(mat_version)


def read_arrays(
    path: Path, wanted: Collection[str]
) -> tuple[dict[str, np.ndarray], list[str], Format]:
    """The wanted variables that the file has, the names of all, and the format by its content.

    Sizes are checked before anything is unpacked, and nothing is unpickled.
    """
    check_readable(path, "input file", checks.MAX_DATA_BYTES)
    with open(path, "rb") as file:
        start = file.read(128)
    hdf5 = start[124:128] == MAT_73_HEADER[124:] or start.startswith(b"\x89HDF")
    kind = Format.NPZ if start.startswith(b"PK") else Format.MAT_73 if hdf5 else Format.MAT_5
    reader = {Format.NPZ: _read_npz, Format.MAT_5: _read_mat_5, Format.MAT_73: _read_mat_73}[kind]
    try:
        return *reader(path, wanted), kind
    except InputError:
        raise
    except Exception as error:  # Each library has its own types for a damaged file.
        raise InputError(
            f"{path} is truncated, damaged, or no .mat or .npz file ({error})"
        ) from error


def _admit(path: Path, shapes: Mapping[str, Any], wanted: Collection[str]) -> list[str]:
    names = [name for name in shapes if name in wanted]
    values = sum(math.prod(map(int, shapes[name])) for name in names)
    check_size(f"{path}, once unpacked,", values * BYTES_PER_VALUE, checks.MAX_DATA_BYTES)
    return names


def _read_npz(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    shapes: dict[str, tuple[int, ...]] = {}
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            name = entry.removesuffix(".npy")
            shapes[name] = ()
            if name in wanted:
                with archive.open(entry) as file:
                    first = npy.read_magic(file) == (1, 0)
                    shape, _, dtype = (
                        npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                    )(file)
                if dtype.hasobject:
                    raise InputError(f"{path}: {name} holds Python objects; save a numeric array")
                shapes[name] = (*shape, -(-dtype.itemsize // BYTES_PER_VALUE))
    with np.load(path, allow_pickle=False) as content:
        return {name: content[name] for name in _admit(path, shapes, wanted)}, list(shapes)


def _read_mat_5(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path, appendmat=False)}
    names = _admit(path, shapes, wanted)
    content = scipy.io.loadmat(path, appendmat=False, variable_names=names)
    return {name: np.asarray(content[name]) for name in names}, list(shapes)


def _read_mat_73(path: Path, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    arrays = {}
    with h5py.File(path, "r") as file:
        nodes = {name: file[name] for name in file if not name.startswith("#")}
        for name in _admit(path, {n: getattr(d, "shape", ()) for n, d in nodes.items()}, wanted):
            node = nodes[name]
            if not isinstance(node, h5py.Dataset):
                raise InputError(f"{path}: {name} is a struct or sparse; save a full numeric array")
            values = np.asarray(node[()]).T
            if node.attrs.get("MATLAB_empty"):
                values = np.empty((0, 0))
            elif values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            elif node.attrs.get("MATLAB_class") in (b"char", "char"):
                values = np.array("".join(map(chr, values.flatten())))
            arrays[name] = values
    return arrays, list(nodes)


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
