"""Unrolled parallel interference cancellation behind one LMMSE filter."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector, as_array, per_layer
from nafdm_torch.detectors.common.linear import MIN_GAIN, matched_filter, regularised_inverse
from nafdm_torch.detectors.common.redetection import (
    Calibration,
    redetect_symbols,
    redetection_count,
)
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.ici import squared_magnitude

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch


class UnfoldedPIC(LearnedDetector):
    """One LMMSE filter a frame, then soft cancellation through that filter's true response.

    With G = F^H F for F = H_T A^H, and E = rho sigma^2 (G + rho sigma^2 I)^-1, the filter's output
    is (I - E) x plus noise. Each layer cancels the off-diagonal part of E with the mean symbols,
    and takes its variance from theirs. Learned: rho, and in each layer a damping and the weights
    of the interference and the noise in that variance. Redetection on |r - F x|^2 ends it.

    Args:
        iterations: Layers; the first is the LMMSE detector.
        damping: Start value of the new estimate's share.
        redetect: How many symbols to redetect for each stream; None for all.
    """

    start_values = ("damping",)
    algorithm = ("detect", "calibration")
    dense_matrices = 12
    # Its variances are differences of entries of an inverse, which costs another digit.
    single_precision_snr = 1e3

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        iterations: int = 10,
        damping: float = 0.7,
        redetect: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)
        count = self.iterations
        self.redetect = redetection_count(redetect, waveform)
        self.log_regularisation = per_layer("regularisation", 1.0, 1)
        self.log_damping = per_layer("damping", damping, count - 1, high=1)
        self.log_interference_scale = per_layer("interference_scale", 1.0, count)
        self.log_noise_scale = per_layer("noise_scale", 1.0, count)
        self.calibration = Calibration().requires_grad_(self.redetect > 0)

    @as_written
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        qam = self.constellation
        rho = self.log_regularisation.to(noise_var).exp()
        gram, matched = matched_filter(self.waveform, received, channel)
        loading = rho * noise_var[:, None]
        inverse = regularised_inverse(gram, loading)
        filtered = (inverse @ matched[..., None])[..., 0]
        error = loading[..., None] * inverse
        own = error.diagonal(dim1=-2, dim2=-1).real
        leak = error * (1 - torch.eye(own.shape[-1], dtype=own.dtype, device=own.device))
        leak_power = squared_magnitude(leak)
        gain = (1 - own).clamp_min(MIN_GAIN)
        noise = torch.maximum(own * gain - leak_power.sum(-1), MIN_GAIN * own) / rho

        mean, variance, layers = torch.zeros_like(filtered), torch.ones_like(own), []
        dampings = self.log_damping.to(own).exp()
        scales = torch.stack([self.log_interference_scale, self.log_noise_scale], -1).to(own).exp()
        for index, (interference_scale, noise_scale) in enumerate(scales):
            cleaned = (filtered + (leak @ mean[..., None])[..., 0]) / gain
            interference = (leak_power @ variance[..., None])[..., 0]
            spread = interference_scale * interference + noise_scale * noise
            weight = (gain**2 / spread)[..., None]
            scores = qam.level_scores(qam.to_axes(cleaned) * weight, weight)
            layers.append(Layer(qam.bit_logits(scores), cleaned, index == len(dampings)))
            if index < len(dampings):
                new_mean, new_variance = qam.moments(scores)
                mean = mean + dampings[index] * (qam.from_axes(new_mean) - mean)
                variance = variance.lerp(new_variance.sum(-1), dampings[index].clamp_max(1))
        if self.redetect:
            link = (self.waveform, qam, received, channel, noise_var)
            found = redetect_symbols(*link, layers[-1], self.redetect * channel.num_streams, "time")
            layers.append(self.calibration(layers[-1], found))
        return layers

    def cost(self, steps: Steps) -> Cost:
        size, qam = steps.symbols, self.constellation
        layers = self.iterations * (6 * size**2 + 8 * size + steps.decisions(qam))
        redetection = steps.redetection(qam, self.redetect * steps.streams, "time")
        total = steps.system + 2 * size**3 + 8 * size**2 + layers + redetection
        return Cost(total, advice=steps.dense_advice)

    def launch(self) -> "Launch | None":
        from nafdm_torch.kernels.pic import bind_pic

        return bind_pic(
            self.waveform,
            self.constellation,
            as_array(self.log_regularisation).item(),
            as_array(self.log_damping)[:, 0],
            as_array(self.log_interference_scale, self.log_noise_scale),
            self.redetect,
            as_array(self.calibration.log_weights)[:, 0],
            MIN_GAIN,
        )
