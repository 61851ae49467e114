"""What a frame says of its channel's coefficients c, through r = Phi c + disturbance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.pilots import Framing
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.transforms import as_written

# A prior that gives each coefficient a hundred times the frame's power. It keeps gram invertible.
RIDGE = 1e-2
KRYLOV_STEPS = 4


class Evidence(NamedTuple):
    """For a disturbance of covariance R, in double precision and for frames of about unit power.

    Attributes:
        gram: Phi^H R^-1 Phi, ``[B, L Q, L Q]``.
        matched: Phi^H R^-1 r, ``[B, L Q]``.
    """

    gram: Tensor
    matched: Tensor


class PilotEvidence:
    """From the pilot alone, with the data as coloured noise: R = sigma^2 I + power R_data.

    R_data is the covariance of the data behind a channel with any Doppler in the range. Only a few
    of its directions matter, those that repeated products with it reach from the pilot's echoes.
    They are found once, so that a frame costs O(N).

    Args:
        powers: The share of each tap in the channel's mean power, ``[L]``.
    """

    @torch.no_grad()
    def __init__(self, framing: Framing, basis: TapBasis, powers: Tensor) -> None:
        self.framing, self.basis, self.powers = framing, basis, powers
        device = framing.waveform.device
        delayed = basis.delayed(framing.samples.to(device)[None])[0]
        echoes = fresh = (delayed[:, None] * basis.functions.to(device)).flatten(0, 1)
        span, images = echoes[:0], []
        for _ in range(KRYLOV_STEPS):
            for _ in range(2):
                fresh = fresh - fresh @ span.mH @ span
            _, weights, fresh = torch.linalg.svd(fresh, full_matrices=False)
            if not len(fresh := fresh[weights > 1e-6]):
                break
            span, fresh = torch.cat([span, fresh]), self._covariance_times(fresh)
            images.append(fresh)
        levels, modes = torch.linalg.eigh(span.conj() @ torch.cat(images).T)
        self.levels, self.directions = levels.clamp_min(0), (modes.T @ span).mH.resolve_conj()
        self.echoes = echoes @ self.directions

    def _covariance_times(self, rows: Tensor) -> Tensor:
        framing, basis, total = self.framing, self.basis, torch.zeros_like(rows)
        waveform, weights = framing.waveform, basis.tones.square().mean(0).tolist()
        is_data = torch.zeros(waveform.num_subcarriers).index_fill(0, framing.subcarriers, 1)
        is_data = is_data.to(rows)
        # All streams have their data on the same subcarriers.
        powers = self.powers.view(basis.streams, -1).sum(0).tolist()
        for delay, power in zip(basis.stream_delays, powers, strict=True):
            for function, weight in zip(basis.functions.to(rows), weights, strict=True):
                channel = waveform.behind_prefix(Channel(function[None], [delay]))
                sent = waveform.modulate(is_data * waveform.demodulate(channel.adjoint(rows)))
                total += power * weight * framing.amplitude**2 * channel.apply(sent)
        return total

    @as_written
    def __call__(self, received: Tensor, noise_var: Tensor, power: Tensor) -> Evidence:
        """For frames ``[B, N]`` with these noise variances and channel powers, ``[B]``."""
        seen = (received @ self.directions.to(received)).to(torch.complex128)
        echoes, levels = self.echoes.to(seen), self.levels.to(seen.device)
        weights = 1 / (noise_var[:, None] + power[:, None] * levels)
        gram = (echoes.conj() * weights[:, None]) @ echoes.T
        gram.diagonal(dim1=-2, dim2=-1).add_(RIDGE)
        return Evidence(gram, (seen * weights) @ echoes.mH)


@as_written
def frame_evidence(basis: TapBasis, sent: Tensor, received: Tensor, noise_var: Tensor) -> Evidence:
    """From whole frames that are taken for ``sent``, ``[B, N]`` or ``[B, T, N]``.

    ``received`` is ``[B R, N]``, with a row for each antenna, and its white noise ``[B R]``.
    """
    (taps, count), functions = basis.shape, basis.functions.to(received)
    delayed = basis.delayed(sent)
    by_frame = received.unflatten(0, (len(sent), -1, 1))
    matched = (delayed.conj()[:, None] * by_frame).flatten(0, 1) @ functions.mH
    # Each product of two functions is real or imaginary, which halves the work.
    products = (functions.conj()[:, None] * functions).flatten(0, 1)
    turns = torch.where(products.real.abs().amax(1) >= products.imag.abs().amax(1), 1 + 0j, 1j)
    shapes = (products / turns[:, None]).real
    gram = received.new_zeros(len(received), taps, count, taps, count, dtype=torch.complex128)
    for tap in range(taps):
        pairs = delayed[:, tap, None].conj() * delayed[:, tap:]
        sums = torch.complex(pairs.real @ shapes.T, pairs.imag @ shapes.T) * turns
        blocks = sums[:, None] / noise_var.view(len(sent), -1, 1, 1)
        blocks = blocks.flatten(0, 1).unflatten(-1, (count, count))
        gram[:, tap:, :, tap] = blocks.mH
        gram[:, tap, :, tap:] = blocks.transpose(1, 2)
    epsilon = torch.finfo(received.dtype).eps
    rounding = math.sqrt(taps * count) * 8 * epsilon * basis.size / noise_var
    gram = gram.flatten(1, 2).flatten(2)
    gram.diagonal(dim1=-2, dim2=-1).add_(RIDGE + rounding.detach()[:, None])
    return Evidence(gram, (matched.flatten(1) / noise_var[:, None]).to(gram))
