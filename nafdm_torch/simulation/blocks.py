"""The unit of work: one block of frames, drawn from its own seed and counted by each detector."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.analysis.fades import Fades, Mixture
from nafdm_torch.detectors import Detection
from nafdm_torch.errors import InputError
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.adapter import Adapter
from nafdm_torch.receivers.labels import channel_to_estimate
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
    mixture: Mixture | None = None


class Answer(NamedTuple):
    """What a detector found, which of the payload's bits are wrong, and how long it took."""

    found: Detection
    wrong: Tensor
    seconds: float


@dataclass(frozen=True)
class Job:
    """All that a worker needs. Frames depend on the link, the seed, the SNR and any mixture.

    Attributes:
        fades: The link's, if they are weighted.
        by_layer: Whether each layer's errors are counted too.
    """

    link: Link
    detectors: Mapping[str, nn.Module]
    seed: int
    fades: Fades | None = None
    by_layer: bool = False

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
        """Plain frames."""
        generator = generator_for(Stream.EVALUATION, self.seed, block.number, snr_db)
        return self.frames_from(generator, block.stop - block.start, snr_db)

    def frames_from(self, generator: torch.Generator, count: int, snr_db: float) -> Frames:
        with keeping_modes(self.link):
            return self.link.eval()(count, snr_db, generator)

    @torch.no_grad()
    def count(self, task: Task) -> dict[str, Tally]:
        snr_db, (number, offset, end), spans, mixture = task
        generator, weights = generator_for(Stream.EVALUATION, self.seed, number, snr_db), None
        if self.fades is not None and mixture is not None:
            generator = self.fades.draw(end - offset, mixture, generator)
            weights = self.fades.weights(generator, mixture)
        frames = self.frames_from(generator, end - offset, snr_db)
        seed, counted = network_seed(Stream.EVALUATION, self.seed, number, snr_db), {}
        for name, (start, stop) in spans.items():
            own = slice(start - offset, stop - offset)
            each = None if weights is None else weights[own]
            counted[name] = self._count(name, frames[own], each, start, seed)
        return counted

    def detect(self, name: str, frames: Frames, seed: int, start: int = 0) -> Answer:
        """``start`` is the number of the first frame in its point."""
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
        code, bits = self.link.code, found.bits
        if code is not None:
            bits = code.decode(found.logits) if found.payload is None else found.payload
        if bits.shape != frames.payload.shape:
            shapes = f"{list(bits.shape)}, not {list(frames.payload.shape)}"
            raise InputError(f"the detector {name} returned bits of the shape {shapes}")
        return Answer(found, bits ^ frames.payload, seconds)

    def _count(
        self, name: str, frames: Frames, weights: Tensor | None, start: int, seed: int
    ) -> Tally:
        detector, before = self.detectors[name], self._learned.get(name) if start else None
        found, wrong, seconds = self.detect(name, frames, seed, start)
        hits = 0 if found.budget_hit is None else int(found.budget_hit.sum())
        origin, streams = frames.channel.origin, self.link.antennas.transmit
        tally = Tally.of(wrong.sum(-1), hits, seconds, origin, weights)
        if streams > 1 and self.link.code is None:
            tally = tally.with_streams(wrong.unflatten(-1, (streams, -1)).sum(-1), origin, weights)
        if self.by_layer:
            # In a call of its own, so that the answer and its time stay those of the kernel.
            with evaluating(detector, seed):
                if before is not None:
                    before.restore()
                layers = self.adapters[name].receive(self.link, frames, trace=True).stages
            each = [((one.logits > 0) != frames.bits).flatten(1).sum(1) for one in layers]
            tally = tally.with_layers(each, weights)
        losses = _logit_losses(frames, found, start, weights)
        sums = _estimation_errors(detector, self.link, frames, found, weights)
        return replace(tally, logit_losses=losses, **sums)


def _logit_losses(
    frames: Frames, found: Detection, start: int, weights: Tensor | None
) -> bit_metric.Losses:
    """Of the frames from the number ``start`` on. A decoder's own logits say nothing of a rate."""
    count = min(len(frames), bit_metric.MOST_FRAMES - start)
    if count <= 0 or found.payload is not None or found.logits.shape != frames.bits.shape:
        return ()
    numbers = torch.arange(start, start + count)
    if (origin := frames.channel.origin) is not None:
        # Frames on the same stored realisations are no independent samples.
        numbers = origin.reshape(len(frames), -1)[:count, 0]
    weights = None if weights is None else weights[:count]
    return bit_metric.losses_of(found.logits[:count], frames.bits[:count], numbers, weights)


def _estimation_errors(
    module: nn.Module, link: Link, frames: Frames, found: Detection, weights: Tensor | None
) -> dict[str, Any]:
    """Known data are a bound on ideal hardware alone."""
    if found.channel is None:
        return {}
    true, ideal = channel_to_estimate(module, link, frames.channel), not link.hardware.blocks
    sums = {"channel_power": true.power(), "channel_error": true.squared_distance(found.channel)}
    for receiver in (layer for layer in module.modules() if ideal and isinstance(layer, Receiver)):
        with evaluating(receiver):
            bound = receiver.with_known_data(frames.received, frames.noise_var, frames.bits)
        sums["known_data_error"] = true.squared_distance(bound)
    each = 1 if weights is None else weights.reshape(-1, *[1] * (len(true.batch_shape) - 1))
    return {name: (powers.double().cpu() * each).sum().item() for name, powers in sums.items()}
