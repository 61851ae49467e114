"""SigMF recordings, by the specification.

The ``sigmf`` library rounds doubles, takes a header for samples, and pairs an archive's files by
their order. So the few fields that say where the samples are get read here.
"""

import hashlib
import json
import re
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from nafdm_torch import checks
from nafdm_torch.errors import InputError, MissingFileError, SettingWarning
from nafdm_torch.files.arrays import release
from nafdm_torch.files.safe import check_readable

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
#: Our field of the global object, which says what ``nafdm-transmit`` has sent.
SENT = "nafdm:sent"
DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:32|16|8))(_le|_be)?")
BYTES_AT_ONCE = 2**22


class Dataset(NamedTuple):
    """
    Attributes:
        values: I and Q along the last axis. The channels take turns.
        marks: The samples at which captures and annotations begin.
        breaks: Those before which samples were lost, or the radio was tuned anew.
        sent: Our own field, if it is there.
    """

    values: np.ndarray
    datatype: str
    channels: int
    marks: tuple[int, ...]
    breaks: tuple[int, ...]
    sent: Any


def read_sigmf(path: Path) -> Dataset:
    """From either file of a pair, or from an archive. The samples are mapped."""
    try:
        is_archive = path.name.lower().endswith(ARCHIVES)
        return _dataset(path, *(_from_archive if is_archive else _from_pair)(path))
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Those of json and of each kind of archive, and of a wrong layout.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise InputError(f"{path} cannot be read as SigMF: {cause}") from error


def describes(meta: Path, data: Path) -> bool:
    """Whether ``nafdm-transmit`` wrote that metadata file for this raw one."""
    try:
        fields = json.loads(meta.read_bytes())["global"]
        return SENT in fields and fields["core:dataset"] == data.name
    except (OSError, ValueError, KeyError, TypeError):
        return False


def metadata(
    fields: Mapping[str, Any], channels: int, sent: Any, bursts: Sequence[tuple[float, float]]
) -> str:
    """The text of a metadata file, with an annotation from each burst's start to its end.

    It has no checksum, so that it can go with a capture of what it describes.
    """
    ours = {"name": SENT.partition(":")[0], "version": "1.0.0", "optional": True}
    fields = {**fields, "core:num_channels": channels, "core:extensions": [ours], SENT: sent}
    notes = [
        {"core:sample_start": round(first), "core:sample_count": round(end - first)}
        for first, end in bursts
    ]
    content = {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": notes}
    return json.dumps(content, indent=2) + "\n"


def _from_pair(path: Path) -> tuple[Any, np.ndarray]:
    meta = path.with_suffix(META)
    check_readable(meta, "SigMF's metadata file", checks.MAX_DATA_BYTES)
    # From bytes, so that a byte-order mark is understood.
    metadata = json.loads(meta.read_bytes())
    data = meta.with_name(_data_name(meta.name, metadata))
    if not data.is_file():
        raise MissingFileError(f"{path} needs its samples in {data}")
    return metadata, _bytes_of(data, 0, data.stat().st_size)


def _data_name(meta: str, metadata: Any) -> str:
    named = metadata["global"].get("core:dataset")
    return PurePosixPath(named).name if named else meta[: -len(META)] + DATA


def _from_archive(path: Path) -> tuple[Any, np.ndarray]:
    zipped = path.name.lower().endswith(".zip")
    archive: Any = zipfile.ZipFile(path) if zipped else tarfile.open(path)  # noqa: SIM115
    with archive:
        names, opened = (
            (archive.namelist(), archive.open)
            if zipped
            else (archive.getnames(), archive.extractfile)
        )
        # macOS packs each file's attributes under its name, behind "._".
        members = {one: name for name in names if (one := PurePosixPath(name)).name[:2] != "._"}
        metas = [member for member in members if member.name.lower().endswith(META)]
        if len(metas) != 1:
            held = f"{len(metas)} recordings ({', '.join(meta.stem for meta in metas)})"
            way = f"{held}; unpack it, and name the {META} file of one"
            raise InputError(f"{path} holds {way if metas else f'no {META} file'}")
        metadata = json.loads(opened(members[metas[0]]).read(checks.MAX_DATA_BYTES))
        if (data := metas[0].with_name(_data_name(metas[0].name, metadata))) not in members:
            raise InputError(f"{path} holds {metas[0]}, but not its samples in {data}")
        if not zipped and path.name.lower().endswith(".sigmf") and _is_plain_tar(path):
            member = archive.getmember(members[data])
            if member.isreg() and not member.issparse():
                return metadata, _bytes_of(path, member.offset_data, member.size)
        with tempfile.TemporaryFile() as unpacked:
            shutil.copyfileobj(opened(members[data]), unpacked)
            return metadata, _bytes_of(unpacked, 0, unpacked.tell())


def _is_plain_tar(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(262)[257:] == b"ustar"


def _bytes_of(file: Path | IO[bytes], offset: int, count: int) -> np.ndarray:
    return np.memmap(file, np.uint8, "r", offset, (count,)) if count else np.empty(0, np.uint8)


def _dataset(path: Path, metadata: Any, data: np.ndarray) -> Dataset:
    fields = metadata["global"]

    def number(entry: Mapping[str, Any], key: str, usual: int = 0, least: int = 0) -> int:
        value = entry.get(f"core:{key}")
        return usual if value is None else checks.whole_number(f"{path}: core:{key}", value, least)

    if not (kind := DATATYPE.fullmatch(datatype := fields["core:datatype"])):
        raise InputError(f"{path}: core:datatype={datatype} is none of SigMF's, such as ci16_le")
    if kind[1] == "r":
        raise InputError(f"{path} holds real samples ({datatype}); mix them down to I and Q first")
    if checksum := fields.get("core:sha512"):
        _check_hash(path, data, checksum)
    part = np.dtype(f"{'>' if kind[3] == '_be' else '<'}{kind[2][0]}{int(kind[2][1:]) // 8}")
    channels, first = number(fields, "num_channels", 1, 1), number(fields, "offset")
    width, captures = 2 * channels * part.itemsize, metadata.get("captures") or []
    starts = [number(capture, "sample_start") for capture in captures]
    if starts != sorted(starts):
        raise InputError(f"{path}: the captures' core:sample_start must rise; sort them by it")
    # The specification lets these count from core:offset, and from the file's first sample too.
    first = first if min(starts, default=first) >= first else 0
    headers = [
        (width * (start - first), size)
        for start, capture in zip(starts, captures, strict=True)
        if (size := number(capture, "header_bytes"))
    ]
    data = _without(data[: max(len(data) - number(fields, "trailing_bytes"), 0)], headers)
    if len(data) < width:
        raise InputError(f"{path} holds no samples")
    if left_over := len(data) % width:
        message = f"{path}: the last {left_over} bytes are no whole sample; check core:datatype"
        warnings.warn(message, SettingWarning, stacklevel=2)
    streams = [
        (number(capture, "global_index", start) - start, capture.get("core:frequency"))
        for start, capture in zip(starts, captures, strict=True)
    ]
    changes = zip(starts[1:], pairwise(streams), strict=True)
    noted = [number(entry, "sample_start") for entry in metadata.get("annotations") or []]
    return Dataset(
        data[: len(data) - left_over].view(part).reshape(-1, 2),
        datatype,
        channels,
        tuple(sorted({start - first for start in starts + noted if start > first})),
        tuple(start - first for start, (one, other) in changes if one != other),
        fields.get(SENT),
    )


def _check_hash(path: Path, data: np.ndarray, checksum: str) -> None:
    digest = hashlib.sha512()
    for first in range(0, len(data), BYTES_AT_ONCE):
        digest.update(data[first : first + BYTES_AT_ONCE].data)
        release(data)
    if digest.hexdigest() != checksum.lower():
        raise InputError(
            f"{path}: the samples' hash does not match core:sha512; if they were changed on "
            "purpose, remove that field"
        )


def _without(data: np.ndarray, headers: list[tuple[int, int]]) -> np.ndarray:
    """A header stands before so many bytes of samples. Those between samples call for a copy."""
    if not any(before for before, _ in headers):
        return data[sum(size for _, size in headers) :]
    with tempfile.TemporaryFile() as joined:
        first, skipped = 0, 0
        for before, size in [*headers, (len(data), 0)]:
            end = min(before + skipped, len(data))
            for piece in range(first, end, BYTES_AT_ONCE):
                joined.write(data[piece : min(piece + BYTES_AT_ONCE, end)].data)
                release(data)
            first, skipped = end + size, skipped + size
        return _bytes_of(joined, 0, joined.tell())
