"""A plain convolutional network behind the equaliser."""

from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.costs import Cost, Steps
from nafdm_torch.detectors.common.learned import LearnedDetector
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.waveforms import Waveform


class ConvNet(LearnedDetector):
    """Reads each symbol's bits from its equalised neighbours, which hold the interference.

    It follows no single paper. Each stream goes through the same network, on a frame of any length.

    Args:
        width: Channels in each hidden layer.
        depth: Residual layers after the first.
    """

    dense_matrices = 0

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        width: int = 48,
        depth: int = 4,
        **options: Any,
    ) -> None:
        super().__init__(waveform, constellation, **options)
        width, depth = checks.whole_number("width", width, 1), checks.whole_number("depth", depth)
        self.first = nn.Conv1d(3, width, 15, padding="same")
        self.hidden = nn.ModuleList(
            nn.Conv1d(width, width, 5, padding="same") for _ in range(depth)
        )
        self.last = nn.Conv1d(width, constellation.bits_per_symbol, 1)

    def cost(self, steps: Steps) -> Cost:
        layers: list[Any] = [self.first, *self.hidden, self.last]
        return Cost(steps.equalizer + steps.symbols * sum(one.weight.numel() for one in layers))

    def detect(self, received: Tensor, channel: Channel, noise_var: Tensor) -> Tensor:
        system = LinearSystem(self.waveform, channel)
        symbols, mse = system.equalize(received, noise_var, backend=self.backend)
        symbols = symbols.reshape(mse.numel(), -1)
        doubt = mse.reshape(-1, 1).clamp_min(1e-12).sqrt().expand(symbols.shape)
        values = self.first(
            torch.stack([symbols.real, symbols.imag, doubt], 1).to(self.last.weight)
        )
        for layer in self.hidden:
            values = values + layer(nn.functional.gelu(values))
        logits = self.last(nn.functional.gelu(values))
        return logits.mT.reshape(len(received), -1).to(noise_var)
