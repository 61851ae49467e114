"""How kernels are compiled."""

import logging
from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from numba.core import event
from numba.extending import overload

from nafdm_torch.kernels.simd.cache import KernelCache, can_keep

log = logging.getLogger("nafdm_torch")
HELPER: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(**HELPER)(function)


def helper_unless(kind: type, other: Callable[..., Any]) -> Callable[..., Any]:
    """A helper, for which ``other`` stands in if the first argument is the named tuple ``kind``.

    A kernel compiles only the one that it calls.
    """

    def register(function: Callable[..., Any]) -> Any:
        @overload(function, jit_options=HELPER, strict=False)
        @wraps(function)
        def choose(first: Any, *_: Any, **__: Any) -> Any:
            return other if getattr(first, "instance_class", None) is kind else function

        return function

    return register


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
