"""Running a kernel on several threads, which take their work from one queue."""

import ctypes
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from nafdm_torch.kernels.simd.compiling import Announcer, kernel

NO_WORK = 1 << 48

_pool = threading.Lock()

# glibc hands large freed blocks back to the system, and each set of frames would then fault its
# work space in again. It stops doing so for sizes up to the largest block it has seen freed.
np.empty(31 << 20, np.uint8)


@intrinsic
def claim(_: Any, queue: Any) -> Any:
    """The number of the next piece of work, 0, 1, 2, ..., which no other thread will get."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = context.make_array(queue)(context, builder, values[0]).data
        return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "monotonic")

    return numba.types.int64(queue), generate


@intrinsic
def is_cancelled(_: Any, queue: Any) -> Any:
    """Whether the caller was interrupted. A piece of work that can take minutes should ask."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = context.make_array(queue)(context, builder, values[0]).data
        position = builder.load_atomic(counter, "monotonic", 8)
        return builder.icmp_signed(">=", position, ir.IntType(64)(NO_WORK))

    return numba.types.boolean(queue), generate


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


def run(entry: Any, max_threads: int, *arguments: Any, lengthy: bool = False) -> None:
    """Call ``entry(queue, *arguments)`` on each of as many threads as torch uses.

    The threads are Numba's, which are torch's own where both use OpenMP; a Python pool would
    compete with those as they spin after a torch operation. They reach ``entry`` through a
    callback because a ``prange`` in each kernel would triple the time to compile it.

    Python handles no signal while it is inside a kernel. So a ``lengthy`` call goes to other
    threads, while this one waits, and closes the queue if it is interrupted.
    """
    threads = min(torch.get_num_threads(), max_threads, numba.config.NUMBA_NUM_THREADS)
    # A queue that is past all the work only compiles, here where an interrupt can reach it.
    with event.install_listener("numba:compile", Announcer(entry)):
        entry(np.array([NO_WORK]), *arguments)
    queue = np.zeros(1, np.int64)
    if not lengthy or threading.current_thread() is not threading.main_thread():
        _work_off(queue, entry, arguments, threads)
        return
    # Each of these calls takes so long that a plain thread for each core does as well.
    threads = max(threads, 1)
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(entry, queue, *arguments) for _ in range(threads)]:
                future.result()
        finally:
            queue[0] = NO_WORK


def _work_off(queue: np.ndarray, entry: Any, arguments: tuple[Any, ...], threads: int) -> None:
    wanted = torch.get_num_threads()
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
