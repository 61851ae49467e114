"""A detector of your own: this class, and detector/projected_gradient.yaml.

python train.py --config-dir examples detector=projected_gradient output_dir=runs/own
python evaluate.py --config-dir examples 'detectors=[soft_id,projected_gradient]' \
    detectors.projected_gradient.weights=runs/own/weights.pt
"""

from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import QAM, Channel, Detector, Layer, Waveform


class ProjectedGradient(Detector):
    """Gradient steps on |r - H_T A^H x|^2 with momentum, each pulled softly onto the alphabet.

    It needs no matrix at all. Step sizes, momenta and temperatures are learned.
    """

    def __init__(
        self, waveform: Waveform, constellation: QAM, iterations: int = 16, **options: Any
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.log_step = nn.Parameter(torch.full((iterations,), -0.5))
        self.log_temperature = nn.Parameter(torch.zeros(iterations))
        self.momentum = nn.Parameter(torch.full((iterations,), 0.3))

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        waveform, qam = self.waveform, self.constellation
        scale = (channel.power() + noise_var)[:, None]
        estimate = direction = torch.zeros_like(received)
        layers = []
        for step, temperature, momentum in zip(
            self.log_step.exp(), self.log_temperature.exp(), self.momentum, strict=True
        ):
            residual = received - channel.apply(waveform.modulate(estimate))
            direction = (
                waveform.demodulate(channel.adjoint(residual)) / scale + momentum * direction
            )
            moved = estimate + step * direction
            logits = qam.demap(moved, temperature)
            estimate = qam.soft_symbols(logits)
            layers.append(Layer(logits, moved))
        return layers
