"""The conventional iterative detector of the SEFDM literature."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.detection import Layer
from nafdm_torch.detectors.common.linear import MIN_GAIN
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms import Waveform

if TYPE_CHECKING:
    from nafdm_torch.kernels.launch import Launch


class ID(Detector):
    """z = x_bar - (C - I) x, where x snaps to the alphabet outside a shrinking dead zone.

    In iteration k of K, a symbol snaps if both its axes lie further than 1 - k / K half-spacings
    from a decision boundary. The others are fed back as they are.
    """

    dense_matrices = 0
    needs_square_qam = True

    def __init__(
        self, waveform: Waveform, constellation: Constellation, iterations: int = 10, **options: Any
    ) -> None:
        super().__init__(waveform, constellation, **options)
        self.iterations = checks.whole_number("iterations", iterations, 1, checks.MAX_LAYERS)

    @as_written
    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> list[Layer]:
        qam, waveform = self.constellation, self.waveform
        system = LinearSystem(waveform, channel)
        equalized, mse = system.equalize(received, noise_var, backend=self.backend)
        variance = mse / (1 - mse).clamp_min(MIN_GAIN)
        boundaries = qam.levels(mse).sort().values[:-1] + qam.half_spacing
        estimate, layers = equalized, []
        for done in range(1, self.iterations + 1):
            cleaned = equalized - (waveform.correlate(estimate) - estimate)
            logits = qam.demap(cleaned, variance, max_log=True)
            margin = (qam.to_axes(cleaned)[..., None] - boundaries).abs().amin((-2, -1))
            sure = margin > (1 - done / self.iterations) * qam.half_spacing
            estimate = torch.where(sure, qam.decide(logits), cleaned)
            layers.append(Layer(logits, cleaned))
        return layers

    def max_streams(self, antennas: int) -> float:
        return 1

    def cost(self, steps: Steps) -> Cost:
        layer = min(2 * steps.transform, 4 * steps.size**2) + steps.decisions(self.constellation)
        return Cost(steps.equalizer + self.iterations * layer)

    def launch(self) -> "Launch":
        from nafdm_torch.kernels.hard_id import bind_id

        return bind_id(self.waveform, self.constellation, self.iterations, MIN_GAIN)
