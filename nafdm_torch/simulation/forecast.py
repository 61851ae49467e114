"""Whether an evaluation may take hours, and which setting would make it faster.

The costs are rough: seconds on one core of the machine in docs/speed.md, good to a factor of 3.
"""

import math
from collections.abc import Mapping, Sequence

import torch

from nafdm_torch.detectors import Cost, Detector, Steps
from nafdm_torch.progress import LONG_SECONDS, duration
from nafdm_torch.simulation.blocks import Job
from nafdm_torch.simulation.loop import StopRule, Tallies
from nafdm_torch.simulation.tally import Tally

# For each multiplication in a kernel and in torch, and for each K^3 of torch's dense matrices.
KERNEL, TORCH, DENSE = 5e-11, 4e-10, 1e-9
# Multiplications for each symbol of a transform by FFT.
FAST_TRANSFORM = 100
LANES = 16


def stated_cost(job: Job, name: str) -> Cost | None:
    detector, waveform = job.detectors[name], job.link.waveform
    size = waveform.num_subcarriers
    fast = waveform.without_precoder().fast_form() is not None
    transform = size * (FAST_TRANSFORM if fast else 4 * size)
    steps = Steps.of(job.link, transform)
    return detector.known_cost(steps) if isinstance(detector, Detector) else None


def seconds_a_frame(job: Job, name: str) -> float | None:
    """None for a detector that states no cost. One that cannot fit in memory is refused."""
    detector, antennas = job.detectors[name], job.link.antennas
    if not isinstance(detector, Detector) or (cost := stated_cost(job, name)) is None:
        return None
    with torch.no_grad():
        compiled = detector.may_compile() and detector.usable_launch() is not None
    if compiled:
        from nafdm_torch.kernels.launch import band_of, thread_bytes

        size = job.link.waveform.num_samples
        thread_bytes(size, antennas.transmit, band_of(job.link.channel.delays(size), size), 0)
        # A block with fewer frames than lanes takes as long as a full one.
        return max(1, LANES / job.largest_block) * cost.multiplications * KERNEL
    detector.frames_at_once(antennas.receive, antennas.transmit)
    symbols = antennas.transmit * job.link.waveform.num_subcarriers
    return max(cost.multiplications * TORCH, symbols**3 * DENSE if detector.dense_matrices else 0)


def forecast(
    job: Job, points: Sequence[float], stop: StopRule, tallies: Tallies, costs: Mapping[str, float]
) -> str:
    """What to say if detectors at these costs, in seconds a frame, may take hours; else nothing."""

    def seconds(name: str, frames: int) -> float:
        done = [tallies.get((name, snr), Tally()) for snr in points]
        left = (max(0, frames - tally.frames) for tally in done if not stop.reached(tally, job))
        return costs[name] * sum(left)

    most = {name: seconds(name, stop.max_frames) for name in costs}
    if sum(most.values()) < LONG_SECONDS:
        return ""
    fewest = min(stop.frame_errors or math.inf, stop.max_frames)
    least = sum(seconds(name, int(fewest)) for name in costs)
    slowest = max(most, key=most.__getitem__)
    span = f"about {duration(least)}"
    if fewest < stop.max_frames:
        span = f"from {duration(least)} to {duration(sum(most.values()))}, as errors come"
    return (
        f"This run may take hours: {span}. Most of it is {slowest}, at {costs[slowest]:.2g} s a "
        f"frame. To go faster, {_faster(job, slowest)}lower stop.max_frames."
    )


def estimated_costs(job: Job) -> dict[str, float]:
    known = {name: seconds_a_frame(job, name) for name in job.detectors}
    cores = max(1, min(torch.get_num_threads(), job.largest_block // LANES))
    return {name: cost / cores for name, cost in known.items() if cost is not None}


class MeasuredCosts:
    """The cost of any detector, from the quickest of its first blocks, which are small."""

    BLOCKS = 4

    def __init__(self, tallies: Tallies) -> None:
        self.before, self.seen = dict(tallies), dict[str, list[float]]()

    def update(self, tallies: Tallies) -> dict[str, float]:
        """The cost of each detector that has just done its first few blocks."""
        ready: dict[str, float] = {}
        for key, now in tallies.items():
            then, seen = self.before.get(key, Tally()), self.seen.setdefault(key[0], [])
            if now.frames > then.frames:
                seen.append((now.seconds - then.seconds) / (now.frames - then.frames))
                ready |= {key[0]: min(seen)} if len(seen) == self.BLOCKS else {}
        self.before = dict(tallies)
        return ready


def _faster(job: Job, name: str) -> str:
    cost = stated_cost(job, name)
    advice = cost.advice.format(name=name) if cost else ""
    if getattr(job.detectors[name], "backend", None) == "torch":
        advice = f"set detectors.{name}.backend=auto"
    return advice and f"{advice}, or "
