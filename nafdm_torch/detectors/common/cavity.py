"""The place in EP and VAMP where a learned step goes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.detectors.common.precision import weights_precision
from nafdm_torch.metering import counted
from nafdm_torch.stock import may_stand_in


class Cavity(NamedTuple):
    """What one layer's linear step says of the n real axes. A symbol's two are next to each other.

    Attributes:
        layer: Counted from 0.
        mean: Of each axis, without the axis's own prior, ``[B, n]``.
        variance: Likewise, ``[B, n]``.
        scores: The log-probabilities ``[B, n, Q]`` of the levels ``constellation.levels()`` that
            follow from those two and from any ``prior``, up to a constant.
        noise_var: sigma^2 per complex sample, ``[B]``.
        memory: Empty in the first layer, and the same object in every later one of the call.
        gram: F^H F over the real axes, ``[B, n, n]``. This and the rest are None in VAMP, which
            forms no matrix.
        matched: F^H r over the real axes, ``[B, n]``.
        posterior_mean: Of the layer's Gaussian posterior, which holds each axis's stand-in for its
            prior, ``[B, n]``. It carries no gradient.
        posterior_covariance: Likewise, ``[B, n, n]``.
    """

    layer: int
    mean: Tensor
    variance: Tensor
    scores: Tensor
    noise_var: Tensor
    memory: dict[str, Any]
    gram: Tensor | None = None
    matched: Tensor | None = None
    posterior_mean: Tensor | None = None
    posterior_covariance: Tensor | None = None


class ScoresLevels(nn.Module):
    """An iteration that asks :meth:`score_levels` in every layer."""

    def score_levels(self, cavity: Cavity) -> Tensor:
        """The scores ``[B, n, Q]`` that give this layer's logits, and the next layer's input.

        Override it to put a network into the iteration. The cavity comes in the precision of the
        weights, while the linear step keeps the precision that it needs.
        """
        return cavity.scores

    @property
    def has_own_scores(self) -> bool:
        return not may_stand_in(self, ["score_levels"])

    @property
    def needs_square_qam(self) -> bool:
        return self.has_own_scores

    def _own_scores(self, cavity: Cavity) -> Tensor:
        dtype = (weights_precision(self) or cavity.scores.dtype).to_real()
        given = Cavity._make(part.to(dtype) if torch.is_tensor(part) else part for part in cavity)
        with counted():
            scores, name = self.score_levels(given), f"{type(self).__name__}.score_levels"
        checks.answer(name, scores, "real scores", cavity.scores.shape, ", as cavity.scores are")
        return scores.to(cavity.scores.dtype)
