"""The channels between several transmit and receive antennas."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.errors import InputError

# Torch's norm is slow over fewer numbers than this, as on a flat channel.
LONG_RUN = 16


class ArrayChannel(Channel):
    """r[i, n] = sum over the streams t and the taps l of taps[i, t, l, n] s[t, n - delays[l]].

    It does what :class:`Channel` does, on sent frames ``[..., T, N]`` and received ones
    ``[..., R, N]``. Symbols have unit energy, so a factor 1 / sqrt(T) belongs in the taps.

    Args:
        taps: Complex gains, ``[..., R, T, L, N]``.
        delays: Of each tap in samples, ``[L]``, for all pairs of antennas.
    """

    axes = ("R", "T", "L", "N")

    @classmethod
    def from_paths(
        cls,
        gains: Tensor,
        delays: Tensor | Sequence[float],
        dopplers: Tensor,
        num_samples: int,
        pulse: str | Pulse | None = None,
    ) -> "ArrayChannel":
        """As :meth:`Channel.from_paths`, for ``gains`` ``[..., R, T, P]``.

        Delays and Dopplers broadcast against the gains. Those that all the antennas of a frame
        share are ``[..., 1, 1, P]``, or ``[..., P]`` with the batch dimensions of the gains.
        """
        gains = torch.as_tensor(gains)
        if gains.ndim < 3:
            raise InputError(f"gains has shape {list(gains.shape)}, but must be [..., R, T, P]")
        delays = _for_all_pairs("delays", delays, gains)
        dopplers = _for_all_pairs("dopplers", dopplers, gains)
        return cls.of_pairs(Channel.from_paths(gains, delays, dopplers, num_samples, pulse))

    @classmethod
    def of_pairs(cls, pairs: Channel) -> "ArrayChannel":
        """From a channel whose last two batch dimensions are R and T."""
        array = cls(pairs.taps, pairs.delays)
        vars(array).update(vars(pairs))
        return array

    @property
    def pairs(self) -> Channel:
        """With R and T as the last two batch dimensions."""
        pairs = object.__new__(Channel)
        vars(pairs).update(vars(self))
        return pairs

    @property
    def num_antennas(self) -> int:
        return self.taps.shape[-4]

    @property
    def num_streams(self) -> int:
        return self.taps.shape[-3]

    @property
    def sent_shape(self) -> tuple[int, ...]:
        return self.num_streams, self.num_samples

    @property
    def received_shape(self) -> tuple[int, ...]:
        return self.num_antennas, self.num_samples

    def stream_powers(self) -> Tensor:
        if self.taps.shape[-2:].numel() >= LONG_RUN:
            return self.pairs.power().sum(-2)
        first, *others = torch.view_as_real(self.taps.resolve_conj()).flatten(-3).unbind(-3)
        total = first.square()
        for parts in others:
            total = total.addcmul(parts, parts)
        return total.sum(-1) / self.num_samples

    def apply(self, samples: Tensor) -> Tensor:
        """``[..., T, N]`` to ``[..., R, N]``."""
        check_frames("samples", samples, self.sent_shape)
        return self.pairs.apply(samples[..., None, :, :]).sum(-2)

    def adjoint(self, samples: Tensor) -> Tensor:
        """``[..., R, N]`` to ``[..., T, N]``."""
        check_frames("samples", samples, self.received_shape)
        return self.pairs.adjoint(samples[..., None, :]).sum(-3)

    def convolve(self, samples: Tensor) -> Tensor:
        check_frames("samples", samples, (self.num_streams, samples.shape[-1]))
        return self.pairs.convolve(samples[..., None, :, :]).sum(-2)

    def matrix(self) -> Tensor:
        """``[..., R N, T N]``: antenna after antenna, and stream after stream."""
        return self.pairs.matrix().transpose(-3, -2).flatten(-2).flatten(-3, -2)


def as_array(channel: Channel) -> ArrayChannel:
    """One antenna as an array of 1 x 1."""
    if isinstance(channel, ArrayChannel):
        return channel
    array = object.__new__(ArrayChannel)
    vars(array).update(vars(channel), taps=channel.taps[..., None, None, :, :])
    return array


def check_frames(name: str, tensor: Tensor, frame: tuple[int, ...]) -> None:
    if tensor.shape[-len(frame) :] != frame:
        wanted = ", ".join(map(str, frame))
        raise InputError(f"{name} has shape {list(tensor.shape)}, but must be [..., {wanted}]")


def _for_all_pairs(name: str, given: Tensor | Sequence[float], gains: Tensor) -> Tensor:
    values = torch.as_tensor(given, dtype=torch.float64)
    if values.ndim == 1 or values.shape[:-1] != gains.shape[:-3]:
        return values
    sizes = zip(reversed(values.shape[:-1]), reversed(gains.shape[:-1]), strict=False)
    if values.shape[:-1].numel() > 1 and all(ours in (1, theirs) for ours, theirs in sizes):
        raise InputError(
            f"{name} of the shape {list(values.shape)} could be for each frame or for each "
            f"antenna; give them as many dimensions as the gains {list(gains.shape)} have"
        )
    return values[..., None, None, :]
