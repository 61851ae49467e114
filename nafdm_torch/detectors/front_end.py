"""The MMSE equaliser as a layer that any network can call."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from nafdm_torch.channels import Channel
from nafdm_torch.detectors.observation import Observation, conditioned, flatten
from nafdm_torch.waveforms import Waveform


def equalize(
    waveform: Waveform, received: Tensor, channel: Channel, noise_var: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The paper's x_bar = A (H_T^H H_T + sigma^2 I)^-1 H_T^H r, and the error that it leaves.

    Values and gradients take O(N L^2) for L taps, with no N x N matrix. Gradients of the first
    order reach all four arguments. The solve runs on the CPU, whatever the tensors' device.

    Args:
        waveform: The transmitter's waveform.
        received: Time samples r without the prefix, ``[..., N]``.
        channel: What the receiver knows of each frame's channel.
        noise_var: sigma^2 per complex sample, a float or ``[...]``.

    Returns:
        x_bar ``[..., N]``, which still holds the ICI and has the mean gain 1 - mse, and the mean
        squared error of the time samples ``[..., 1]``. Both have the precision of ``received``.

    >>> from nafdm_torch import AFDM
    >>> symbols, mse = equalize(AFDM(8), torch.ones(5, 8), Channel(torch.ones(1, 8)), 0.25)
    >>> symbols.shape, round(mse[0].item(), 3)
    (torch.Size([5, 8]), 0.2)
    """
    size = waveform.num_subcarriers
    shape, seen = flatten(size, received, waveform.behind_prefix(channel), noise_var)
    seen, delicate = conditioned(seen)
    dtype = seen.received.dtype
    if dtype == torch.complex128 or not delicate.any():
        symbols, mse = _equalize(waveform, seen)
    else:
        # Frame by frame, so that no frame's answer depends on which others share its batch.
        symbols, mse = torch.empty_like(seen.received), torch.empty_like(seen.noise_var)
        for chosen, working in ((~delicate, dtype), (delicate, torch.complex128)):
            if chosen.any():
                part, error = _equalize(waveform, seen.part(chosen).to(working))
                symbols[chosen], mse[chosen] = part.to(dtype), error.to(mse.dtype)
    return symbols.reshape(*shape, size), mse.reshape(*shape, 1)


def _equalize(waveform: Waveform, seen: Observation) -> tuple[Tensor, Tensor]:
    from nafdm_torch.kernels import front_end, tables

    received, channel, noise_var = seen
    inputs = (received, channel.taps, noise_var, *waveform.parameters())
    gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    if not gradients and tables.is_compact(waveform):
        symbols, trace = front_end.solve(*seen, waveform)
    else:
        samples, trace = _Solve.apply(received, channel.cyclic_taps(), noise_var, channel.delays)
        symbols = waveform.demodulate(samples)
    return symbols, noise_var * trace / waveform.num_subcarriers


class _Solve(torch.autograd.Function):
    """u = M^-1 H^H r and tr(M^-1), for M = H^H H + sigma^2 I.

    du = M^-1 (H^H dr + dH^H (r - H u) - H^H dH u - u d sigma^2), and d tr(M^-1) = -tr(M^-2 dM).
    """

    @staticmethod
    def forward(
        context: Any, received: Tensor, taps: Tensor, noise_var: Tensor, delays: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        from nafdm_torch.kernels.front_end import solve

        channel = Channel(taps, delays)
        solved, trace = solve(channel.adjoint(received), channel, noise_var)
        context.save_for_backward(received, taps, noise_var, solved)
        context.delays = delays
        context.set_materialize_grads(False)
        return solved, trace

    @staticmethod
    @once_differentiable
    def backward(context: Any, to_solved: Tensor | None, to_trace: Tensor | None) -> Any:
        from nafdm_torch.kernels.front_end import solve, squared_inverse

        received, taps, noise_var, solved = context.saved_tensors
        channel, (_, wants_taps, wants_noise, _) = (
            Channel(taps, context.delays),
            context.needs_input_grad,
        )
        to_received, to_noise = None, torch.zeros_like(noise_var)
        to_taps = torch.zeros_like(taps) if wants_taps else None
        if to_solved is not None:
            pulled, _ = solve(to_solved, channel, noise_var)
            to_received = channel.apply(pulled)
            to_noise -= (pulled.conj() * solved).real.sum(-1)
            if to_taps is not None:
                residual = received - channel.apply(solved)
                for tap, delay in zip(to_taps.unbind(1), channel.delays, strict=True):
                    tap += residual * pulled.roll(delay, -1).conj()
                    tap -= to_received * solved.roll(delay, -1).conj()
        if to_trace is not None and (wants_taps or wants_noise):
            entries, trace = squared_inverse(channel, noise_var)
            to_noise -= to_trace * trace
            if to_taps is not None:
                to_taps -= 2 * to_trace[:, None, None] * entries
        return to_received, to_taps, to_noise, None
