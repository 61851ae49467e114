"""The MMSE equaliser on a flat batch: its backend and its gradients."""

from typing import Any

import torch
from torch import Tensor

from nafdm_torch.channels import ArrayChannel
from nafdm_torch.channels.array import as_array
from nafdm_torch.detectors.common import banded
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.stock import kernel_may_run
from nafdm_torch.transforms import as_written, needs_plain_torch
from nafdm_torch.waveforms import Waveform


def mmse_symbols(waveform: Waveform, seen: Observation, backend: str) -> tuple[Tensor, Tensor]:
    """``[B, K]``, and each stream's mean squared error ``[B, T]``."""
    channel, crowding, slots = as_array(seen.channel), waveform.crowding, waveform.prefixed_slots
    received = seen.received.reshape(len(seen.noise_var), *channel.received_shape)
    loading = seen.noise_var * crowding
    seen = Observation(received, channel, loading)
    inputs = received, channel.taps, loading
    if whole := not slots and kernel_may_run(backend, [waveform], *inputs):
        from nafdm_torch.kernels import front_end, tables

    if whole and tables.is_compact(waveform):
        symbols, traces = front_end.solve(*seen, waveform)
    else:
        bodies, within, noise_var = seen.by_slot(slots) if slots else seen
        if backend != "torch" and received.is_cpu and not needs_plain_torch(*inputs):
            samples, traces = _Solve.apply(bodies, within.cyclic_taps(), noise_var, within.delays)
        else:
            samples, traces = banded.solve(bodies, as_array(within), noise_var)
        if slots:
            samples = slots.from_frames(samples)
            traces = traces.unflatten(0, (-1, slots.number)).sum(1)
        symbols = waveform.demodulate(samples if crowding == 1 else crowding * samples)
    return symbols.flatten(1), loading[:, None] * traces / waveform.kept_samples


class _Solve(torch.autograd.Function):
    """u = M^-1 H^H r and each stream's part of tr(M^-1), for M = H^H H + sigma^2 I.

    du = M^-1 (H^H dr + dH^H (r - H u) - H^H dH u - u d sigma^2), and for weights W on the streams
    d tr(W M^-1) = -tr(M^-1 W M^-1 dM).
    """

    @staticmethod
    def forward(
        context: Any, received: Tensor, taps: Tensor, noise_var: Tensor, delays: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        from nafdm_torch.kernels.front_end import solve

        channel = ArrayChannel(taps, delays)
        solved, traces = solve(channel.adjoint(received), channel, noise_var)
        context.save_for_backward(received, taps, noise_var, solved)
        context.delays = delays
        context.set_materialize_grads(False)
        return solved, traces

    @staticmethod
    @as_written
    def backward(context: Any, to_solved: Tensor | None, to_traces: Tensor | None) -> Any:
        from nafdm_torch.kernels.front_end import solve, squared_inverse

        received, taps, noise_var, solved = context.saved_tensors
        if torch.is_grad_enabled() or needs_plain_torch():
            inputs = received, taps, noise_var
            return *_differentiable_backward(inputs, context.delays, to_solved, to_traces), None
        channel = ArrayChannel(taps, context.delays)
        _, wants_taps, wants_noise, _ = context.needs_input_grad
        to_received, to_noise = None, torch.zeros_like(noise_var)
        to_taps = torch.zeros_like(taps) if wants_taps else None
        if to_solved is not None:
            pulled, _ = solve(to_solved, channel, noise_var)
            to_received = channel.apply(pulled)
            to_noise -= (pulled.conj() * solved).real.sum((1, 2))
            if to_taps is not None:
                residual = received - channel.apply(solved)
                for tap, delay in zip(to_taps.unbind(-2), channel.delays, strict=True):
                    tap += residual[:, :, None] * pulled.roll(delay, -1).conj()[:, None]
                    tap -= to_received[:, :, None] * solved.roll(delay, -1).conj()[:, None]
        if to_traces is not None and (wants_taps or wants_noise):
            entries, trace = squared_inverse(channel, noise_var, to_traces)
            to_noise -= trace
            if to_taps is not None:
                to_taps -= 2 * entries
        return to_received, to_taps, to_noise, None


def _differentiable_backward(
    inputs: tuple[Tensor, ...], delays: tuple[int, ...], *slopes: Tensor | None
) -> tuple[Tensor, ...]:
    """Through the torch path, for second derivatives."""

    def solve(received: Tensor, taps: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        return banded.solve(received, ArrayChannel(taps, delays), noise_var)

    outputs, pull_back, *_ = torch.func.vjp(solve, *inputs)
    pairs = zip(outputs, slopes, strict=True)
    return pull_back(tuple(torch.zeros_like(like) if s is None else s for like, s in pairs))
