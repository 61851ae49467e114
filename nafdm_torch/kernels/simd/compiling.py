"""How kernels are compiled."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from nafdm_torch.kernels.simd.cache import KernelCache, can_keep

log = logging.getLogger("nafdm_torch")


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Callable[..., Any], parallel: bool = False) -> Any:
    """An entry point ``function(queue, ...)`` for ``threads.run``. Ours are kept on disk."""
    options = {"parallel": parallel, "nogil": True, "no_cfunc_wrapper": True}
    entry = numba.njit(error_model="numpy", **options)(function)
    if can_keep(function):
        entry._cache = KernelCache(function)
    return entry


class Announcer(event.Listener):
    """Tells the user why the first call of ``entry`` takes a while."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.entry:
            name = self.entry.__name__.removeprefix("run_")
            when = "the first time" if can_keep(self.entry.py_func) else "in each process"
            log.warning("Compiling the %s kernel, which takes some seconds %s.", name, when)

    def on_end(self, ended: Any) -> None:
        pass
