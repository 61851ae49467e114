"""Files that hold samples alone: SigMF, NumPy's .npy, and raw ones as GNU Radio writes them.

They are mapped, not read, so that their length costs no memory.
"""

import json
import mmap
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nafdm_torch import checks
from nafdm_torch.errors import InputError, MissingFileError, SettingWarning
from nafdm_torch.files.arrays import NPY_START, format_of, read_npy
from nafdm_torch.files.safe import check_readable

#: The type of I and of Q, under SigMF's names, with the endings that stand for each.
RAW_TYPES = {
    "cf32": ("<f4", (".cfile", ".cf32", ".fc32")),
    "cf64": ("<f8", (".cf64", ".fc64")),
    "ci32": ("<i4", (".ci32", ".cs32", ".sc32")),
    "ci16": ("<i2", (".ci16", ".cs16", ".sc16")),
    "ci8": ("i1", (".ci8", ".cs8", ".sc8")),
    "cu8": ("u1", (".cu8",)),
}
SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")
SIGMF_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
BYTES_LOOKED_AT = 2**20


class SampleFile(NamedTuple):
    """
    Attributes:
        values: Complex, or I and Q along the last axis; a .npy file's array in any shape. Several
            channels take turns.
        kind: Such as ``SigMF ci16_le``.
        from_radio: Whether it is a radio's format, whose frames come with their prefix.
        marks: The samples at which SigMF's captures and annotations begin.
        channels: How many there are, if the file says.
    """

    values: np.ndarray
    kind: str
    from_radio: bool = True
    marks: tuple[int, ...] = ()
    channels: int | None = None

    def of_antennas(self, count: int) -> np.ndarray:
        """The values, with an axis for the antennas after that of time if a radio had several."""
        if self.channels not in (None, count):
            raise InputError(
                f"it holds {self.channels} channel{'s' * (self.channels != 1)}, but "
                f"antennas.receive={count}; set antennas.receive={self.channels}"
            )
        if count == 1 or not self.from_radio:
            return self.values
        return self.values[: len(self.values) // count * count].reshape(-1, count, 2)


def open_samples(path: Path, raw_type: str | None = None) -> SampleFile | None:
    """None for a file of named arrays. ``raw_type`` is a key of ``RAW_TYPES``."""
    name = path.name.lower()
    if not path.exists() and (meta := Path(f"{path}.sigmf-meta")).exists():
        return open_samples(meta, raw_type)
    check_readable(path, "input file", sys.maxsize)
    if name.endswith(SIGMF_PAIR + SIGMF_ARCHIVES):
        return _sigmf(path)
    with open(path, "rb") as file:
        start = file.read(BYTES_LOOKED_AT)
    if start.startswith(NPY_START):
        return SampleFile(read_npy(path), ".npy", from_radio=False)
    by_ending = next((key for key, (_, ends) in RAW_TYPES.items() if name.endswith(ends)), None)
    if by_ending is None and (format_of(start) or name.endswith((".mat", ".npz"))):
        return None
    _refuse_other_formats(path, start)
    chosen = raw_type or by_ending or "cf32"
    if raw_type is None and chosen == "cf32" and not _are_floats(start):
        raise InputError(
            f"{path} does not hold pairs of 32-bit floats, as GNU Radio writes them; if it holds "
            f"other raw samples, set samples.type to one of {', '.join(RAW_TYPES)}"
        )
    part = np.dtype(RAW_TYPES[chosen][0])
    count = path.stat().st_size // (2 * part.itemsize)
    return SampleFile(_mapped(path, part, count), f"raw {chosen}")


def is_mapped(array: np.ndarray) -> bool:
    return isinstance(_owner(array), mmap.mmap)


def release(array: np.ndarray) -> None:
    """Give back the pages of a mapped file, which would otherwise count as our memory."""
    if isinstance(owner := _owner(array), mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def _owner(array: Any) -> Any:
    return _owner(array.base) if isinstance(array, np.ndarray) else array


def _mapped(path: Path, part: np.dtype, count: int, offset: int = 0) -> np.ndarray:
    if not count:
        raise InputError(f"{path} holds no samples")
    return np.memmap(path, part, "r", offset, (count, 2))


def _refuse_other_formats(path: Path, start: bytes) -> None:
    if not start:
        raise InputError(f"{path} is empty")
    if b"rx_rate" in start[:256]:
        what = "has the headers of GNU Radio's File Meta Sink among its samples; detach them"
    elif start.startswith(b"RIFF"):
        what = "is a WAV file; convert it with sigmf_convert"
    elif path.suffix.lower() == ".sigmf-collection":
        what = "is a collection; name one of its recordings"
    elif path.suffix.lower() == ".npy":
        what = "does not begin as a .npy file does; give raw samples another ending"
    elif start.isascii() and start.decode().replace("\t", "").split("\n")[0].strip().isprintable():
        what = "is text; save the samples as .mat, .npz, .npy, SigMF or a raw binary file"
    else:
        return
    raise InputError(f"{path} {what}")


def _are_floats(start: bytes) -> bool:
    """Integers or doubles that are read as floats give NaN, wild sizes, or no I beside Q."""
    bits = np.frombuffer(start, "<u4", len(start) // 8 * 2)
    exponents = (bits >> 23 & 255)[bits << 1 != 0].astype(int) - 127
    if not len(exponents):
        return True
    low, high = np.quantile(exponents, [0.1, 0.9])
    return bool(low > -60 and high < 40 and high - low < 40 and bits[::2].any())


def _sigmf(path: Path) -> SampleFile:
    from sigmf.sigmffile import dtype_info

    recording = _open_sigmf(path)
    datatype, captures = recording.get_global_field("core:datatype"), recording.get_captures()
    if not dtype_info(datatype)["is_complex"]:
        raise InputError(f"{path} holds real samples ({datatype}); mix them down to I and Q first")
    channels = recording.get_global_field("core:num_channels")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError(f"{path} has headers between its captures; save the samples without them")
    # The library's own reader rounds doubles, and leaves unsigned numbers off centre.
    part, count = dtype_info(datatype)["sample_dtype"][0], channels * recording.sample_count
    if recording.data_file is not None:
        values = _mapped(recording.data_file, part, count, recording.data_offset)
    else:
        packed = recording.data_buffer.getbuffer()
        values = np.frombuffer(packed, part, 2 * count, recording.data_offset).reshape(-1, 2)
    first = recording.get_global_field("core:offset")
    starts = {entry.get("core:sample_start", 0) for entry in captures + recording.get_annotations()}
    marks = tuple(sorted(int(start - first) for start in starts if start > first))
    return SampleFile(values, f"SigMF {datatype}", marks=marks, channels=channels)


def _open_sigmf(path: Path) -> Any:
    from sigmf import sigmffile

    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always", UserWarning)
            if path.name.lower().endswith(SIGMF_ARCHIVES):
                recording = sigmffile.fromarchive(path)
            else:
                meta = path.with_suffix(".sigmf-meta")
                check_readable(meta, "SigMF's metadata file", checks.MAX_DATA_BYTES)
                # From bytes, so that a byte-order mark is understood.
                metadata = json.loads(meta.read_bytes())
                if checksum := metadata["global"].pop("core:sha512", None):
                    metadata["global"]["core:sha512"] = checksum.lower()
                if not (data := sigmffile.get_dataset_filename_from_metadata(meta, metadata)):
                    raise MissingFileError(
                        f"{path} needs its samples in {path.with_suffix('.sigmf-data')}"
                    )
                recording = sigmffile.SigMFFile(metadata, data, skip_checksum=not checksum)
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # The library passes on those of json, tarfile and jsonschema.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise InputError(f"{path} cannot be read as SigMF: {cause}") from error
    for remark in (remark for remark in remarks if remark.category is UserWarning):
        warnings.warn(f"{path}: {remark.message}", SettingWarning, stacklevel=2)
    return recording
