"""Calling any ``nn.Module`` as a detector, and leaving it as it was found."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.detection import Detection, Layer, as_layers, decided
from nafdm_torch.detectors.observation import Observation, flatten
from nafdm_torch.errors import InputError
from nafdm_torch.streams import lending_global_generators
from nafdm_torch.waveforms import Waveform

# For each module and method: whether it takes frames in another precision than its weights.
_mixes_precisions: WeakKeyDictionary[nn.Module, dict[str, bool]] = WeakKeyDictionary()


@contextmanager
def keeping_modes(module: nn.Module) -> Iterator[None]:
    """Put every layer's train or eval mode back afterwards."""
    modes = [(layer, layer.training) for layer in module.modules()]
    try:
        yield
    finally:
        # From the top down, and through train(), which a layer may override.
        for layer, mode in modes:
            if layer.training != mode:
                layer.train(mode)


@contextmanager
def evaluating(module: nn.Module, seed: int = 0) -> Iterator[None]:
    """Eval mode without gradients, after which modes, buffers and generators are as before.

    Args:
        module: Any network.
        seed: For what it draws even in eval mode, as Monte-Carlo dropout does.
    """
    buffers = [
        (layer, name, buffer, buffer.clone())
        for layer in module.modules()
        for name, buffer in layer.named_buffers(recurse=False)
        if not is_lazy(buffer) and buffer.numel()
    ]
    with torch.no_grad(), keeping_modes(module), lending_global_generators(seed):
        module.eval()
        try:
            yield
        finally:
            for layer, name, buffer, saved in buffers:
                setattr(layer, name, buffer if torch.equal(buffer, saved) else buffer.copy_(saved))


def weights_precision(module: nn.Module) -> torch.dtype | None:
    """The complex dtype that goes with the module's weights, apart from those of a waveform."""
    layers = [layer for layer in module.modules() if not isinstance(layer, Waveform | QAM)]
    for layer in layers:
        for tensor in chain(layer.parameters(recurse=False), layer.buffers(recurse=False)):
            if tensor.is_floating_point() or tensor.is_complex():
                return torch.promote_types(tensor.dtype, torch.complex64)
    return None


def in_usable_precision(module: nn.Module, name: str, seen: Observation, **options: Any) -> Any:
    """Call the method ``name``, with the frames in the precision of the weights if it needs that.

    A few learned scalars mix with either precision, and then clean frames keep the double that an
    inverse needs. Torch's layers do not mix. Only a trial tells the two apart, so one is made.
    """
    own, method = weights_precision(module), partial(getattr(module, name), **options)
    if own is None or own == seen.received.dtype:
        return method(*seen)
    if name not in (mixes := _mixes_precisions.setdefault(module, {})):
        try:
            with evaluating(module):
                method(*seen.part(torch.arange(min(2, len(seen.received)))))
            mixes[name] = True
        except InputError:
            raise
        except (RuntimeError, ValueError):
            mixes[name] = False
    return method(*(seen if mixes[name] else seen.to(own)))


def detect_with(
    module: nn.Module,
    qam: QAM,
    received: Tensor,
    channel: Channel,
    noise_var: Tensor | float,
    trace: bool = False,
) -> Detection:
    """Call any module on frames ``[..., N]``, and give its answer as a ``Detection``.

    The module gets a flat batch. It may return logits, a list of them or of layers, or any object
    with the attribute ``logits``. With ``trace``, the result has at least one layer.
    """
    options = {"trace": True} if trace and _takes_trace(module) else {}
    shape, seen = flatten(received.shape[-1], received, channel, noise_var)
    if not type(module).__module__.startswith("nafdm_torch."):
        # It may work in place, and the next detector must see the same frames.
        copied = seen.channel.with_taps(seen.channel.taps.clone())
        seen = Observation(seen.received.clone(), copied, seen.noise_var.clone())
    answer = in_usable_precision(module, "__call__", seen, **options)
    name = type(module).__name__
    if not hasattr(answer, "logits") or isinstance(answer, Layer):
        found = decided(tuple(as_layers(answer, qam, seen.received, name)), qam, trace)
        return found.unflattened(shape)
    logits = answer.logits
    symbols = answer.symbols if hasattr(answer, "symbols") else qam.decide(logits)
    layers = tuple(getattr(answer, "layers", ())) or (Layer(logits, symbols),)
    as_layers(Layer(logits, symbols), qam, seen.received, name)
    bits = (answer.bits if hasattr(answer, "bits") else logits > 0).to(torch.int8)
    hits = getattr(answer, "budget_hit", None)
    return Detection(symbols, bits, logits, layers if trace else (), hits).unflattened(shape)


def _takes_trace(module: nn.Module) -> bool:
    return "trace" in inspect.signature(module.forward).parameters
