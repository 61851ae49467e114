"""What ``QAM`` does one axis at a time, for an alphabet of any M points.

Each function stands for the method of its name. Scores are ``[..., N, 1, M]``, where those of the
square grid are ``[..., N, num_axes, Q]``.
"""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch.transforms import as_written


def _axes(alphabet: Any, like: Tensor) -> Tensor:
    """The points as ``[M, num_axes]``, in the precision of the real tensor ``like``."""
    bits = alphabet.point_labels.flatten().to(like.device)
    return alphabet.to_axes(alphabet.map(bits, like.dtype.to_complex())).to(like)


@as_written
def level_scores(alphabet: Any, pull: Tensor, weight: Tensor) -> Tensor:
    axes = _axes(alphabet, pull).T
    return (2 * pull @ axes - weight.expand_as(pull) @ axes**2)[..., None, :]


def prior_scores(alphabet: Any, prior: Tensor) -> Tensor:
    by_symbol = prior.unflatten(-1, (-1, 1, alphabet.bits_per_symbol))
    return by_symbol @ (alphabet.point_labels.T.to(prior) - 0.5)


def bit_logits(alphabet: Any, scores: Tensor, max_log: bool = False) -> Tensor:
    by_bit = alphabet.point_labels.T.argsort(dim=-1, stable=True).unflatten(-1, (2, -1))
    halves = scores[..., by_bit.to(scores.device)]
    total = halves.amax(-1) if max_log else halves.logsumexp(-1)
    return (total[..., 1] - total[..., 0]).flatten(-3)


def moments(alphabet: Any, scores: Tensor) -> tuple[Tensor, Tensor]:
    axes, probability = _axes(alphabet, scores), scores[..., 0, :].softmax(-1)
    mean = probability @ axes
    return mean, (probability[..., None] * (axes - mean[..., None, :]) ** 2).sum(-2)


def decide(alphabet: Any, logits: Tensor) -> Tensor:
    dtype = torch.promote_types(logits.dtype, torch.complex64)
    return alphabet.map((logits > 0).to(torch.int8), dtype).to(dtype)


def soft_symbols(alphabet: Any, logits: Tensor) -> Tensor:
    return alphabet.from_axes(alphabet.moments(alphabet.prior_scores(logits))[0])


def log_variance(alphabet: Any, logits: Tensor) -> Tensor:
    """Over the pairs of each point with the likeliest, which hold nearly all of a small one."""
    scores, axes = alphabet.prior_scores(logits)[..., 0, :].log_softmax(-1), _axes(alphabet, logits)
    gaps = (axes - axes[scores.argmax(-1)][..., None, :]).square().sum(-1)
    return (scores + gaps.log()).logsumexp(-1) + scores.amax(-1)


def clip(alphabet: Any, symbols: Tensor) -> Tensor:
    axes = _axes(alphabet, symbols.real)
    return alphabet.from_axes(alphabet.to_axes(symbols).clamp(axes.amin(0), axes.amax(0)))
