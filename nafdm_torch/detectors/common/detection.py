"""A detector's answer, and the forms in which a network may give it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation


class Layer(NamedTuple):
    """One stage of a detector, for training and for inspection.

    Attributes:
        logits: ``[..., K * bits_per_symbol]``.
        equalized: The soft symbols that the logits were read from, ``[..., K]``.
        supervised: Whether training puts its loss on this stage. It always does on the last.
    """

    logits: Tensor
    equalized: Tensor
    supervised: bool = False


@dataclass(frozen=True)
class Detection:
    """A detector's answer.

    Attributes:
        symbols: Decided constellation points, ``[..., K]``: N of each stream, one after another.
        bits: Their labels as int8, ``[..., K * bits_per_symbol]``.
        logits: log P(1)/P(0), positive exactly where ``bits`` is 1.
        layers: Every stage in order, if the call asked for ``trace=True``.
        budget_hit: ``[...]``, true where a search was cut short; None for other detectors.
        channel: The estimate that a receiver detected with; None for a detector.
        noise_var: ``[...]``, as a receiver was told it or found it.
        estimates: With ``trace=True``, the receiver's estimate behind each of the ``layers``.
        payload: The information bits, if a decoder had a part in the answer.
    """

    symbols: Tensor
    bits: Tensor
    logits: Tensor
    layers: tuple[Layer, ...] = ()
    budget_hit: Tensor | None = None
    channel: Channel | None = None
    noise_var: Tensor | None = None
    estimates: tuple[Channel, ...] = ()
    payload: Tensor | None = None

    @property
    def stages(self) -> tuple[Layer, ...]:
        """The ``layers``, or else the answer as the only one."""
        return self.layers or (Layer(self.logits, self.symbols),)

    def unflattened(self, shape: torch.Size) -> "Detection":
        """With the batch dimensions ``shape`` in place of the first. A payload has all but one."""
        frames = replace(self, payload=None)
        found = combined([frames], lambda flat: flat.reshape((*shape, *flat.shape[1:])))
        if self.payload is None:
            return found
        return replace(found, payload=self.payload.reshape(*shape[:-1], self.payload.shape[-1]))


def combined(answers: Sequence[Detection], function: Callable[..., Tensor]) -> Detection:
    """The answer whose every tensor is ``function`` of that tensor in each of the ``answers``."""

    def apply(first: Any, *others: Any) -> Any:
        if isinstance(first, Tensor):
            return function(first, *others)
        if isinstance(first, Channel):
            return first.with_taps(function(first.taps, *(other.taps for other in others)))
        if isinstance(first, tuple):
            items = [apply(*same) for same in zip(first, *others, strict=True)]
            return Layer(*items) if isinstance(first, Layer) else tuple(items)
        return first

    return Detection(*(apply(*(getattr(a, f.name) for a in answers)) for f in fields(Detection)))


def joined(parts: Sequence[Detection]) -> Detection:
    """One flat batch after another."""
    return parts[0] if len(parts) == 1 else combined(parts, lambda *same: torch.cat(same))


def as_detection(
    answer: Any, qam: Constellation, shape: tuple[int, int], name: str, trace: bool
) -> Detection:
    """From whatever the module ``name`` returned for B frames of K symbols, the ``shape``."""
    if not hasattr(answer, "logits") or isinstance(answer, Layer):
        return decided(tuple(as_layers(answer, qam, shape, name)), qam, trace)
    logits = answer.logits
    symbols = answer.symbols if hasattr(answer, "symbols") else qam.decide(logits)
    layers = tuple(getattr(answer, "layers", ())) or (Layer(logits, symbols),)
    as_layers(Layer(logits, symbols), qam, shape, name)
    bits = (answer.bits if hasattr(answer, "bits") else logits > 0).to(torch.int8)
    hits, channel = getattr(answer, "budget_hit", None), getattr(answer, "channel", None)
    estimate = channel if isinstance(channel, Channel) else None
    noise_var = answer.noise_var if type(answer) is Detection else None
    return Detection(symbols, bits, logits, layers if trace else (), hits, estimate, noise_var)


def as_layers(answer: Any, qam: Constellation, shape: tuple[int, int], name: str) -> list[Layer]:
    """The stages in what the detector ``name`` returned: logits, or a list of logits or layers."""
    several = isinstance(answer, list | tuple) and not isinstance(answer, Layer) and len(answer)
    layers, wanted = [], [shape[0], shape[1] * qam.bits_per_symbol]
    for stage in answer if several else [answer]:
        whole = isinstance(stage, Layer)
        logits = stage.logits if whole else stage
        way = "; constellation.demap(symbols, variance) turns symbols into those"
        checks.answer(f"the detector {name}", logits, "real logits", wanted, way)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        layers.append(stage if whole else Layer(logits, qam.soft_symbols(logits)))
    return layers


def decided(layers: tuple[Layer, ...], qam: Constellation, trace: bool) -> Detection:
    """The answer that the last of the layers gives."""
    logits = layers[-1].logits
    bits = (logits > 0).to(torch.int8)
    return Detection(qam.decide(logits), bits, logits, layers if trace else ())
