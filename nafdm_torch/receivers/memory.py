"""Learned filters that stand for an amplifier's memory."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch.hardware import Oversampler
from nafdm_torch.receivers.gain_network import MIDDLE
from nafdm_torch.waveforms.ici import squared_magnitude

# The mean and the deviation of p / (p + MIDDLE) over a Gaussian signal's energy.
LEVEL, LEVEL_SPREAD = 0.445, 0.168
# Memory is a small part of the output, so one step of the optimiser must move it by little.
LINEAR_STEP, OTHER_STEP = 0.1, 0.03


class MemoryFilters(nn.Module):
    """What an amplifier adds to its curve: filters on the signal and on four products of it.

    The products are with the signal's level, with that squared, and with the level's slope and
    bend. Each filter is a sum of cosines over the band. Those are nearly orthogonal, so that
    gradient descent needs few steps. All start at 0.

    Args:
        length: Cosines of the linear filter, which reaches half as many samples either way. The
            other filters have a third of them.
    """

    #: A file of weights from before these filters stands for their start.
    may_be_absent = True

    def __init__(self, length: int) -> None:
        super().__init__()
        self.linear = nn.Parameter(torch.zeros(length, 2))
        self.products = nn.Parameter(torch.zeros(4, -(-length // 3), 2))

    def forward(self, signal: Tensor, pulse: Oversampler) -> Tensor:
        """For an oversampled signal ``[..., samples]`` of mean power 1, taken to repeat."""
        if not signal.numel():
            return signal
        power, half = squared_magnitude(signal), -(-pulse.oversampling // 2)
        level = (power / (power + MIDDLE) - LEVEL) / LEVEL_SPREAD
        before, after = level.roll(half, -1), level.roll(-half, -1)
        factors = level, (level**2 - 1) / 2, after - before, after + before - 2 * level
        spectra = torch.fft.fft(torch.stack([signal, *(signal * f for f in factors)], -2))
        frequency = torch.fft.fftfreq(power.shape[-1], device=power.device).to(power)
        place = (frequency * (pulse.oversampling / pulse.bandwidth) + 0.5).clamp(0, 1)
        orders = torch.arange(len(self.linear) + 1, device=power.device).to(power)
        cosines = torch.cos(math.pi * place[:, None] * orders)
        # A flat linear filter is left out, since the amplifier's curve has the gain.
        linear = LINEAR_STEP * cosines[:, 1:] @ self.linear.to(power)
        others = OTHER_STEP * cosines[:, : self.products.shape[1]] @ self.products.to(power)
        responses = torch.view_as_complex(torch.cat([linear[None], others]))
        return torch.fft.ifft((spectra * responses).sum(-2))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, value in self.named_parameters():
            state.setdefault(prefix + name, torch.zeros_like(value))
        super()._load_from_state_dict(state, prefix, *rest)
