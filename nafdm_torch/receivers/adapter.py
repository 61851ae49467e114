"""The door: any ``nn.Module`` is examined here once, and is then called in one way."""

import inspect
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.detection import Detection, Layer, as_detection
from nafdm_torch.detectors.common.matching import refuse_mismatch
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.common.precision import Precision, weights_precision
from nafdm_torch.detectors.common.priors import MAX_PRIOR, flat_prior, no_prior, takes_prior
from nafdm_torch.errors import InputError
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.metering import charged, free
from nafdm_torch.state import evaluating
from nafdm_torch.stock import is_ours
from nafdm_torch.streams import Stream, generator_for, network_seed
from nafdm_torch.transmitter import Transmitter


class Reception(NamedTuple):
    """A flat batch of B frames, and all that is known of them so far.

    Attributes:
        transmitter: What sent them.
        received: ``[B, N]`` or ``[B, R, N]``, with the pilot unless ``has_pilot`` is false.
        noise_var: ``[B]``; None if it is still to be estimated.
        channel: None if it is still to be estimated.
        prior: Logits of the data, ``[B, frame_bits]``, or None.
        rough: Whether a quick answer will do.
    """

    transmitter: Transmitter
    received: Tensor
    noise_var: Tensor | None
    channel: Channel | None = None
    prior: Tensor | None = None
    rough: bool = False
    has_pilot: bool = True

    def part(self, index: slice | Tensor) -> "Reception":
        """Some of the frames."""
        known = {k: getattr(self, k) for k in ("received", "noise_var", "channel", "prior")}
        return self._replace(**{k: v[index] for k, v in known.items() if v is not None})


class Adapter:
    """Calls any module as ``(seen, trace)``, and checks its answer.

    Attributes:
        needs_channel: False for a receiver. Without an attribute of that name, a module is one if
            its second argument is named ``noise_var``.
        adapts: Whether a layer says that it learns from the frames as they come.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module, self.name, self._precision = module, type(module).__name__, Precision()
        arguments = list(inspect.signature(module.forward).parameters)
        declared = getattr(module, "needs_channel", None)
        needs = arguments[1:2] != ["noise_var"] if declared is None else declared
        self.needs_channel = checks.flag("needs_channel", needs)
        self.takes_trace = "trace" in arguments
        # A Detector always has the argument, so there its algorithm decides.
        algorithm = getattr(module, "detect", module.forward)
        self.takes_prior = "prior" in arguments and takes_prior(algorithm)
        self.is_stage = getattr(module, "is_stage", False)
        self.adapts = any(getattr(layer, "adapts", False) is True for layer in module.modules())

    def receive(
        self, link: Link, frames: Frames, trace: bool = False, prior: Tensor | None = None
    ) -> Detection:
        """The answer for the data of ``frames``. Only a detector is handed their channel."""
        if not self.needs_channel:
            seen = Reception(link.transmitter, frames.received, frames.noise_var, prior=prior)
            return self(seen, trace)
        received, channel, noise_var = frames.observation
        seen = Reception(link.transmitter, received, noise_var, channel, prior, has_pilot=False)
        return self(seen, trace)

    def __call__(self, seen: Reception, trace: bool = False) -> Detection:
        """With ``trace``, the answer has at least one layer.

        A detector that takes a prior is told the symbols that stand in for the guards.
        """
        if seen.prior is not None and not self.takes_prior:
            raise no_prior(self.name)
        if not self.needs_channel:
            return self._call_receiver(seen, trace)
        given: Any = seen.received, seen.channel, seen.noise_var
        if seen.has_pilot and (framing := seen.transmitter.framing):
            given = framing.without_pilot(*given)
        layout, prior = seen.transmitter.layout, seen.prior
        if self.is_stage or layout is None or not layout.has_guards:
            return self._call_detector(seen, given, prior, trace)
        if prior is None and self.takes_prior:
            width = layout.data_symbols * layout.constellation.bits_per_symbol
            prior = seen.received.real.new_zeros(width)
        if prior is not None:
            prior = layout.placed(prior, torch.where(layout.filling > 0, MAX_PRIOR, -MAX_PRIOR))
        found, pick = self._call_detector(seen, given, prior, trace), layout.picked
        layers = tuple(Layer(pick(logits), pick(soft), flag) for logits, soft, flag in found.layers)
        parts: dict[str, Any] = {k: pick(getattr(found, k)) for k in ("symbols", "bits", "logits")}
        return replace(found, **parts, layers=layers)

    def _call_receiver(self, seen: Reception, trace: bool) -> Detection:
        received, noise_var, sender = seen.received, seen.noise_var, seen.transmitter
        options = self._options(trace, seen.prior)
        if self.is_stage:
            return self.module(received, noise_var, **options)
        if noise_var is None:
            raise InputError(f"the receiver {self.name} must be told noise_var")
        shape, dtype = noise_var.shape, weights_precision(self.module) or received.dtype
        received = received.flatten(0, len(shape) - 1).to(dtype, copy=True)
        noise_var = noise_var.flatten().to(dtype.to_real(), copy=True)
        answer = self.module(received, noise_var, **options)
        return self._read(answer, sender, (len(received), sender.data_symbols), trace, shape)

    def _call_detector(
        self, seen: Reception, given: Any, prior: Tensor | None, trace: bool
    ) -> Detection:
        module, sender = self.module, seen.transmitter
        module = module.rough() if seen.rough and isinstance(module, Detector) else module
        if self.is_stage or is_ours(module):
            found = module(*given, **self._options(trace, prior))
            return replace(found, layers=found.stages) if trace else found
        shape, flat = Observation.of(sender.waveform.num_samples, *given)
        # It may work in place, and the next detector must see the same frames.
        channel = flat.channel.with_taps(flat.channel.taps.clone())
        flat = Observation(flat.received.clone(), channel, flat.noise_var.clone())
        symbols = flat.symbols_shape(sender.waveform)
        if prior is not None:
            width = symbols[1] * sender.constellation.bits_per_symbol
            prior = flat_prior(prior, shape, width, flat.noise_var).clone()
        try:
            call = partial(module, **self._options(trace, None))
            answer = flat.given_to(module, call, self._precision, prior)
            return self._read(answer, sender, symbols, trace, shape)
        except (RuntimeError, ValueError, IndexError) as error:
            # A network that was written for one antenna fails with some clash of shapes.
            if len(channel.received_shape) == 1:
                raise
            raise InputError(
                f"{self.name} failed on {channel.num_antennas} x {channel.num_streams} antennas: "
                f"{error}. Frames are [B, R, N] there, and logits go stream after stream; "
                "LinearSystem(waveform, channel) serves any number of antennas"
            ) from error

    def _options(self, trace: bool, prior: Tensor | None) -> dict[str, Any]:
        options: dict[str, Any] = {"trace": True} if trace and self.takes_trace else {}
        return options if prior is None else options | {"prior": prior}

    def _read(
        self, answer: Any, sender: Transmitter, symbols: Any, trace: bool, shape: torch.Size
    ) -> Detection:
        with charged(free):  # The network has done its work.
            found = as_detection(answer, sender.constellation, symbols, self.name, trace)
        return found.unflattened(shape)


def prepare(name: str, module: Any, link: Link, seed: int, allow_mismatch: bool = False) -> None:
    """Refuse a module that was built for another transmitter, and size its lazy layers."""
    refuse_mismatch(name, module, link, allow_mismatch)
    # A lazy layer that was given its weights still changes its class in its first call.
    unfinished = any(getattr(layer, "cls_to_become", None) for layer in module.modules())
    if unfinished or any(map(is_lazy, chain(module.parameters(), module.buffers()))):
        with evaluating(module, network_seed(Stream.ANALYSIS, seed)):
            receive(module, link, link(2, 20.0, generator_for(Stream.ANALYSIS, seed)))


def receive(module: nn.Module, link: Link, frames: Frames, trace: bool = False) -> Detection:
    """Any module's answer for the data of ``frames``. Only a detector is handed their channel."""
    return Adapter(module).receive(link, frames, trace)
