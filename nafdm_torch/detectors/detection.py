"""A detector's answer, and the forms in which a network may give it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nafdm_torch.constellation import QAM
from nafdm_torch.errors import InputError


class Layer(NamedTuple):
    """One stage of a detector, for training and for inspection.

    Attributes:
        logits: ``[..., N * bits_per_symbol]``.
        equalized: The soft symbols that the logits were read from, ``[..., N]``.
        supervised: Whether training puts its loss on this stage. It always does on the last.
    """

    logits: Tensor
    equalized: Tensor
    supervised: bool = False


@dataclass(frozen=True)
class Detection:
    """A detector's answer.

    Attributes:
        symbols: Decided constellation points, ``[..., N]``.
        bits: Their labels as int8, ``[..., N * bits_per_symbol]``.
        logits: log P(1)/P(0), positive exactly where ``bits`` is 1.
        layers: Every stage in order, if the call asked for ``trace=True``.
        budget_hit: ``[...]``, true where a search was cut short; None for other detectors.
    """

    symbols: Tensor
    bits: Tensor
    logits: Tensor
    layers: tuple[Layer, ...] = ()
    budget_hit: Tensor | None = None

    def unflattened(self, shape: torch.Size) -> "Detection":
        """With the batch dimensions ``shape`` in place of the first."""

        def restore(flat: Tensor) -> Tensor:
            return flat.reshape((*shape, *flat.shape[1:]))

        return Detection(
            restore(self.symbols),
            restore(self.bits),
            restore(self.logits),
            tuple(Layer(restore(a), restore(b), flag) for a, b, flag in self.layers),
            None if self.budget_hit is None else restore(self.budget_hit),
        )


def as_layers(answer: Any, qam: QAM, received: Tensor, name: str) -> list[Layer]:
    """The stages in what the detector ``name`` returned: logits, or a list of logits or layers."""
    several = isinstance(answer, list | tuple) and not isinstance(answer, Layer) and len(answer)
    layers, wanted = [], [len(received), received.shape[-1] * qam.bits_per_symbol]
    for stage in answer if several else [answer]:
        logits = stage.logits if isinstance(stage, Layer) else stage
        if not isinstance(logits, Tensor):
            found = f"a {type(logits).__name__}"
        elif not logits.is_floating_point() or list(logits.shape) != wanted:
            found = f"{logits.dtype} of the shape {list(logits.shape)}"
        else:
            logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
            plain = not isinstance(stage, Layer)
            layers.append(Layer(logits, qam.soft_symbols(logits)) if plain else stage)
            continue
        raise InputError(
            f"the detector {name} returned {found}, but must return real logits of the shape "
            f"{wanted}; constellation.demap(symbols, variance) turns symbols into those"
        )
    return layers


def decided(layers: tuple[Layer, ...], qam: QAM, trace: bool) -> Detection:
    """The answer that the last of the layers gives."""
    logits = layers[-1].logits
    bits = (logits > 0).to(torch.int8)
    return Detection(qam.decide(logits), bits, logits, layers if trace else ())
