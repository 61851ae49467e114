"""What a receiver is handed: checked, flattened to one batch, and kept within float precision."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nafdm_torch.channels.array import check_frames
from nafdm_torch.channels.channel import Channel, broadcast
from nafdm_torch.detectors.common.precision import Precision
from nafdm_torch.errors import InputError
from nafdm_torch.transforms import refuse_vmap
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.slots import Slots

SINGLE_PRECISION_POWER = (1e-6, 1e6)
# A frame's system is conditioned like its own SNR. Above this ratio it needs double precision.
SINGLE_PRECISION_SNR = 1e4
# Double precision needs the same margin, so no detector assumes a frame cleaner than 120 dB.
MAX_ASSUMED_SNR = 1e12
MIN_NOISE_VAR = 1e-30


class Observation(NamedTuple):
    """A flat batch: ``received`` is ``[B, N]`` or ``[B, R, N]``, and ``noise_var`` is ``[B]``."""

    received: Tensor
    channel: Channel
    noise_var: Tensor

    @classmethod
    def of(
        cls, size: int, received: Tensor, channel: Channel, noise_var: Tensor | float
    ) -> tuple[torch.Size, "Observation"]:
        """:func:`flat_frames` of ``size`` samples, with their channel."""
        if channel.num_samples != size:
            raise InputError(f"the channel has {channel.num_samples} samples, the waveform {size}")
        refuse_vmap(channel.taps)
        frame, own = channel.received_shape, channel.taps.shape[-len(channel.axes) :]
        shape, received, variance = flat_frames(frame, received, noise_var, channel.batch_shape)
        taps = channel.taps.to(received.device, received.dtype).expand(*shape, *own)
        return shape, cls(received, channel.with_taps(taps.reshape(len(received), *own)), variance)

    def symbols_shape(self, waveform: Waveform) -> tuple[int, int]:
        """B, and the symbols of all streams."""
        return len(self.received), self.channel.num_streams * waveform.num_subcarriers

    def by_slot(self, slots: Slots) -> "Observation":
        """Each time slot as a frame of its own, whose prefix is gone."""
        channel = type(self.channel)(slots.as_frames(self.channel.taps), self.channel.delays)
        noise_var = self.noise_var.repeat_interleave(slots.number)
        return Observation(slots.as_frames(self.received), channel, noise_var)

    def to(self, dtype: torch.dtype) -> "Observation":
        """In the precision of the complex ``dtype``."""
        noise_var = self.noise_var.to(dtype.to_real())
        return Observation(self.received.to(dtype), self.channel.to(dtype), noise_var)

    def part(self, index: slice | Tensor) -> "Observation":
        return Observation(self.received[index], self.channel[index], self.noise_var[index])

    def by_precision(
        self, delicate: Tensor, work: Callable[["Observation", slice | Tensor], Sequence[Tensor]]
    ) -> Sequence[Tensor]:
        """``work(part, its index)``, done in double for the ``delicate`` frames and rounded back.

        Frame by frame, so that no frame's answer depends on which others share its batch.
        """
        if self.received.dtype == torch.complex128 or not delicate.any():
            return work(self, slice(None))
        groups = (~delicate, torch.complex64), (delicate, torch.complex128)
        parts = [work(self.part(index).to(dtype), index) for index, dtype in groups if index.any()]
        back = delicate.int().argsort(stable=True).argsort()
        found = (torch.cat(same)[back] for same in zip(*parts, strict=True))
        return [one.to(self.received if one.is_complex() else self.noise_var) for one in found]

    def given_to(
        self,
        module: nn.Module,
        call: Callable[..., Any],
        precision: Precision,
        prior: Tensor | None,
    ) -> Any:
        """What ``call``, which is the module's code, makes of these frames and any prior."""

        def answer(seen: Observation) -> Any:
            if prior is None:
                return call(*seen)
            return call(*seen, prior=prior[: len(seen.received)].to(seen.noise_var))

        few = torch.arange(min(2, len(self.received)))
        dtype = precision.usable(module, self.received.dtype, lambda: answer(self.part(few)))
        return answer(self if dtype == self.received.dtype else self.to(dtype))


def flat_frames(
    frame: tuple[int, ...],
    received: Tensor,
    noise_var: Tensor | float,
    channel_batch: Sequence[int] | None = None,
) -> tuple[torch.Size, Tensor, Tensor]:
    """The common batch shape, and in one dimension the frames of the shape ``frame`` and noise."""
    received = torch.as_tensor(received)
    check_frames("received (without its prefix)", received, frame)
    received = received.to(torch.promote_types(received.dtype, torch.complex64))
    variance = torch.as_tensor(noise_var, dtype=received.real.dtype, device=received.device)
    refuse_vmap(received, variance)
    if not (torch.isfinite(variance) & (variance >= 0)).all():
        raise InputError("noise_var must be finite and 0 or more")
    batches = [received.shape[: -len(frame)], channel_batch, variance.shape]
    names = "received and noise_var" if channel_batch is None else "received, channel and noise_var"
    try:
        shape = broadcast(f"the batches of {names}", *(b for b in batches if b is not None))
    except InputError as error:
        if len(frame) > 1 or channel_batch is None or received.ndim - 1 <= len(channel_batch):
            raise
        raise InputError(f"{error}; several antennas need an ArrayChannel") from None
    flat = received.expand(*shape, *frame).reshape(shape.numel(), *frame)
    return shape, flat, variance.expand(shape).reshape(shape.numel())


def channel_scale(power: Tensor) -> float:
    """The amplitude that frames with these channel powers ``[B]`` are in units of, such as 2048.

    It is exactly 1 wherever fading alone could explain the powers, and a power of two if it could
    be one, since that scales without rounding.
    """
    count, mean = len(power), power.detach().double().mean().item()
    if not 0 < mean < math.inf:
        return 1.0
    # Even on one Rayleigh tap, the mean of B frames leaves this range once in 1e12 batches at most.
    if min(1 / 16, 1e-12 ** (1 / count) / math.e) <= mean <= 4 + 24 / count:
        return 1.0
    nearest = 4.0 ** round(math.log(mean, 4))
    return math.sqrt(nearest if abs(math.log(mean / nearest)) < 3 / math.sqrt(count) else mean)


def conditioned(
    seen: Observation,
    max_snr: float = MAX_ASSUMED_SNR,
    single_precision_snr: float = SINGLE_PRECISION_SNR,
    to_unit_scale: bool = False,
) -> tuple[Observation, Tensor]:
    """The frames with their SNR held at ``max_snr``, and which of them need double precision.

    Of several streams, the weakest sets that limit, and the strongest the precision.
    """
    power = seen.channel.power()
    if to_unit_scale and (scale := channel_scale(power)) != 1:
        channel = seen.channel.with_taps(seen.channel.taps / scale)
        seen = Observation(seen.received / scale, channel, seen.noise_var / scale**2)
        power = power / scale**2
    weakest = strongest = power = power * seen.channel.num_antennas
    # Telling the streams apart is slow, and matters only where their sum is above a limit.
    limit = min(max_snr, single_precision_snr)
    if seen.channel.num_streams > 1 and (power > limit * seen.noise_var).any():
        weakest, strongest = seen.channel.stream_powers().aminmax(dim=-1)
    floor = (weakest / max_snr).clamp_min(strongest / max(max_snr, MAX_ASSUMED_SNR))
    noise_var = torch.maximum(seen.noise_var, floor).clamp_min(MIN_NOISE_VAR)
    for name, total in (("received", seen.received.sum()), ("channel", power.sum())):
        if not torch.isfinite(total):
            raise InputError(f"{name} holds NaN or infinite values")
    low, high = SINGLE_PRECISION_POWER
    delicate = (strongest > single_precision_snr * noise_var) | (power < low) | (power > high)
    return seen._replace(noise_var=noise_var), delicate
