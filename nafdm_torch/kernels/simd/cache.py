"""Where compiled kernels are kept between runs.

Numba's own cache does not serve here. It checks only the file that a function is written in, and
would keep stale code after a change to a helper. It prefers a folder inside the install. It lets a
full disk end the run. And two jobs that compile at once can swap each other's code, because it
numbers its files in an index without a lock. This one names each file after its content's key.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from nafdm_torch.files.safe import write_atomically
from nafdm_torch.kernels.simd.lane_types import WIDTH

log = logging.getLogger("nafdm_torch")


@cache
def _folder_name() -> str:
    package = Path(__file__).parents[1]
    sources = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    return f"kernels-{hashlib.sha256(sources).hexdigest()[:16]}"


def cache_folders() -> Iterator[Path]:
    """The places that may keep code, best first, in a folder named after the kernels' sources."""
    user_cache = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "nafdm-torch")
    yield Path(os.path.expanduser(numba.config.CACHE_DIR or user_cache), _folder_name())
    user = os.getuid() if hasattr(os, "getuid") else None
    with suppress(OSError):
        shared = Path(tempfile.gettempdir(), f"nafdm-torch-{user}")
        shared.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so in a shared place it must be this user's own.
        if user in (None, shared.lstat().st_uid):
            yield shared / _folder_name()


def can_keep(function: Callable[..., Any]) -> bool:
    """Whether the folder's name covers all that ``function`` is compiled from.

    Numba builds a kernel's helpers, globals and closure into its code. Those of a user's kernel
    can change unseen, and a kept copy would then give the old answer.
    """
    ours = (function.__module__ or "").startswith("nafdm_torch.kernels.")
    return ours and function.__closure__ is None


class KernelCache(NullCache):
    """A file for each signature, written atomically to the first folder that takes it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.module, self.name = function.__module__, function.__name__

    def _file_name(self, signature: Any, codegen: Any) -> str:
        types = [str(argument) for argument in signature]
        versions = sys.version, numba.__version__, llvmlite.__version__
        key = repr((self.module, types, codegen.magic_tuple(), WIDTH, versions))
        return f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return
        name, content = self._file_name(signature, compiled.codegen), dumps(compiled._reduce())
        for folder in cache_folders():
            try:
                folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                write_atomically(folder / name, hashlib.sha256(content).digest() + content)
                return
            except OSError as error:
                log.warning(
                    "%s cannot keep the compiled kernel (%s).", folder.parent, error.strerror
                )


def cache_folder() -> Path:
    """The first of :func:`cache_folders`."""
    return next(cache_folders())
