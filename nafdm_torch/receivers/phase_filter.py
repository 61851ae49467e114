"""Following an oscillator's phase through a frame."""

import math

import torch
from torch import Tensor, nn

from nafdm_torch.detectors.common.learned import per_layer


class PhaseFilter(nn.Module):
    """Smooths r conj(expected) with the weights exp(-(distance / width)^shape).

    At the shape 1 and the width sqrt(N noise / 2) / walk, that is Wiener's filter for a phase that
    strays by ``walk`` in a frame. A sample's own weight is 0, so that its noise is not taken for
    phase. Doubtful symbols follow the phase that they were detected with, so that the filter moves
    it too little. The boost lengthens that step, up to twice, as their variance grows.

    Walk, shape and boost are learned for each of ``count`` turns, and the carrier offset once.
    """

    def __init__(self, count: int, walk: float = 0.3, carrier_offset: float = 0.0) -> None:
        super().__init__()
        self.carrier_offset = nn.Parameter(torch.tensor([carrier_offset]))
        self.log_walk = per_layer("walk", walk, count)
        self.log_shape = per_layer("shape", 1.0, count)
        self.log_boost = per_layer("boost", 60.0, count)

    @staticmethod
    def measured(received: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """From frames whose bits are known: their common offset, and the frames without oscillator.

        Offsets of up to 4 bins are told apart. Each frame keeps its mean phase, which belongs to
        the amplifier.
        """
        batch, size = len(received), received.shape[-1]
        products, lag = (received * expected.conj()).view(batch, -1, size).sum(1), -(-size // 8)
        turn = (products[:, lag:] * products[:, :-lag].conj()).sum().angle()
        offset = turn * size / (2 * math.pi * lag)
        products = turned_back(products, offset)
        widths = products.real.new_full((batch,), size / 32)
        mean = products.sum(-1, keepdim=True)
        walk = (_smoothed(products, widths, 1.0) * mean.conj()).angle()
        return offset, _turned(turned_back(received, offset), walk.mean(-1, keepdim=True) - walk)

    def forward(
        self,
        received: Tensor,
        expected: Tensor,
        phases: Tensor,
        noise: Tensor,
        doubt: Tensor,
        turn: int,
    ) -> tuple[Tensor, Tensor]:
        """The next phases, and the frames with those taken out.

        Args:
            received: ``[B, N]``, or ``[B, R, N]`` with one oscillator for all antennas.
            expected: The same without noise and without the oscillator.
            phases: Of the turn before, ``[B, N]``.
            noise: Its variance over the frame's power, ``[B]``.
            doubt: The mean variance of the symbols behind ``expected``, ``[B]``.
            turn: Counted from 0.
        """
        walk, shape, boost = (
            value[turn].to(noise).exp() for value in (self.log_walk, self.log_shape, self.log_boost)
        )
        batch, size = phases.shape
        products = (received * expected.conj()).view(batch, -1, size)
        width = ((noise + doubt) * (size / 2 / products.shape[1])).clamp_min(1e-12).sqrt() / walk
        change = _smoothed(products.sum(1), width, shape) * _phasors(-phases)
        change = torch.where(change == 0, 1, change).angle()
        phases = phases + (1 + torch.tanh(boost * doubt))[:, None] * change
        return phases, _turned(received, -phases)


def _smoothed(products: Tensor, widths: Tensor, shape: Tensor | float) -> Tensor:
    size = products.shape[-1]
    distance = torch.arange(1, size + 1, device=widths.device).to(widths)
    exponents = (distance.log() - widths.clamp_min(1).log()[:, None]) * shape
    half = torch.exp(-exponents.clamp_max(4).exp())
    weights = torch.cat([torch.zeros_like(half[:, :1]), half, half[:, :-1].flip(-1)], -1)
    spectrum = torch.fft.fft(products, 2 * size) * torch.fft.fft(weights).real
    return torch.fft.ifft(spectrum)[:, :size]


def turned_back(frames: Tensor, offset: Tensor) -> Tensor:
    """Without a carrier offset."""
    size, like = frames.shape[-1], frames.real
    time = torch.arange(size, device=like.device).to(like)
    return frames * _phasors(offset.to(like) * time * (-2 * math.pi / size))


def _turned(frames: Tensor, phases: Tensor) -> Tensor:
    """All antennas by the same phases ``[B, N]``."""
    return frames * _phasors(phases if frames.ndim == 2 else phases[:, None])


def _phasors(phases: Tensor) -> Tensor:
    return torch.complex(phases.cos(), phases.sin())
