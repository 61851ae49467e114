"""Unrolled vector approximate message passing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.cavity import Cavity, ScoresLevels
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector, as_array, per_layer
from nafdm_torch.detectors.common.linear import MIN_GAIN
from nafdm_torch.detectors.common.priors import least_variance, prior_moments, prior_scores
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import ici_power

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch

# Dividing out more of the input than this would blow up the extrinsic values.
MAX_ONSAGER = 0.9
# Below this the solve returns too little of the residual for single precision.
MIN_VARIANCE = 1e-7
# A layer's gain is 1 - mse, which single precision must resolve.
SINGLE_PRECISION_GAIN = 1e-3


class UnfoldedVAMP(ScoresLevels, LearnedDetector):
    """Soft ID's iteration, with the residual equalised anew and extrinsic values fed back.

    Untrained, it is damped VAMP (or OAMP). From the mean p = 0 and the variance v = 1, or from
    those of a prior, a layer is:

    1. z = p + A (H^H H + sigma^2 / v)^-1 H^H (r - H A^H p) / g, where g is that solve's mean gain.
    2. z has the variance tau = v (1 / g - 1) + v ICI, and gives the means m and their variance w.
    3. With d = w / tau, p moves towards (m - d z) / (1 - d), and v towards w / (1 - d) + f tau.

    Learned in each layer: both dampings, f, and scales on v in the solve, on the step, on both
    parts of tau and on d. A layer costs a banded solve and two transforms, with gradients too.
    Each stream has its own v, g and d. A network goes in through :meth:`score_levels`.

    Args:
        iterations: Layers; the first is the unbiased MMSE detector.
        damping: Start value of the new share in p and in v; one number, or one for each layer but
            the last.
        variance_floor: Start value of f, likewise.
        variance_scale: Start value of the scales on tau.
    """

    start_values = ("damping", "variance_floor", "variance_scale")
    algorithm: ClassVar[tuple[str, ...]] = ("detect", "score_levels")
    dense_matrices = 0

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 10,
        damping: float | Sequence[float] = 0.7,
        variance_floor: float | Sequence[float] = 0.02,
        variance_scale: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        count = self.iterations
        self.log_prior_scale = per_layer("prior_scale", 1.0, count)
        self.log_step = per_layer("step", 1.0, count)
        self.log_noise_scale = per_layer("variance_scale", variance_scale, count)
        self.log_ici_scale = per_layer("variance_scale", variance_scale, count)
        self.log_onsager_scale = per_layer("onsager_scale", 1.0, count - 1)
        self.log_damping = per_layer("damping", damping, count - 1, high=1)
        self.log_variance_damping = per_layer("damping", damping, count - 1, high=1)
        self.log_variance_floor = per_layer("variance_floor", variance_floor, count - 1)

    def constrain(self) -> None:
        super().constrain()
        self.log_variance_damping.clamp_(max=0)

    def needs_double(self) -> bool:
        """Once all symbols are sure, the gain sinks to the variance floor as damping allows."""
        dampings, floors = self._feedback().detach().exp().T[-2:]
        gains = [floors.new_ones(())]
        for damping, floor in zip(dampings, floors, strict=True):
            gains.append(gains[-1].lerp(floor, damping))
        return bool(torch.stack(gains).min() < SINGLE_PRECISION_GAIN)

    @as_written
    def detect(
        self, received: Tensor, channel: Channel, noise_var: Tensor, prior: Tensor | None = None
    ) -> list[Layer]:
        system, qam = LinearSystem(self.waveform, channel), self.constellation
        ici, each = ici_power(self.waveform).to(noise_var), system.per_symbol
        feedback, streams = self._feedback().to(noise_var).exp(), system.num_streams
        mean, variance = received.new_zeros(()), noise_var.new_ones(len(received), streams)
        known, layers, memory = prior_scores(qam, prior, noise_var), [], dict[str, Any]()
        if prior is not None:
            mean, variance = prior_moments(qam, known, streams)
            variance = variance.clamp_min(least_variance(qam))
        for index, scales in enumerate(self._scales().to(noise_var).exp()):
            prior_scale, step, noise_scale, ici_scale = scales
            residual = received - system.apply(mean) if index or prior is not None else received
            assumed = prior_scale * variance
            update, mse = system.equalize(residual, noise_var, assumed)
            gain = (1 - mse).clamp_min(MIN_GAIN)
            equalized = mean + update * each(step / gain)
            spread = noise_scale * assumed * mse / gain + ici_scale * variance * ici
            axes, weight = qam.to_axes(equalized), 1 / each(spread)[..., None]
            scores = qam.level_scores(axes * weight, weight) + known
            if self.has_own_scores:
                moments = axes.flatten(1), (0.5 / weight).expand_as(axes).flatten(1)
                cavity = Cavity(index, *moments, scores.flatten(1, 2), noise_var, memory)
                scores = self._own_scores(cavity).reshape(scores.shape)
            layers.append(Layer(qam.bit_logits(scores), equalized))
            if index < len(feedback):
                onsager_scale, damping, variance_damping, floor = feedback[index]
                means, left = prior_moments(qam, scores, streams)
                onsager = (onsager_scale * left / spread).clamp_max(MAX_ONSAGER)
                extrinsic = (means - each(onsager) * equalized) / each(1 - onsager)
                mean = mean + damping * (extrinsic - mean)
                target = left / (1 - onsager) + floor * spread
                variance = variance + variance_damping * (target - variance)
                variance = variance.clamp(MIN_VARIANCE, 1)
        return layers

    def cost(self, steps: Steps) -> Cost:
        layer = steps.equalizer + 10 * steps.symbols + steps.decisions(self.constellation)
        return Cost(self.iterations * layer + (self.iterations - 1) * steps.link)

    def launch(self) -> "Launch | None":
        from nafdm_torch.kernels.vamp import bind_vamp

        schedules = as_array(*self._scales().T), as_array(*self._feedback().T)
        limits = MIN_GAIN, MAX_ONSAGER, MIN_VARIANCE, least_variance(self.constellation)
        return bind_vamp(self.waveform, self.constellation, *schedules, limits)

    def _scales(self) -> Tensor:
        parts = self.log_prior_scale, self.log_step, self.log_noise_scale, self.log_ici_scale
        return torch.stack(parts, -1)

    def _feedback(self) -> Tensor:
        dampings = self.log_damping, self.log_variance_damping
        return torch.stack([self.log_onsager_scale, *dampings, self.log_variance_floor], -1)
