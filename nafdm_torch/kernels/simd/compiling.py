"""How kernels are compiled, and where the compiled code is kept."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

log = logging.getLogger("nafdm_torch")


@cache
def cache_folder() -> Path | None:
    """The first writable place, in a folder named after all the kernels' sources.

    Numba only checks the file that a function is written in. It would keep stale code after a
    change to a helper, and it would prefer a folder inside the install, which may be read-only.
    """
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    name = f"kernels-{hashlib.sha256(sources).hexdigest()[:16]}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [numba.config.CACHE_DIR, os.path.join(user_cache, "nafdm-torch")]
    user = os.getuid() if hasattr(os, "getuid") else None
    shared = os.path.join(tempfile.gettempdir(), f"nafdm-torch-{user}")
    for root in filter(None, [*roots, shared]):
        try:
            os.makedirs(root, mode=0o700, exist_ok=True)
            # The cache holds code, so in a shared place it must be this user's own.
            if root == shared and user not in (None, os.lstat(root).st_uid):
                continue
            (folder := Path(root, name)).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
        except OSError:
            continue
    return None


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Callable[..., Any], parallel: bool = False) -> Any:
    """An entry point ``function(queue, ...)`` for ``threads.run``, cached on disk."""
    folder, saved = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        options = {"parallel": parallel, "nogil": True, "no_cfunc_wrapper": True}
        return numba.njit(cache=folder is not None, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = saved


class Announcer(event.Listener):
    """Tells the user why the first call of ``entry`` takes a while."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.entry:
            folder = cache_folder()
            after = "No folder can keep it." if folder is None else "Later runs reuse it."
            name = self.entry.__name__.removeprefix("run_")
            log.warning("Compiling the %s kernel, which takes some seconds. %s", name, after)

    def on_end(self, ended: Any) -> None:
        pass
