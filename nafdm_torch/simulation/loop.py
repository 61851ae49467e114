"""The Monte-Carlo loop: every detector on the same frames, each until its own stop."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from torch import nn

from nafdm_torch import checks
from nafdm_torch.analysis.fades import Mixture
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import prepare
from nafdm_torch.simulation.blocks import Job, Task
from nafdm_torch.simulation.executors import Executor, LocalExecutor
from nafdm_torch.simulation.mixtures import chosen_mixture
from nafdm_torch.simulation.tally import Tally

Tallies = dict[tuple[str, float], Tally]


@dataclass
class StopRule:
    """A point ends with the block in which it reaches ``frame_errors``, or at ``max_frames``.

    With ``skip_after_clean``, a detector that ends a point without an error skips the later ones.

    A ``precision`` takes the place of ``frame_errors``: the point ends once the BER's interval
    reaches no further above it than this share. Weighted frames always end on a precision, which by
    default is sqrt(2 / frame_errors). Their interval is then the one without a floor.
    """

    frame_errors: int | None = 100
    max_frames: int = 1_000_000
    skip_after_clean: bool = False
    precision: float | None = None

    def __post_init__(self) -> None:
        if self.frame_errors is not None:
            self.frame_errors = checks.whole_number("frame_errors", self.frame_errors, 1)
        self.max_frames = checks.whole_number("max_frames", self.max_frames, 1)
        checks.flag("skip_after_clean", self.skip_after_clean)
        if self.precision is not None:
            self.precision = checks.positive_number("precision", self.precision, 1)

    def progress(self, tally: Tally, bits_per_frame: int = 1) -> float:
        by_errors = tally.frame_errors / self.frame_errors if self.frame_errors else 0
        if tally.frame_errors and (self.precision or (tally.weighted and self.frame_errors)):
            ber, _, _, high = tally.rates(bits_per_frame)
            wanted = self.precision or math.sqrt(2 / (self.frame_errors or 1))
            by_errors = (wanted * ber / (high - ber)) ** 2 if high > ber else 1
        return min(1.0, max(by_errors, tally.frames / self.max_frames))

    def reached(self, tally: Tally, job: Job) -> bool:
        # Inside a block means that an earlier, lower max_frames cut it; an unbroken run went on.
        between_blocks = job.block_at(tally.frames).start == tally.frames
        done = between_blocks and self.progress(tally, job.link.payload_bits) >= 1
        return done or tally.frames >= self.max_frames


def simulate(
    link: Link,
    detectors: Mapping[str, nn.Module],
    snr_db: Sequence[float],
    stop: StopRule,
    seed: int = 0,
    tallies: Tallies | None = None,
    executor: Executor | None = None,
    on_block: Callable[[float], None] | None = None,
    allow_mismatch: bool = False,
) -> Tallies:
    """Count errors. The counts do not depend on the executor, or on where a run was broken off.

    Args:
        link: What is sent, and through what.
        detectors: By name. Each runs in eval mode, and is left as it was found.
        snr_db: The points, as Es/N0.
        stop: When a detector has seen enough of a point.
        seed: Of the evaluation stream.
        tallies: Counts to continue from, by (name, SNR). They are updated in place.
        executor: Where blocks run; in this process by default.
        on_block: Called with the SNR after each block.
        allow_mismatch: Only warn of a detector that was built for another waveform or alphabet.
    """
    for name, detector in detectors.items():
        prepare(name, detector, link, seed, allow_mismatch)
    points = checks.snr_points("snr_db", snr_db) if len(snr_db) else []
    job, tallies = Job(link, detectors, seed), {} if tallies is None else tallies
    count_errors(job, points, stop, tallies, executor, on_block)
    return tallies


def count_errors(
    job: Job,
    points: Sequence[float],
    stop: StopRule,
    tallies: Tallies,
    executor: Executor | None,
    on_block: Callable[[float], None] | None,
    mixtures: dict[float, Mixture] | None = None,
) -> None:
    """The loop of :func:`simulate`, for detectors and points that are checked already.

    If the job has fades, a point goes on with its entry in ``mixtures``, or gets one there.
    """
    mixtures = {} if mixtures is None else mixtures
    adapting = {name for name, adapter in job.adapters.items() if adapter.adapts}
    if adapting and not isinstance(executor, LocalExecutor | None):
        raise InputError(
            f"{min(adapting)} adapts, so its blocks must run in order; use executor=local"
        )
    with (executor or LocalExecutor()).running(job) as workers:
        names = list(job.detectors)
        for snr in points:
            queue: deque[tuple[Task, Callable[[], dict[str, Tally]]]] = deque()
            next_frame = 0
            # What it had learned was not stored, so it goes through an unfinished point again.
            for name in adapting & _owing(job, stop, tallies, names, snr).keys():
                tallies.pop((name, snr), None)
            while owing := _owing(job, stop, tallies, names, snr):
                if job.fades is not None and snr not in mixtures:
                    mixtures[snr] = chosen_mixture(job, snr, names)
                next_frame = max(next_frame, min(owing.values()))
                while len(queue) < workers.depth and next_frame < stop.max_frames:
                    block = job.block_at(next_frame)
                    end = min(block.stop, stop.max_frames)
                    spans = {n: (max(at, block.start), end) for n, at in owing.items() if at < end}
                    task, next_frame = Task(snr, block, spans, mixtures.get(snr)), block.stop
                    queue.append((task, workers.submit(task)))
                # Blocks are taken in order, and work that ran ahead of a stop is dropped.
                task, result = queue.popleft()
                for name, counted in result().items():
                    if owing.get(name) == task.spans[name][0]:
                        tallies[name, snr] = tallies.get((name, snr), Tally()) + counted
                if on_block is not None:
                    on_block(snr)
            workers.abandon()
            names = _going_on(stop, tallies, names, snr)


def is_complete(job: Job, snr_db: Sequence[float], stop: StopRule, tallies: Tallies) -> bool:
    """Whether :func:`simulate` would add nothing to these counts."""
    names = list(job.detectors)
    for snr in snr_db:
        if _owing(job, stop, tallies, names, snr):
            return False
        names = _going_on(stop, tallies, names, snr)
    return True


def _going_on(stop: StopRule, tallies: Tallies, names: list[str], snr: float) -> list[str]:
    return [name for name in names if not stop.skip_after_clean or tallies[name, snr].frame_errors]


def _owing(
    job: Job, stop: StopRule, tallies: Tallies, names: list[str], snr: float
) -> dict[str, int]:
    """The detectors that have not stopped, each with its next frame."""
    so_far = {name: tallies.get((name, snr), Tally()) for name in names}
    return {name: tally.frames for name, tally in so_far.items() if not stop.reached(tally, job)}
