"""How kernels are compiled."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from nafdm_torch.kernels.simd.cache import KernelCache

log = logging.getLogger("nafdm_torch")


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Callable[..., Any], parallel: bool = False) -> Any:
    """An entry point ``function(queue, ...)`` for ``threads.run``, cached on disk."""
    options = {"parallel": parallel, "nogil": True, "no_cfunc_wrapper": True}
    entry = numba.njit(error_model="numpy", **options)(function)
    entry._cache = KernelCache(function)
    return entry


class Announcer(event.Listener):
    """Tells the user why the first call of ``entry`` takes a while."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.entry:
            name = self.entry.__name__.removeprefix("run_")
            log.warning("Compiling the %s kernel, which takes some seconds the first time.", name)

    def on_end(self, ended: Any) -> None:
        pass
