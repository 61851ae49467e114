"""What is known of the bits before detection: from a decoder, or because a symbol is fixed."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nafdm_torch.constellation import Constellation
from nafdm_torch.errors import InputError

#: Certain, for every purpose. Detectors work with no more, and the rest is added to their answer.
MAX_PRIOR = 60.0
# No filter is made for less variance than this, in squared half-spacings, however sure a prior is.
PRIOR_FLOOR = 5e-3


def takes_prior(function: Callable[..., Any]) -> bool:
    return "prior" in inspect.signature(function).parameters


def no_prior(name: str) -> InputError:
    return InputError(
        f"the detector {name} takes no prior; MMSE, UnfoldedEP, UnfoldedVAMP and WindowedEP do, "
        "and so does a network with the argument prior"
    )


def flat_prior(prior: Tensor, shape: torch.Size, width: int, like: Tensor) -> Tensor:
    """``[B, width]`` for frames of the batch shape ``shape``, as the real tensor ``like``."""
    prior = torch.as_tensor(prior)
    if not prior.is_floating_point():
        raise InputError(f"prior must be real logits, but is {prior.dtype}")
    if prior.isnan().any():
        raise InputError("prior holds NaN values")
    wanted = (*shape, width)
    sizes = zip(reversed(prior.shape), reversed(wanted), strict=False)
    broadcasts = prior.ndim <= len(wanted) and all(ours in (1, theirs) for ours, theirs in sizes)
    if prior.shape[-1:] != (width,) or not broadcasts:
        raise InputError(f"prior has shape {list(prior.shape)}, but must be {list(wanted)}")
    return prior.to(like).expand(wanted).reshape(shape.numel(), width)


def prior_scores(qam: Constellation, prior: Tensor | None, like: Tensor) -> Tensor:
    """``qam.prior_scores``. Without a prior it is zero for all, in a shape that broadcasts."""
    prior = like.new_zeros(1, qam.bits_per_symbol) if prior is None else prior
    return qam.prior_scores(prior.to(like))


def prior_moments(qam: Constellation, scores: Tensor, streams: int = 1) -> tuple[Tensor, Tensor]:
    """Mean symbols ``[B, K]`` under such scores, and each stream's mean variance ``[B, T]``."""
    means, variances = qam.moments(scores)
    return qam.from_axes(means), variances.sum(-1).unflatten(-1, (streams, -1)).mean(-1)


def least_variance(qam: Constellation) -> float:
    return PRIOR_FLOOR * qam.half_spacing**2
