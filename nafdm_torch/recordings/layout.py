"""Received frames with their channel, as users keep them in named arrays.

Frames may run along the first or the last axis of each variable. Every reading that the shapes
allow is tried, and the arrays are accepted only if exactly one is left.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Antennas, ArrayChannel, Channel
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.observation import Observation, channel_scale
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import numeric
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.pilots import GridPilot
from nafdm_torch.recordings.axes import AmbiguousShapeError
from nafdm_torch.recordings.conventions import Convention
from nafdm_torch.recordings.cutting import Cut, Cutting, Received, changed
from nafdm_torch.recordings.shapes import ArrayShapes, Shapes
from nafdm_torch.waveforms import Waveform

COMPLEX = ("received", "taps", "gains")
CHANNEL_VARIABLES = ("taps", "gains", "delays", "dopplers")
GRID_VARIABLES = ("pilot_symbols", "data_mask")
VARIABLES = (*COMPLEX, "delays", "dopplers", "noise_var", "bits", "link", *GRID_VARIABLES)
TAP_VALUES_AT_ONCE = 2**20


def as_arrays(link: Link, batches: Sequence[Frames]) -> dict[str, Any]:
    """Frames in the layout that :meth:`Recording.from_arrays` reads, one to a row."""

    def joined(parts: list[Tensor], axes: int) -> np.ndarray:
        return torch.cat([part.flatten(0, part.ndim - 1 - axes) for part in parts]).cpu().numpy()

    grid = {}
    if isinstance(link.pilot, GridPilot):
        grid = {name: getattr(link.pilot, name).numpy() for name in GRID_VARIABLES}
        grid["data_mask"] = grid["data_mask"].astype(np.uint8)
    return grid | {
        "received": joined([batch.received for batch in batches], len(link.received_shape)),
        "taps": joined([batch.channel.taps for batch in batches], len(batches[0].channel.axes)),
        "delays": np.array(batches[0].channel.delays, dtype=float),
        "noise_var": joined([batch.noise_var for batch in batches], 0),
        "bits": joined([batch.bits for batch in batches], 1),
        "link": json.dumps(link.describe()),
    }


@dataclass(frozen=True)
class Recording:
    """F frames, one to a row.

    On an array, ``received`` is ``[F, R, N]``, and the channel has the axes R and T after F.

    Attributes:
        received: ``[F, N]``, without the prefix. Those of a mapped file are read when indexed.
        channel: Either ``taps`` ``[F, L, N]`` and ``delays`` ``[L]``, or ``gains``, ``delays`` and
            ``dopplers``, each ``[F, P]``; or nothing, for a receiver to estimate.
        noise_var: ``[F]``; zero if it is not known.
        bits: ``[F, frame_bits]``, if they are known.
        in_columns: Whether the source had one frame to a column.
        pulse: For paths between samples.
        cut: How the frames were taken from the source's samples.
        gain_scale: The gains of the user's transmitter over ours.
        told: Sentences that say how the source was read, where there was a choice.
    """

    received: Received
    channel: Mapping[str, np.ndarray]
    noise_var: np.ndarray
    bits: np.ndarray | None
    in_columns: bool
    pulse: Pulse | None = None
    cut: Cut | None = None
    gain_scale: float = 1.0
    told: tuple[str, ...] = ()

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, np.ndarray],
        waveform: Waveform,
        qam: Constellation,
        frame_axis: str | None = None,
        frame_bits: int | None = None,
        cutting: Cutting | None = None,
        antennas: Antennas | None = None,
    ) -> "Recording":
        """Check the values, and work out the layout."""
        if frame_axis is not None:
            checks.one_of("frame_axis", frame_axis, ("rows", "columns"))
        received, antennas = arrays["received"], antennas or Antennas()
        width = frame_bits or antennas.transmit * waveform.num_subcarriers * qam.bits_per_symbol
        arrays = {
            name: numeric(name, array, name in COMPLEX)
            for name, array in arrays.items()
            if name not in ("link", "received", *GRID_VARIABLES)
        }
        kind = ArrayShapes if antennas.is_array else Shapes
        found, errors = [], []
        for cut in (cutting or Cutting()).cuts(received, waveform, frame_axis, antennas):
            shapes = kind(arrays, len(cut.parts[0]), waveform, frame_axis, antennas)
            try:
                bits = shapes.bits(width)
                rest = shapes.channel(), shapes.noise(), bits, cut.in_columns
            except InputError as error:
                errors.append(error)
                continue
            found.append(cls(cut.received(), *rest, cut=cut, told=_orders_told(cut, shapes)))
            if cut.period or (frame_axis and cut.order):
                break
        if len(found) > 1:
            raise AmbiguousShapeError("received", received)
        if not found:
            raise errors[0] if errors else _no_frames(received, waveform, antennas)
        return found[0]

    def __len__(self) -> int:
        return len(self.received)

    @property
    def is_array(self) -> bool:
        return len(self.received.shape) == 3

    def select(self, frames: np.ndarray | slice) -> "Recording":
        shared = ("delays",) if "taps" in self.channel else ()
        return replace(
            self,
            received=self.received[frames],
            channel={k: v if k in shared else v[frames] for k, v in self.channel.items()},
            noise_var=self.noise_var[frames],
            bits=None if self.bits is None else self.bits[frames],
        )

    def spread_over(self, count: int) -> "Recording":
        """Up to ``count`` of the frames, from the first to the last."""
        return self.select(np.linspace(0, len(self) - 1, min(count, len(self))).astype(int))

    def converted(self, convention: Convention, waveform: Waveform) -> "Recording":
        """The same frames under our own convention, if they were written under that one."""
        channel = dict(self.channel)
        if "gains" in channel:
            channel["gains"], channel["dopplers"] = convention.our_paths(
                **channel, waveform=waveform
            )
        received = changed(
            self.received, lambda frames: convention.time_samples(frames, self.noise_var, waveform)
        )
        if waveform.prefixed_slots:
            is_body = waveform.prefixed_slots.is_body(torch.device("cpu")).numpy()
            received = changed(received, lambda frames: frames * is_body)
        return replace(self, received=received, channel=channel)

    def without_offset(self, bins: float) -> "Recording":
        """With a carrier offset of exp(j 2 pi bins n / N) taken out of each frame."""
        if not bins:
            return self
        size = self.received.shape[-1]
        turn = np.exp(-2j * np.pi * bins * np.arange(size) / size)
        return replace(self, received=changed(self.received, lambda frames: frames * turn))

    def channel_powers(self) -> np.ndarray:
        """The mean power gain of each frame at one receive antenna, ``[F]``."""
        power = np.square(np.abs(self.channel[self._gains_name]), dtype=float)
        power = power.sum((2, 3) if self.is_array else 1)
        return power.reshape(len(self), -1).mean(1)

    def channel_divided_by(self, scale: float) -> "Recording":
        if scale == 1 or not self.channel:
            return self
        gains = self.channel[self._gains_name] / np.float64(scale)
        return replace(self, channel={**self.channel, self._gains_name: gains})

    @property
    def _gains_name(self) -> str:
        return "taps" if "taps" in self.channel else "gains"

    def with_ends_swapped(self) -> "Recording":
        """With the channel's axes R and T exchanged."""
        channel = {k: v.swapaxes(1, 2) if v.ndim > 1 else v for k, v in self.channel.items()}
        return replace(self, channel=channel)

    def at_unit_scale(self) -> "Recording":
        """With ADC counts or volts divided out, so that the channel's mean power is about 1."""
        scale = channel_scale(torch.from_numpy(self.channel_powers())) if self.channel else 1
        if scale == 1:
            return self
        received = changed(self.received, lambda frames: frames / np.float64(scale))
        noise_var = self.noise_var / np.float64(scale) ** 2
        return replace(self.channel_divided_by(scale), received=received, noise_var=noise_var)

    def tensors(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor | None]:
        """A receiver's arguments in double precision, and the bits."""
        bits = None if self.bits is None else _tensor(self.bits, float).to(device)
        received, noise_var = _tensor(self.received[:], complex), _tensor(self.noise_var, float)
        return received.to(device), noise_var.to(device), bits

    def batches(
        self, dtype: torch.dtype = torch.complex128
    ) -> Iterator[tuple[Tensor, Channel, Tensor]]:
        """A detector's arguments, some frames at a time."""
        size = self.received.shape[-1]
        pairs = math.prod(self.channel[self._gains_name].shape[1:3]) if self.is_array else 1
        kind = ArrayChannel if self.is_array else Channel
        delays = self.channel["delays"]
        # The same taps for every batch, so that no frame's channel depends on the others in it.
        pulse = self.pulse and replace(self.pulse, longest=float(delays.max()))
        taps = len(pulse.lags(0) if pulse else np.unique(delays.round()))
        step = max(1, TAP_VALUES_AT_ONCE // (pairs * size * max(delays.shape[-1], taps)))
        for first in range(0, len(self), step):
            part = slice(first, first + step)
            gains = _tensor(self.channel[self._gains_name][part], complex)
            if "taps" in self.channel:
                channel = kind(gains, _tensor(delays, float))
            else:
                rest = [_tensor(self.channel[name][part], float) for name in ("delays", "dopplers")]
                channel = kind.from_paths(gains, rest[0], rest[1], size, pulse)
            received = _tensor(self.received[part], complex)
            yield Observation(received, channel, _tensor(self.noise_var[part], float)).to(dtype)

    def observation(self, dtype: torch.dtype = torch.complex128) -> Observation:
        """All the batches in one."""
        received, channels, noise_var = zip(*self.batches(dtype), strict=True)
        return Observation(torch.cat(received), Channel.cat(channels), torch.cat(noise_var))


def _orders_told(cut: Cut, shapes: Shapes) -> tuple[str, ...]:
    orders = {"received": cut.order} | {k: v for k, v in shapes.orders.items() if k in COMPLEX}
    read = " and ".join(f"{name} as {' x '.join(order)}" for name, order in orders.items() if order)
    ends = f"R = {shapes.antennas.receive} and T = {shapes.antennas.transmit}"
    return (f"Read {read}, with F = {shapes.count}, {ends}.",) if read else ()


def _no_frames(received: np.ndarray, waveform: Waveform, antennas: Antennas) -> InputError:
    size, prefix = waveform.num_samples, waveform.frame_prefix
    wanted = f"a frame has {size} samples"
    if antennas.is_array:
        count = antennas.receive
        wanted = f"must be [F, {count}, {size}] for antennas.receive={count}; {wanted}"
    key = "num_samples" if waveform.crowding != 1 else "num_subcarriers"
    source = (
        "the prefixes of its time slots included" if waveform.prefixed_slots else f"waveform.{key}"
    )
    other = f", or {size + prefix} with its prefix (waveform.cp_length)" * bool(prefix)
    return InputError(
        f"received has the shape {list(received.shape)}, but {wanted} ({source}){other}"
    )


def _tensor(array: np.ndarray, dtype: type) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))
