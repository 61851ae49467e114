"""OAMP-Net2: He, Wen, Jin and Li, "Model-driven deep learning for MIMO detection" (2020)."""

from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.waveforms import Waveform

TINY = 1e-9


class OAMPNet2(LearnedDetector):
    """Orthogonal approximate message passing with four learned numbers a layer. Untrained, OAMP.

    From x = 0, a layer is:

    1. v = (|y - F x|^2 - M sigma^2) / tr(F^H F), the variance that x has left.
    2. W is the LMMSE filter for v, scaled so that tr(W F) = K. Then r = x + gamma W (y - F x).
    3. r has the variance tau = (v |I - theta W F|^2 + theta^2 sigma^2 |W|^2) / K.
    4. x = phi (E[x | r, tau] - xi r).

    It departs from its paper in one way: the logits are those of the last posterior.

    Args:
        iterations: Layers, each with one matrix inverse.
    """

    dense_matrices = 8
    # Its variance is a small difference of two energies.
    single_precision_snr = 1e3

    def __init__(
        self, waveform: Waveform, constellation: Constellation, iterations: int = 10, **options: Any
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = count = checks.whole_number(
            "iterations", iterations, 1, checks.MAX_LAYERS
        )
        self.gamma, self.theta = nn.Parameter(torch.ones(count)), nn.Parameter(torch.ones(count))
        self.phi, self.xi = (
            nn.Parameter(torch.ones(count - 1)),
            nn.Parameter(torch.zeros(count - 1)),
        )

    def cost(self, steps: Steps) -> Cost:
        """Each layer has a Hermitian inverse, from which its filter and its traces follow."""
        layer = 2 * steps.symbols**3 + 8 * steps.symbols**2 + 2 * steps.link
        layer += steps.decisions(self.constellation)
        return Cost(steps.system + self.iterations * layer, advice=steps.dense_advice)

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        link, qam = LinearSystem(self.waveform, channel).matrix(), self.constellation
        seen, gram = received.flatten(1)[..., None], link.mH @ link
        size, energy = gram.shape[-1], _trace(gram).clamp_min(TINY * noise_var)
        # A channel that passes nothing gets no filter.
        passes = energy > TINY * noise_var
        eye = torch.eye(size, dtype=noise_var.dtype, device=gram.device)
        noise = channel.num_antennas * self.waveform.kept_samples * noise_var
        estimate, layers = torch.zeros_like(gram[..., :1]), []
        for index, (gamma, theta) in enumerate(zip(self.gamma, self.theta, strict=True)):
            residual = seen - link @ estimate
            variance = ((_energy(residual) - noise) / energy).clamp(TINY, 1 / TINY)
            inverse = torch.linalg.inv(
                variance[:, None, None] / noise_var[:, None, None] * gram + eye
            )
            response = inverse @ gram
            scale = (size * passes / torch.where(passes, _trace(response), 1))[:, None, None]
            equalized = estimate + gamma * scale * (inverse @ (link.mH @ residual))
            leak = _energy(eye - theta * scale * response)
            passed = (theta * scale[:, 0, 0]) ** 2 * _trace(response @ inverse)
            spread = ((variance * leak + noise_var * passed) / size).clamp_min(TINY)[:, None, None]
            scores = qam.level_scores(qam.to_axes(equalized[..., 0]) / spread, 1 / spread)
            layers.append(Layer(qam.bit_logits(scores), equalized[..., 0]))
            if index < len(self.phi):
                means = qam.from_axes(qam.moments(scores)[0])[..., None]
                estimate = self.phi[index] * (means - self.xi[index] * equalized)
        return layers


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, 1, 2).real.sum(1)


def _energy(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices).square().sum((1, 2, 3))
