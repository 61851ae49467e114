"""Torch files, read with ``weights_only`` so that opening one runs none of its code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.safe import check_format, check_readable, check_size, write_atomically


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def read_tensors(path: Path, name: str, version: int) -> dict[str, Any]:
    """The content of a file of the format ``name``, at ``version`` or older."""
    check_readable(path, f"{name} file", checks.MAX_WEIGHTS_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            check_size(str(path), unpacked, checks.MAX_WEIGHTS_BYTES)
            # torch.load skips the checksums, and would take a flipped bit for a weight.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (InputError, PermissionError):
        raise
    except Exception as error:  # Damage surfaces as almost any type, from zip or from pickle.
        raise InputError(f"{path} is truncated, damaged or not a {name} file") from error
    check_format(content, path, name, version)
    return content
