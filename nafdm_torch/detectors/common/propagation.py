"""The layers of expectation propagation, for a whole frame or for a window of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.cavity import Cavity, ScoresLevels
from nafdm_torch.detectors.common.costs import ep_layers
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import as_array, per_layer
from nafdm_torch.detectors.common.linear import regularised_inverse
from nafdm_torch.detectors.common.priors import PRIOR_FLOOR, least_variance, prior_scores
from nafdm_torch.metering import charged
from nafdm_torch.transforms import needs_plain_torch

# A cavity is a difference of precisions as large as 1 / floor, which single precision must resolve.
SINGLE_PRECISION_FLOOR = 2e-4
MIN_CAVITY_PRECISION = 1e-6


class EPLayers(ScoresLevels):
    """EP's learned values and its iteration. :class:`UnfoldedEP` explains both."""

    def _add_layers(
        self,
        iterations: int,
        damping: float | Sequence[float],
        variance_floor: float | Sequence[float],
        relative_floor: float | Sequence[float],
        negative_precision: str,
    ) -> None:
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        count = self.iterations
        self.log_prior_precision = per_layer("prior_precision", 1.0, 1)
        self.log_cavity_scale = per_layer("cavity_scale", 1.0, count)
        self.log_damping = per_layer("damping", damping, count - 1, high=1)
        self.log_variance_scale = per_layer("variance_scale", 1.0, count - 1)
        self.log_variance_floor = per_layer("variance_floor", variance_floor, count - 1)
        self.log_relative_floor = per_layer("relative_floor", relative_floor, count - 1)
        rule = checks.one_of("negative_precision", negative_precision, ("drop", "clip"))
        self.clip = rule == "clip"
        self.log_min_precision = per_layer("min_precision", 0.5, count - 1, self.clip)

    def needs_double(self) -> bool:
        return bool((self.log_variance_floor.exp() < SINGLE_PRECISION_FLOOR).any())

    def propagate(
        self,
        qam: Constellation,
        gram: Tensor,
        matched: Tensor,
        noise_var: Tensor,
        prior: Tensor | None = None,
    ) -> list[Layer]:
        """Every layer, for the system ``[B, n, n]`` and ``[B, n]`` over the real axes."""
        symbols = matched.shape[1] // qam.num_axes
        with charged(lambda _: len(matched) * ep_layers(qam, symbols, self.iterations)):
            return self._layers(qam, gram, matched, noise_var, prior)

    def _layers(
        self,
        qam: Constellation,
        gram: Tensor,
        matched: Tensor,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> list[Layer]:
        weight, system, memory = 2 / noise_var[:, None], (gram, matched), dict[str, Any]()
        gram, matched = gram * weight[..., None], matched * weight
        start = qam.num_axes * self.log_prior_precision.to(matched).exp()
        precision, shift = start.expand_as(matched), torch.zeros_like(matched)
        known, by_symbol = prior_scores(qam, prior, matched), (-1, qam.num_axes)
        if prior is not None:
            mean, variance = (part.flatten(1) for part in qam.moments(known))
            precision = start / (qam.num_axes * variance.clamp_min(least_variance(qam)))
            shift = mean * precision
        refits = self._refits().to(matched).exp()

        layers = []
        for index, cavity_scale in enumerate(self.log_cavity_scale.to(matched).exp()):
            mean, variance, covariance = _posterior(gram, precision, matched + shift)
            cavity = (1 / variance - precision).clamp_min(MIN_CAVITY_PRECISION)
            pull = mean / variance - shift
            cavity, pull = cavity / cavity_scale, pull / cavity_scale
            halves = (part.unflatten(1, by_symbol) / 2 for part in (pull, cavity))
            scores = qam.level_scores(*halves) + known
            if self.has_own_scores:
                own = index, pull / cavity, 1 / cavity, scores.flatten(1, 2), noise_var, memory
                dense = *system, mean.detach(), covariance.detach()
                scores = self._own_scores(Cavity(*own, *dense)).reshape(scores.shape)
            equalized = qam.from_axes((pull / cavity).unflatten(1, by_symbol))
            layers.append(Layer(qam.bit_logits(scores), equalized))
            if index < len(refits):
                damping, variance_scale, floor, relative_floor, least = refits[index]
                mean, variance = (part.flatten(1) for part in qam.moments(scores))
                variance = torch.maximum(variance_scale * variance, floor * qam.half_spacing**2)
                refit = 1 / (variance + relative_floor / cavity) - cavity
                share = damping.clamp_max(1).expand_as(refit)
                if self.clip:
                    refit = torch.maximum(refit, least)
                else:
                    share = share * (refit > 0)
                precision = precision.lerp(refit, share)
                shift = shift.lerp(mean * (refit + cavity) - pull, share)
        return layers

    def kernel_settings(self) -> tuple[Any, ...]:
        """The first precision, the cavity scales, the refits, the rule, and the two floors."""
        first, scales = as_array(self.log_prior_precision).item(), as_array(self.log_cavity_scale)
        floors = MIN_CAVITY_PRECISION, PRIOR_FLOOR
        return first, scales[:, 0], as_array(*self._refits().T), self.clip, floors

    def _refits(self) -> Tensor:
        factors = self.log_damping, self.log_variance_scale
        floors = self.log_variance_floor, self.log_relative_floor, self.log_min_precision
        return torch.stack([*factors, *floors], -1)


def gaussian_posterior(gram: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Means S shift and variances diag(S), for S = (gram + diag(precision))^-1."""
    return _posterior(gram, precision, shift)[:2]


def _posterior(gram: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    shortcut = precision.requires_grad and not gram.requires_grad
    shortcut = shortcut and not needs_plain_torch(gram, precision, shift)
    fixed = precision.detach() if shortcut else precision
    covariance = regularised_inverse(gram, fixed)
    mean = (shift[:, None] @ covariance)[:, 0]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    if shortcut:
        # dS = -S diag(d precision) S: these terms are zero, and carry that gradient in O(n^2).
        change = precision - fixed
        mean = mean - ((change * mean.detach())[:, None] @ covariance)[:, 0]
        variance = variance - (change[:, None] @ covariance.square())[:, 0]
    return mean, variance, covariance
