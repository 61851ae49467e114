"""The one way from bits to samples: alphabet, framing, waveform and streams."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch.channels import Antennas
from nafdm_torch.constellation import QAM, Constellation
from nafdm_torch.description import rebuild
from nafdm_torch.errors import InputError
from nafdm_torch.hardware.amplifier import TYPICAL_SAMPLES
from nafdm_torch.hardware.chain import POWER_TOLERANCE, power_doubt
from nafdm_torch.pilots.framing import Framing, Spread
from nafdm_torch.stock import may_stand_in
from nafdm_torch.waveforms import Precoded, Waveform
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.ici import squared_magnitude
from nafdm_torch.waveforms.precoded import from_a_link, in_a_link

# Up to this many symbols, the power of a learned waveform is exact. Beyond, it is from a sample.
EXACT_POWER_UP_TO = 1024


def describe_transmitter(waveform: Waveform, constellation: Constellation) -> dict[str, Any]:
    modulation = constellation.describe()
    if is_plain_qam(constellation):
        modulation = {key: modulation[key] for key in ("order", "labels") if key in modulation}
    return {"waveform": in_a_link(waveform), "modulation": modulation}


def is_plain_qam(constellation: Constellation) -> bool:
    """Whether its order and its labels say all about it."""
    return isinstance(constellation, QAM) and constellation.is_stock


def described_parts(link: Mapping[str, Any]) -> tuple[Waveform, Constellation]:
    """The reverse of :func:`describe_transmitter`, for parts that are told without ``values``."""
    alphabet = rebuild({"class": "nafdm_torch.QAM"} | link["modulation"], Constellation)
    return from_a_link(link["waveform"]), alphabet


@dataclass(frozen=True, eq=False)
class Transmitter:
    """The sending side as it stands now. Ask a link or a stage for a new one after any change.

    Attributes:
        layout: Where the pilot and the data are; None without a pilot or zero padding.
        holds_power: Whether the user's parts are kept from sending more than the power 1.
    """

    waveform: Waveform
    constellation: Constellation
    antennas: Antennas
    layout: Framing | None = None
    holds_power: bool = True

    @property
    def data_symbols(self) -> int:
        """Of a frame, in all its streams."""
        every = self.antennas.transmit * self.waveform.num_subcarriers
        return every if self.layout is None else self.layout.data_symbols

    def parameters(self) -> list[nn.Parameter]:
        return [*self.waveform.parameters(), *self.constellation.parameters()]

    def learning(self) -> dict[str, Any]:
        """The parameters of the precoder and of the points under those words, where they learn."""
        waveform, qam = self.waveform, self.constellation
        rotation = waveform.rotation if isinstance(waveform, Precoded) else None
        found = {"precoder": rotation, "points": qam.learned_positions()}
        return {
            name: value for name, value in found.items() if getattr(value, "requires_grad", False)
        }

    def describe(self) -> dict[str, Any]:
        return describe_transmitter(self.waveform, self.constellation)

    def send(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """:meth:`modulate` of the symbols that ``bits`` select."""
        return self.modulate(self.constellation.map(bits, dtype))

    def modulate(self, symbols: Tensor) -> Tensor:
        """Data symbols ``[..., T K]`` to frames ``[..., N]``, or ``[..., T, N]`` on an array."""
        if (framing := self.framing) is None:
            return self.waveform.modulate(self._by_stream(symbols))
        data = self.waveform.modulate(self._by_stream(framing.placed(symbols)))
        return framing.samples.to(data) + framing.amplitude * data

    def _by_stream(self, symbols: Tensor) -> Tensor:
        streams = self.antennas.transmit, self.waveform.num_subcarriers
        return symbols.unflatten(-1, streams) if self.antennas.is_array else symbols

    @cached_property
    def framing(self) -> Framing | None:
        """The ``layout``, at the amplitude that holds the power at 1.

        Parts with weights are always scaled, or else a training would just turn them up. Fixed
        parts may send less, as a window does.
        """
        layout, power = self.layout, self._power if self.holds_power else None
        if power is not None:
            learning, excess = power.requires_grad, power.item() - 1
            if learning or excess > POWER_TOLERANCE or (self.parameters() and abs(excess) > 1e-6):
                layout, scale = layout or self._plain_layout(), power.rsqrt()
                amplitude = layout.amplitude * (scale if learning else scale.item())
                layout = replace(layout, amplitude=amplitude)
        return layout and replace(layout, waveform=self.waveform, constellation=self.constellation)

    def _plain_layout(self) -> Framing:
        waveform, streams = self.waveform, [self.antennas.transmit] * self.antennas.is_array
        silence = torch.zeros(*streams, waveform.num_samples, dtype=torch.complex128)
        every = torch.arange(waveform.num_subcarriers)
        return Framing(waveform, self.constellation, Spread(range(1), 0), silence, every, 1.0)

    @cached_property
    def _power(self) -> Tensor | None:
        """Of the data, over what they should have; None for our own parts, which have just that."""
        waveform, qam = self.waveform, self.constellation
        if waveform.is_stock and may_stand_in(qam, ["map"]) and qam.is_centred:
            return None
        layout, size = self.layout or self._plain_layout(), waveform.num_subcarriers
        count = -(-TYPICAL_SAMPLES // size)
        learned = any(True for _ in waveform.parameters())
        exact = size < count or (size <= EXACT_POWER_UP_TO and learned)
        # RandomState is frozen across NumPy releases.
        turns = torch.from_numpy(np.random.RandomState(0).rand(1 if exact else count, size))
        if exact:
            # Frames like noise whose covariance is the identity, so that no training can fit them.
            steps = torch.arange(size + 1).double()
            turns = turns + torch.outer(steps, steps[1:]) / (size + 1)
        points = qam.points.to(waveform.device)
        mean, is_data = points.mean(), torch.zeros(size).index_fill(0, layout.subcarriers, 1)
        spread = squared_magnitude(points - mean).mean().sqrt()
        symbols = (mean + spread * phasor(turns).to(points.device)) * is_data.to(points.device)
        power = squared_magnitude(waveform.probed(symbols)).mean()
        if not 0 < power.item() < math.inf:
            raise InputError(f"{waveform.name} with {qam.name} sends the power {power.item()}")
        return power * layout.amplitude**2 / (1 - layout.share)

    def flaws(self) -> Iterator[str]:
        """What a user should know of their own parts. A mere oversight is refused."""
        waveform, qam = self.waveform, self.constellation
        for part in (waveform, qam):
            if flaw := part.flaw():
                message = f"{type(part).__name__}: {flaw}"
                if "adjoint" in flaw and not may_stand_in(waveform, ["modulate"], "demodulate"):
                    raise InputError(f"{message}; it overrides modulate, so write demodulate too")
                yield f"{message}, which our detectors and analytical curves rely on"

    def power_doubt(self) -> str:
        if self._power is None:
            return ""
        parts = f"{self.waveform.name} with {self.constellation.name}"
        return power_doubt(parts, self._power.item(), bool(self.parameters()))

    def suits_kernels(self) -> bool:
        """The link's kernel sends one stream of plain frames, behind a cyclic prefix."""
        waveform = self.waveform
        if self.antennas.is_array or waveform.prefixed_slots or not waveform.has_cyclic_prefix:
            return False
        known = waveform.suits_kernels() and self.constellation.suits_kernels()
        return known and may_stand_in(self.antennas, ["sample"]) and self.framing is None


class HasTransmitter(nn.Module):
    """A module that holds the parts of a :class:`Transmitter`, and so their weights."""

    waveform: Waveform
    constellation: Constellation
    antennas = Antennas()
    layout: Framing | None = None
    holds_power = True

    @property
    def transmitter(self) -> Transmitter:
        parts = self.waveform, self.constellation, self.antennas
        return Transmitter(*parts, self.layout, self.holds_power)

    @property
    def framing(self) -> Framing | None:
        """Where the pilot and the data are, and how strong; None for a plain frame."""
        return self.transmitter.framing
