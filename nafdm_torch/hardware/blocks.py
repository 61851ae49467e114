"""Calling and describing any module that maps samples to samples."""

import inspect
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import Described, describe, layout_digest
from nafdm_torch.digests import tensor_digest
from nafdm_torch.errors import InputError
from nafdm_torch.state import keeping_modes
from nafdm_torch.stock import is_ours


def through(
    name: str, block: nn.Module, samples: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """The block's checked answer. It gets a copy, in the precision of its weights, in eval mode."""
    wants = generator is not None and "generator" in inspect.signature(block.forward).parameters
    tensors = chain(block.parameters(), block.buffers())
    weights = (t.dtype for t in tensors if t.is_floating_point() or t.is_complex())
    dtype = torch.promote_types(next(weights, samples.dtype), torch.complex64)
    with keeping_modes(block):
        block.eval()
        answer = block(samples.to(dtype, copy=True), **({"generator": generator} if wants else {}))
    name = f"{name} ({type(block).__name__})"
    checks.answer(name, answer, "complex samples", samples.shape)
    if not answer.sum().isfinite():
        raise InputError(f"{name} returned NaN or infinite values")
    return answer.to(samples.dtype)


def describe_block(block: nn.Module) -> dict[str, Any]:
    """With its weights, which a training leaves alone. Their precision does not count."""
    described = block.describe() if isinstance(block, Described) else describe(block)
    if is_ours(block):
        return described
    tensors = {k: v for k, v in block.state_dict().items() if isinstance(v, Tensor)}
    state = {name: tensor.to("cpu", torch.complex64) for name, tensor in tensors.items()}
    weights = {"weights": tensor_digest(state)} if state else {}
    return described | {"layers": layout_digest(block)} | weights
