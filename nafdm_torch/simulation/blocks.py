"""The unit of work: one block of frames, drawn from its own seed and counted by each detector."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import nn

from nafdm_torch.detectors import Detection
from nafdm_torch.errors import InputError
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.adapter import Adapter
from nafdm_torch.simulation import bit_metric
from nafdm_torch.simulation.clock import timed
from nafdm_torch.simulation.tally import Tally
from nafdm_torch.state import Snapshot, evaluating, keeping_modes
from nafdm_torch.streams import Stream, generator_for, network_seed

# These two fix which frames a seed stands for. Changing one needs a new results format version.
TAP_VALUES_PER_BLOCK = 2**20
DOUBLINGS = 5


class Block(NamedTuple):
    number: int
    start: int
    stop: int


class Task(NamedTuple):
    """A block at one SNR, and the frames ``(start, stop)`` in it that each detector still owes."""

    snr_db: float
    block: Block
    spans: dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Job:
    """All that a worker needs. The frames depend on the link, the seed and the SNR alone."""

    link: Link
    detectors: Mapping[str, nn.Module]
    seed: int

    @cached_property
    def adapters(self) -> dict[str, Adapter]:
        return {name: Adapter(detector) for name, detector in self.detectors.items()}

    @cached_property
    def _learned(self) -> dict[str, Snapshot]:
        """Each detector that adapts, as the last block left it."""
        return {}

    @cached_property
    def largest_block(self) -> int:
        values = self.link.tap_values * self.link.frames_per_codeword
        return 1 << max(0, (TAP_VALUES_PER_BLOCK // values).bit_length() - 1)

    def block_at(self, frame: int) -> Block:
        """The block that holds ``frame``. The first ones double, so that easy points end soon."""
        largest = self.largest_block
        first = max(1, largest >> DOUBLINGS)
        if frame < largest:
            number = (frame // first).bit_length()
            return Block(number, (first << number >> 1) if number else 0, first << number)
        start = frame - frame % largest
        return Block((largest // first).bit_length() - 1 + frame // largest, start, start + largest)

    def draw(self, snr_db: float, block: Block) -> Frames:
        generator = generator_for(Stream.EVALUATION, self.seed, block.number, snr_db)
        with keeping_modes(self.link):
            return self.link.eval()(block.stop - block.start, snr_db, generator)

    @torch.no_grad()
    def count(self, task: Task) -> dict[str, Tally]:
        frames, offset = self.draw(task.snr_db, task.block), task.block.start
        seed = network_seed(Stream.EVALUATION, self.seed, task.block.number, task.snr_db)
        return {
            name: self._count(name, frames[start - offset : stop - offset], start, seed)
            for name, (start, stop) in task.spans.items()
        }

    def _count(self, name: str, frames: Frames, start: int, seed: int) -> Tally:
        adapter, detector, learned = self.adapters[name], self.detectors[name], self._learned
        before = learned.get(name) if start else None

        @contextmanager
        def setting() -> Iterator[None]:
            with evaluating(detector, seed):
                if before is not None:
                    before.restore()
                yield
                if adapter.adapts:
                    learned[name] = Snapshot(detector, generators=False)

        call = partial(adapter.receive, self.link, frames)
        found, seconds = timed(call, setting, frames.received.device, name)
        if found.logits.sum().isnan() and found.logits.isnan().any():
            raise InputError(
                f"the detector {name} returned NaN logits; its errors cannot be counted"
            )
        code, hits = self.link.code, found.budget_hit
        bits = found.bits
        if code is not None:
            bits = code.decode(found.logits) if found.payload is None else found.payload
        if bits.shape != frames.payload.shape:
            shapes = f"{list(bits.shape)}, not {list(frames.payload.shape)}"
            raise InputError(f"the detector {name} returned bits of the shape {shapes}")
        wrong, streams = bits ^ frames.payload, self.link.antennas.transmit
        tally = Tally.of(
            wrong.sum(-1), 0 if hits is None else int(hits.sum()), seconds, frames.channel.origin
        )
        if streams > 1 and code is None:
            each = wrong.unflatten(-1, (streams, -1)).sum(-1)
            tally = tally.with_streams(each, frames.channel.origin)
        losses = _logit_losses(frames, found, start)
        sums = _estimation_errors(detector, frames, found, not self.link.hardware.blocks)
        return replace(tally, logit_losses=losses, **sums)


def _logit_losses(frames: Frames, found: Detection, start: int) -> bit_metric.Losses:
    """Of the frames from the number ``start`` on. A decoder's own logits say nothing of a rate."""
    count = min(len(frames), bit_metric.MOST_FRAMES - start)
    if count <= 0 or found.payload is not None or found.logits.shape != frames.bits.shape:
        return ()
    numbers = torch.arange(start, start + count)
    if (origin := frames.channel.origin) is not None:
        # Frames on the same stored realisations are no independent samples.
        numbers = origin.reshape(len(frames), -1)[:count, 0]
    return bit_metric.losses_of(found.logits[:count], frames.bits[:count], numbers)


def _estimation_errors(
    module: nn.Module, frames: Frames, found: Detection, ideal: bool
) -> dict[str, Any]:
    """Known data are a bound on ``ideal`` hardware alone."""
    if found.channel is None:
        return {}
    true = frames.channel
    sums = {"channel_power": true.power(), "channel_error": true.squared_distance(found.channel)}
    for receiver in (layer for layer in module.modules() if ideal and isinstance(layer, Receiver)):
        with evaluating(receiver):
            bound = receiver.with_known_data(frames.received, frames.noise_var, frames.bits)
        sums["known_data_error"] = true.squared_distance(bound)
    return {name: powers.double().sum().item() for name, powers in sums.items()}
