"""How kernels are compiled, cached and spread over threads."""

import ctypes
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

NO_WORK = 1 << 48

log = logging.getLogger("nafdm_torch")
_pool = threading.Lock()

# glibc hands large freed blocks back to the system, and each group of lanes would then fault its
# work space in again. It stops doing so for sizes up to the largest block it has seen freed.
np.empty(31 << 20, np.uint8)


@cache
def cache_folder() -> Path | None:
    """The first writable place, in a folder named after all the kernels' sources.

    Numba only checks the file that a function is written in. It would keep stale code after a
    change to a helper, and it would prefer a folder inside the install, which may be read-only.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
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
    """An entry point ``function(queue, ...)`` for :func:`run`, cached on disk."""
    folder, saved = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        options = {"parallel": parallel, "nogil": True, "no_cfunc_wrapper": True}
        return numba.njit(cache=folder is not None, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = saved


class _Announcer(event.Listener):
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


@intrinsic
def claim(_: Any, queue: Any) -> Any:
    """The number of the next piece of work, 0, 1, 2, ..., which no other thread will get."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = context.make_array(queue)(context, builder, values[0]).data
        return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "monotonic")

    return numba.types.int64(queue), generate


@intrinsic
def _call_address(_: Any, address: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1]])
        return context.get_dummy_value()

    return numba.types.none(numba.types.uintp, numba.types.int64), generate


@partial(kernel, parallel=True)
def _on_each_thread(address: int, threads: int) -> None:
    for thread in numba.prange(threads):
        _call_address(address, thread)


def run(entry: Any, max_threads: int, *arguments: Any) -> None:
    """Call ``entry(queue, *arguments)`` on each of as many threads as torch uses.

    The threads are Numba's, which are torch's own where both use OpenMP; a Python pool would
    compete with those as they spin after a torch operation. They reach ``entry`` through a
    callback because a ``prange`` in each kernel would triple the time to compile it.
    """
    wanted = torch.get_num_threads()
    threads = min(wanted, max_threads, numba.config.NUMBA_NUM_THREADS)
    # A queue that is past all the work only compiles, here where an interrupt can reach it.
    with event.install_listener("numba:compile", _Announcer(entry)):
        entry(np.array([NO_WORK]), *arguments)
    queue = np.zeros(1, np.int64)
    if threads <= 1:
        entry(queue, *arguments)
        return
    outcomes: list[BaseException | None] = []

    @ctypes.CFUNCTYPE(None, ctypes.c_int64)
    def work(_: int) -> None:
        try:
            outcomes.append(entry(queue, *arguments))
        except BaseException as error:
            outcomes.append(error)

    # Numba's fallback pool cannot be entered twice.
    with _pool:
        numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))
        # Numba's first start resets the OpenMP runtime that it may share with torch.
        if torch.get_num_threads() != wanted:
            torch.set_num_threads(wanted)
        _on_each_thread(ctypes.cast(work, ctypes.c_void_p).value, threads)
    for error in filter(None, outcomes):
        raise error
    # A signal that lands before the ``try`` is swallowed by ctypes, with that thread's work.
    if len(outcomes) < threads:
        raise KeyboardInterrupt
