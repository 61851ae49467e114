"""Writes that leave the old file or the new one, and folders that one process owns."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nafdm_torch.errors import InputError, MissingFileError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once it is whole and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not the process number, which jobs on different nodes of one file system can share.
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with open(draft, "w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Hold ``folder`` against other runs. The system frees the lock however the process ends."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir={folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"output_dir={folder} is in use by another process; wait for it, or choose another"
        ) from None
    with lock:
        for left_by_a_kill in (*folder.glob(".*.partial"), *folder.glob("checkpoints/.*.partial")):
            left_by_a_kill.unlink()
        yield


def check_readable(path: Path, what: str, max_bytes: int) -> None:
    if not path.is_file():
        raise MissingFileError(
            f"{what} {path} {'is no file' if path.exists() else 'does not exist'}"
        )
    check_size(f"{what} {path}", path.stat().st_size, max_bytes)


def check_size(what: str, num_bytes: int, max_bytes: int) -> None:
    if num_bytes > max_bytes:
        raise InputError(
            f"{what} holds {num_bytes / 2**20:,.0f} MiB, above the limit of {max_bytes >> 20:,} MiB"
        )


def check_format(content: object, path: Path, name: str, version: int) -> None:
    """Stop unless ``content`` says that it is the format ``name``, at ``version`` or older."""
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(content, dict) or found != name:
        instead = f": it holds {found}" if isinstance(found, str) else ""
        raise InputError(f"{path} is not a {name} file{instead}")
    written = content.get("format_version")
    if not isinstance(written, int) or written < 1:
        raise InputError(f"{path} is damaged: its format_version is {written!r}")
    if written > version:
        raise InputError(
            f"{path} has format version {written}, newer than this release reads ({version}); "
            "upgrade nafdm-torch"
        )
