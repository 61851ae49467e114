"""Files that hold samples alone: SigMF, WAV, NumPy's .npy, and GNU Radio's raw ones.

They are mapped, not read, so that their length costs no memory.
"""

import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io.wavfile

from nafdm_torch.errors import InputError
from nafdm_torch.files import sigmf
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
WAV_STARTS = (b"RIFF", b"RIFX", b"RF64")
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
        breaks: The samples before which some were lost.
        sent: What ``nafdm-transmit`` says of its frames.
    """

    values: np.ndarray
    kind: str
    from_radio: bool = True
    marks: tuple[int, ...] = ()
    channels: int | None = None
    breaks: tuple[int, ...] = ()
    sent: Any = None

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
    if name.endswith((sigmf.META, sigmf.DATA, *sigmf.ARCHIVES)):
        return _sigmf(path)
    if sigmf.describes(path.with_suffix(sigmf.META), path):
        return _sigmf(path.with_suffix(sigmf.META))
    with open(path, "rb") as file:
        start = file.read(BYTES_LOOKED_AT)
    if start.startswith(NPY_START):
        return SampleFile(read_npy(path), ".npy", from_radio=False)
    if start[:4] in WAV_STARTS and start[8:12] == b"WAVE":
        return _wav(path)
    by_ending = type_by_ending(name)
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
    if not (count := path.stat().st_size // (2 * part.itemsize)):
        raise InputError(f"{path} holds no samples")
    return SampleFile(np.memmap(path, part, "r", 0, (count, 2)), f"raw {chosen}")


def type_by_ending(name: str) -> str | None:
    return next((key for key, (_, ends) in RAW_TYPES.items() if name.lower().endswith(ends)), None)


def _refuse_other_formats(path: Path, start: bytes) -> None:
    if not start:
        raise InputError(f"{path} is empty")
    if b"rx_rate" in start[:256]:
        what = "has the headers of GNU Radio's File Meta Sink among its samples; detach them"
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
    values, datatype, channels, marks, breaks, sent = sigmf.read_sigmf(path)
    return SampleFile(values, f"SigMF {datatype}", True, marks, channels, breaks, sent)


def _wav(path: Path) -> SampleFile:
    """I on the left and Q on the right, as SDR#, HDSDR and SDRuno record them."""
    try:
        # Those programs add a chunk of their own, which SciPy warns of.
        with warnings.catch_warnings(action="ignore", category=scipy.io.wavfile.WavFileWarning):
            try:
                _, values = scipy.io.wavfile.read(path, mmap=True)
            except ValueError:  # Samples of 24 bits cannot be mapped, nor can a file cut short.
                _, values = scipy.io.wavfile.read(path)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as a WAV file: {error}") from error
    if not len(values):
        raise InputError(f"{path} holds no samples")
    if (count := values[0].size) % 2:
        raise InputError(
            f"{path} is a WAV file of {count} channel{'s' * (count > 1)}, but I and Q need two for "
            "each antenna; record the baseband, and not the audio"
        )
    return SampleFile(values.reshape(-1, 2), f"WAV {values.dtype.name}", channels=count // 2)
