"""Where blocks run: in this process, or on Ray."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol
from unittest import mock

import torch

from nafdm_torch import checks
from nafdm_torch.errors import InputError, import_extra
from nafdm_torch.simulation.blocks import Job, Task
from nafdm_torch.simulation.tally import Tally
from nafdm_torch.stock import is_users

RETRIES = 10
# The local start patches private parts of this series. Joining a cluster needs none of them.
LOCAL_SERIES = "2.61"


class Workers(NamedTuple):
    """A started executor.

    Attributes:
        depth: How many tasks to keep under way.
        submit: Starts a task, and returns the call that waits for its counts.
        abandon: Drops the tasks that nobody will wait for.
    """

    depth: int
    submit: Callable[[Task], Callable[[], dict[str, Tally]]]
    abandon: Callable[[], None]


class Executor(Protocol):
    def running(self, job: Job) -> AbstractContextManager[Workers]: ...


class LocalExecutor:
    """One block at a time, on all of torch's threads."""

    def connected(self) -> AbstractContextManager[None]:
        return nullcontext()

    @contextmanager
    def running(self, job: Job) -> Iterator[Workers]:
        yield Workers(1, lambda task: lambda: job.count(task), lambda: None)

    def each(self, calls: Sequence[Callable[[], Any]], code: Iterable[Any] = ()) -> Iterator[Any]:
        """The answers of whole pieces of work, in order. ``code`` holds the classes they run."""
        return (call() for call in calls)


class RayExecutor:
    """One block a core. Ray runs a block again if its worker dies, and gets the same counts.

    Args:
        address: A running cluster, as ``host:port`` or ``auto``. None starts one on loopback.
        workers: Cores of the instance that it starts; None for all.
    """

    def __init__(self, address: str | None = None, workers: int | None = None) -> None:
        self.address = address
        self.workers = None if workers is None else checks.whole_number("workers", workers, 1, 4096)
        # Ray reads both when it is imported. The second keeps its own instance on loopback.
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        if address is None:
            os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        self._ray = import_extra("ray", "executor=ray")

    @contextmanager
    def connected(self) -> Iterator[Any]:
        """The ``ray`` module, connected. A connection that the caller has made is left alone."""
        ray = self._ray
        if ray.is_initialized():
            yield ray
            return
        handler = signal.getsignal(signal.SIGTERM)
        try:
            self._connect()
            # Ray has put its own in place, which prints a stack trace and exits with 1 or 15.
            if callable(handler) and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, handler)
            yield ray
        finally:
            ray.shutdown()

    def _connect(self) -> None:
        ray, quiet = self._ray, {"logging_level": logging.ERROR}
        if self.address is not None:
            try:
                ray.init(address=self.address, **quiet)
            except (ConnectionError, ValueError) as error:
                raise InputError(
                    f"executor.address={self.address} does not answer: {error}"
                ) from error
            return
        if not ray.__version__.startswith(f"{LOCAL_SERIES}."):
            raise InputError(
                f"executor=ray starts its own instance only with Ray {LOCAL_SERIES}, which it can "
                f"keep from asking cloud metadata addresses, but this is {ray.__version__}; run "
                f"pip install 'ray=={LOCAL_SERIES}.*', or set executor.address to join a cluster"
            )
        # Even with the dashboard and usage reports off, Ray's API server asks the cloud metadata
        # addresses where it is. Tasks do not need that server, so it is not started.
        with (
            mock.patch("ray._private.node.Node.start_api_server"),
            mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        ):
            ray.init(
                address="local",
                num_cpus=self.workers,
                include_dashboard=False,
                object_store_memory=256 << 20,
                **quiet,
            )

    @contextmanager
    def running(self, job: Job) -> Iterator[Workers]:
        with self.connected() as ray:
            parts = (job.link, *job.detectors.values())
            _ship_user_code(ray, (type(module) for part in parts for module in part.modules()))
            on_gpu = job.link.waveform.device.type == "cuda"
            remote = ray.remote(num_cpus=1, num_gpus=int(on_gpu), max_retries=RETRIES)(_count)
            shared, under_way = ray.put(job), set()

            def submit(task: Task) -> Callable[[], dict[str, Tally]]:
                under_way.add(reference := remote.remote(shared, task))

                def wait() -> dict[str, Tally]:
                    try:
                        return _answer(ray, reference)
                    finally:
                        under_way.discard(reference)

                return wait

            def abandon() -> None:
                while under_way:
                    ray.cancel(under_way.pop())

            yield Workers(2 * int(ray.cluster_resources().get("CPU", 1)), submit, abandon)

    def each(self, calls: Sequence[Callable[[], Any]], code: Iterable[Any] = ()) -> Iterator[Any]:
        """As :meth:`LocalExecutor.each`, with one piece of work a core."""
        with self.connected() as ray:
            _ship_user_code(ray, code)
            remote = ray.remote(num_cpus=1, max_retries=RETRIES)(_call)
            for reference in [remote.remote(call) for call in calls]:
                yield _answer(ray, reference)


def _count(job: Job, task: Task) -> dict[str, Tally]:
    return _call(lambda: job.count(task))


def _call(call: Callable[[], Any]) -> Any:
    torch.set_num_threads(1)
    return call()


def _answer(ray: Any, reference: Any) -> Any:
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise (error.cause if isinstance(error.cause, InputError) else error) from None


def _ship_user_code(ray: Any, code: Iterable[Any]) -> None:
    """Send along the classes that are not installed, which a worker could not import."""
    for name in {thing.__module__ for thing in code}:
        if is_users(sys.modules[name]):
            ray.cloudpickle.register_pickle_by_value(sys.modules[name])
