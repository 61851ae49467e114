"""The linear algebra that detectors start from, on dense matrices."""

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.detectors.common.costs import charged_frames
from nafdm_torch.detectors.common.system import LinearSystem
from nafdm_torch.waveforms import Waveform

# Keeps 1 - mse away from 0 on a channel that passes nothing.
MIN_GAIN = 1e-6


def regularised_inverse(gram: Tensor, diagonal: Tensor) -> Tensor:
    """(gram + diag(diagonal))^-1 for ``[B, n, n]`` and ``[B, n]`` or ``[B, 1]``."""
    return torch.linalg.inv(gram + torch.diag_embed(diagonal.expand(gram.shape[:-1])))


def matched_filter(waveform: Waveform, received: Tensor, channel: Channel) -> tuple[Tensor, Tensor]:
    """G = F^H F ``[B, K, K]`` and F^H r ``[B, K]``, from one F."""
    with charged_frames(waveform, channel, lambda steps: steps.system):
        link = LinearSystem(waveform, channel).matrix()
        return link.mH @ link, (link.mH @ received.flatten(1)[..., None])[..., 0]


def real_system(
    gram: Tensor, matched: Tensor, num_axes: int, turn: complex = 1
) -> tuple[Tensor, Tensor]:
    """The same system over the real axes, with a symbol's two axes next to each other.

    A single axis points along ``turn``.
    """
    if num_axes == 1:
        return gram.real, (matched / turn).real
    upper = torch.stack([gram.real, -gram.imag], dim=-1).flatten(-2)
    lower = torch.stack([gram.imag, gram.real], dim=-1).flatten(-2)
    return torch.stack([upper, lower], dim=-2).flatten(1, 2), torch.view_as_real(matched).flatten(1)
