"""Turns round a detector that take out what the radios did to a frame."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import without_keys
from nafdm_torch.detectors.common.detection import Detection, combined
from nafdm_torch.detectors.common.learned import per_layer
from nafdm_torch.detectors.common.observation import MAX_ASSUMED_SNR, MIN_NOISE_VAR
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.frames import Frames
from nafdm_torch.hardware import Oversampler
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Reception
from nafdm_torch.receivers.gain_network import GainNetwork
from nafdm_torch.receivers.memory import MemoryFilters
from nafdm_torch.receivers.phase_filter import PhaseFilter, turned_back
from nafdm_torch.receivers.stage import Detect, Stage, innermost, stage_for
from nafdm_torch.state import evaluating, twin
from nafdm_torch.waveforms.ici import squared_magnitude

IMPAIRMENTS = ("amplifier", "oscillator")
# A frame that a turn has moved by less than this share of its noise gains nothing from another.
SETTLED = 0.1
USUAL_MEMORY = 18


class Compensator(Stage):
    """Detects, works out what the hardware did to the detected frame, takes that out, and repeats.

    It knows the link's pulse and which blocks the link has, but none of their values. A frame
    leaves once a turn changes none of its decisions, or moves it by far less than its noise.

    Learned: the amplifier, as a small network with filters for its memory, and the carrier offset.
    For each turn also the filter that tracks the phase, the damping, the scale on the logits, and
    the noise that is added for what remains.

    Args:
        link: The one that it is for.
        detector: Any module that maps ``(received, channel, noise_var)`` to logits, or a stage.
            Estimation runs inside the turns however it is nested, so that it sees clean frames.
        turns: The most calls of the detector.
        impairments: Of ``"amplifier"`` and ``"oscillator"``. None takes those that the link has. A
            user's block counts as the one at its end, and a link without hardware has both.
        pulse: The options of the transmitter's :class:`Oversampler`; the link's by default.
        hidden: Units of the amplifier's network.
        memory: The samples that the amplifier's filters span. None is 18, or 0 where the link has
            one of the built-in amplifiers, which have no memory.
    """

    role = "compensation"
    later_options: ClassVar[Mapping[str, Any]] = {"memory": 0}
    recipe = Recipe(
        (14, 24), batch_size=64, max_steps=150, lr=0.05, loss="misfit", validation_frames=512
    )

    def __init__(
        self,
        link: Link,
        detector: nn.Module,
        turns: int = 8,
        impairments: Sequence[str] | None = None,
        pulse: Mapping[str, Any] | None = None,
        hidden: int = 12,
        memory: int | None = None,
    ) -> None:
        super().__init__(link, detector)
        modelled = _modelled(link, impairments)
        count = checks.whole_number("turns", turns, 1, checks.MAX_LAYERS)
        if pulse is None:
            pulse = {} if link.amplifier is None else link.amplifier.oversampler.options
        checks.check_keys(pulse, Oversampler().options, "pulse")
        self.oversampler = Oversampler(**pulse)
        hidden = checks.whole_number("hidden", hidden, 1, 256)
        self.options.update(turns=count, impairments=modelled, pulse=self.oversampler.options)
        self.amplifier = GainNetwork(hidden) if "amplifier" in modelled else None
        self.phase = PhaseFilter(count - 1) if "oscillator" in modelled else None
        self.log_first_noise = per_layer("first_noise", 0.03, 1)
        self.log_floor = per_layer("floor", 5e-4, count - 1)
        self.log_doubt_scale = per_layer("doubt_scale", 0.1, count - 1)
        self.log_residual_scale = per_layer("residual_scale", 0.2, count - 1)
        self.log_logit_scale = per_layer("logit_scale", 4.0, count - 1)
        self.log_damping = per_layer("damping", 1.0, count - 1)
        self._memory_is_open = memory is None
        if memory is None:
            built_in = link.amplifier is not None and isinstance(link.amplifier.model, str)
            memory = 0 if built_in and link.hardware.transmit_block is None else USUAL_MEMORY
        elif memory and self.amplifier is None:
            no_effect("memory", "on a compensator that models no amplifier")
        self.set_memory(checks.whole_number("memory", memory, 0, 256))
        if self._memory_is_open and self.filters is not None:
            self.defaults_of_0_3 = {"memory": 0}

    def set_memory(self, memory: int) -> None:
        """Start with new filters of this span."""
        self.options["memory"] = memory = 0 if self.amplifier is None else memory
        self.filters = MemoryFilters(memory).to(self.log_floor) if memory else None

    @classmethod
    def stored_options(cls, stored: StoredDetector, **given: Any) -> dict[str, Any]:
        """The memory comes with the values, since a subclass may not have that argument."""
        return without_keys(super().stored_options(stored), ["memory"]) | given

    def take_values(self, stored: StoredDetector) -> None:
        """A memory that was asked for starts at 0, if the file has none."""
        asked, held = self.options["memory"], stored.detector.get("memory", 0)
        if not self._memory_is_open and held and held != asked:
            raise InputError(f"the weights in {stored.path} do not fit: trained with memory={held}")
        self.set_memory(held)
        super().take_values(stored)
        if not (self._memory_is_open or held):
            self.set_memory(asked)

    def goes_round(self, other: Stage) -> bool:
        return other.role == "estimation"

    def gain(self, like: Tensor) -> Tensor:
        """The part of the amplifier that is linear, which a detector takes as the channel's."""
        return like.new_ones(()) if self.amplifier is None else self.amplifier.linear_gain(like)

    def sent(self, samples: Tensor) -> Tensor:
        """What it takes the transmitter to make of frames from ``link.modulate``."""
        if self.amplifier is None:
            return samples
        return self.oversampler.down(self.amplified(self.oversampler.up(samples)))

    def amplified(self, signal: Tensor) -> Tensor:
        """An oversampled signal behind the amplifier's curve and its memory."""
        output = signal if self.amplifier is None else self.amplifier(signal)
        return output if self.filters is None else output + self.filters(signal, self.oversampler)

    def heard(self, samples: Tensor) -> Tensor:
        """What it takes the receiving radio to make of them behind the channel, phase apart."""
        return samples

    def run(self, seen: Reception, detect: Detect, trace: bool) -> Detection:
        """With ``trace``, each turn's answer is a layer."""
        answers: list[Detection] = []
        for rows, _, _, found in self._turns(lambda now: detect(now, trace), seen):
            found = replace(found, layers=found.layers[-1:], estimates=())
            if answers:
                merge = partial(_with_rows, rows)
                found = combined([answers[-1] if trace else answers.pop(), found], merge)
            answers.append(found)
        answers += answers[-1:] * (self.options["turns"] - len(answers)) * trace
        found = answers[-1]
        if trace:
            # Values that no frame of the batch reaches get a gradient too, of zero.
            nothing = 0 * sum(value.sum() for value in self.own_parameters())
            last = (answer.stages[-1] for answer in answers)
            layers = (one._replace(logits=one.logits + nothing, supervised=True) for one in last)
            found = replace(found, layers=tuple(layers))
        if seen.channel is not None:
            return replace(found, channel=None)
        gain = self.gain(seen.received.real)
        channels = [a.channel.with_taps(a.channel.taps / gain) for a in answers if a.channel]
        noise_var = found.noise_var if seen.noise_var is None else seen.noise_var
        estimates = tuple(channels) if trace else ()
        return replace(found, channel=channels[-1], noise_var=noise_var, estimates=estimates)

    def misfit(self, frames: Frames) -> Tensor:
        """The loss of each frame, ``[B]``: how far the models are from it, and how well turns do.

        The models are fitted to the true bits, since wrong decisions would mislead them. A turn
        that leaves the power e, and tells the detector the noise v, costs log(v / sigma^2) + e / v
        - 1. The detector gets the true channel, and no gradient.
        """
        shape, seen, samples, missed, offset = self._against_models(frames)
        assert seen.channel is not None and seen.noise_var is not None
        least = self._power(seen.received) / MAX_ASSUMED_SNR + MIN_NOISE_VAR
        noise_var, detector = seen.noise_var.maximum(least), innermost(self)
        of_models = ((missed / noise_var + 1) / 2).log()

        def detect(now: Reception) -> Detection:
            with evaluating(detector):
                return self.adapted(detector)(now)

        total, count = torch.zeros_like(noise_var), torch.zeros_like(noise_var)
        models = (model for model in (self.amplifier, self.filters) if model is not None)
        weights = [value for model in models for value in model.parameters()]
        frozen = [value.requires_grad_(False) for value in weights if value.requires_grad]
        try:
            ideal = self.gain(noise_var) * seen.channel.apply(samples)
            for rows, cleaned, added, _ in self._turns(detect, seen, offset):
                left, noise = self._power(cleaned - ideal[rows]), noise_var[rows]
                cost = (added / noise).log1p() + left / (noise + added) - 1
                total = total.index_add(0, rows, cost)
                count[rows] += 1
        finally:
            for value in frozen:
                value.requires_grad_()
        return (of_models + total / count).view(shape)

    def unexplained(self, frames: Frames) -> Tensor:
        """The share of each frame's power that the models and its bits leave, ``[B]``."""
        shape, seen, _, missed, _ = self._against_models(frames)
        power = self._power(seen.received)
        return ((missed + MIN_NOISE_VAR) / (power + MIN_NOISE_VAR)).view(shape)

    def _against_models(
        self, frames: Frames
    ) -> tuple[torch.Size, Reception, Tensor, Tensor, Tensor | None]:
        """The batch shape, the flat frames, their ideal samples, the power missed, any offset."""
        shape, seen = twin(self, needs_channel=True).flat(*frames.observation)
        assert seen.channel is not None
        symbols = self.constellation.map(frames.bits.flatten(0, -2), seen.received.dtype)
        samples = seen.transmitter.modulate(symbols)
        expected, steady = seen.channel.apply(self.sent(samples)), seen.received
        if self.phase is None:
            return shape, seen, samples, self._power(steady - expected), None
        offset, steady = self.phase.measured(seen.received, expected.detach())
        # The mean square of the phase that an error in the offset gives a frame.
        turned = (2 * math.pi * (self.phase.carrier_offset.to(offset) - offset)) ** 2 / 3
        missed = self._power(steady - expected) + turned * self._power(steady)
        return shape, seen, samples, missed, offset

    def _turns(
        self,
        detect: Callable[[Reception], Detection],
        seen: Reception,
        offset: Tensor | None = None,
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Detection]]:
        """Of each turn: the rows that are left, their cleaned frames, added noise and answer.

        ``offset`` stands in for the learned carrier offset.
        """
        received, like = seen.received, seen.received.real
        gain, power = self.gain(like), self._power(received)
        if seen.channel is not None:
            seen = seen._replace(channel=seen.channel.with_taps(gain * seen.channel.taps))
        if self.phase is not None:
            offset = self.phase.carrier_offset if offset is None else offset
            received = turned_back(received, offset)
        rows = torch.arange(len(received), device=like.device)
        cleaned, distortion = received, torch.zeros_like(received)
        before, moved = None, power  # The decisions of the last turn, and how far it moved a frame.
        phases = like.new_zeros(len(received), received.shape[-1])
        added = self.log_first_noise.to(like).exp() * power
        scales = self.log_doubt_scale, self.log_residual_scale, self.log_logit_scale
        schedule = torch.stack([self.log_floor, *scales, self.log_damping], -1).exp()
        for number, values in enumerate([*schedule.to(like), None]):
            noise_var = None if seen.noise_var is None else seen.noise_var + added
            rough = seen.rough or not (number or values is None)
            found = detect(seen._replace(received=cleaned, noise_var=noise_var, rough=rough))
            yield rows, cleaned, added, found
            if values is None:
                return
            bits, logits = found.bits, found.logits.to(like)
            channel = seen.channel or found.channel
            noise_var = found.noise_var if seen.noise_var is None else seen.noise_var
            if channel is None or noise_var is None:
                raise InputError(
                    "compensation needs a detector, or a receiver that gives its channel"
                )
            going: slice | Tensor = slice(None)
            if before is not None:
                going = (bits != before).any(-1) & (moved > SETTLED * noise_var)
            signals = (part[going] for part in (received, cleaned, distortion, phases))
            received, cleaned, distortion, phases = signals
            facts = (part[going] for part in (rows, power, added, noise_var, logits, bits))
            rows, power, added, noise_var, logits, before = facts
            if not len(rows):
                return
            seen, channel = seen.part(going), self.waveform.behind_prefix(channel[going])
            floor, doubt_scale, residual_scale, logit_scale, damping = values
            mean, doubt = self._mean_frame(seen, logit_scale * logits)
            fresh = channel.apply(self.sent(mean) / gain - mean)
            expected, turned = channel.apply(mean) + fresh, received
            if (heard := self.heard(expected)) is not expected:
                fresh, expected = fresh + heard - expected, heard
            if self.phase is not None:
                noise = (noise_var + added) / power.clamp_min(MIN_NOISE_VAR)
                phases, turned = self.phase(received, expected, phases, noise, doubt, number)
            distortion = distortion + damping * (fresh - distortion)
            cleaned, earlier = turned - distortion, cleaned
            moved = self._power(cleaned - earlier)
            residual = (self._power(turned - expected) - noise_var).clamp_min(0)
            added = power * (floor + doubt_scale * doubt) + residual_scale * residual

    def _mean_frame(self, seen: Reception, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The mean samples, and about the mean variance of a symbol ``[B]``."""
        qam = self.constellation
        means = qam.soft_symbols(logits)
        distance = qam.to_axes(qam.decide(logits) - means).abs().sum(-1).mean(-1)
        return seen.transmitter.modulate(means), 2 * qam.half_spacing * distance

    def _power(self, frames: Tensor) -> Tensor:
        """Of the samples that a receiver keeps."""
        kept = self.waveform.kept_samples / self.waveform.num_samples
        return squared_magnitude(frames).flatten(1).mean(-1) / kept


def learning_compensator(receiver: nn.Module) -> Compensator | None:
    """The one among the receiver's stages, unless its values are all frozen."""
    found = stage_for(Compensator.role, receiver)
    return found if found and any(v.requires_grad for v in found.own_parameters()) else None


def _with_rows(rows: Tensor, whole: Tensor, part: Tensor) -> Tensor:
    return whole.index_put((rows,), part.to(whole))


def _modelled(link: Link, given: Sequence[str] | None) -> list[str]:
    if given is not None:
        names = [given] if isinstance(given, str) else given
        return sorted({checks.one_of("impairments", name, IMPAIRMENTS) for name in names})
    radio = link.hardware
    has = radio.shapes_what_is_sent, not (radio.oscillator is None and radio.receive_block is None)
    return [name for name, there in zip(IMPAIRMENTS, has, strict=True) if there or not radio.blocks]
