"""A pilot on one link: what a frame holds, and how a detector gets to see its data alone."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.waveforms import Waveform

ROUNDING = 1e-6


class Spread(NamedTuple):
    """All that a receiver assumes of the channel: the whole delays of its taps, and nu_max."""

    delays: range
    max_doppler: float

    def describe(self) -> dict[str, Any]:
        return {"delays": [self.delays[0], self.delays[-1]], "max_doppler": self.max_doppler}

    @property
    def bins_a_tap(self) -> int:
        return 2 * math.ceil(self.max_doppler - ROUNDING) + 1


@dataclass(frozen=True, eq=False)
class Framing:
    """What a frame holds: s = samples + amplitude A^H x, with x zero outside ``subcarriers``.

    Symbols, bits and logits go stream after stream, in one dimension.

    Attributes:
        samples: The pilot in time, ``[N]``, or ``[T, N]`` on an array. Its mean power is the
            pilot's share.
        subcarriers: Those that carry data in every stream, ``[K]``.
        amplitude: Of the data, which makes the mean power of a frame 1. It is a tensor while
            the transmitter learns.
    """

    waveform: Waveform
    constellation: Constellation
    spread: Spread
    samples: Tensor
    subcarriers: Tensor
    amplitude: Any

    @property
    def streams(self) -> int:
        return self.samples.shape[:-1].numel()

    @property
    def data_symbols(self) -> int:
        """In all streams."""
        return self.streams * len(self.subcarriers)

    @property
    def has_guards(self) -> bool:
        return len(self.subcarriers) < self.waveform.num_subcarriers

    @property
    def _grid(self) -> torch.Size:
        """The shape of a frame's symbols, with the guards."""
        return torch.Size([*self.samples.shape[:-1], self.waveform.num_subcarriers])

    @property
    def share(self) -> float:
        """The pilot's, of the frame's energy."""
        return self.samples.abs().square().mean().item()

    def placed(self, values: Tensor, others: Tensor | None = None) -> Tensor:
        """Symbols or logits of the data among a full frame's ``others``; or symbols among 0s."""
        if not self.has_guards:
            return values
        others = values.new_zeros(self._grid.numel()) if others is None else others
        full = others.to(values).expand(*values.shape[:-1], -1)
        return full.index_copy(-1, self._places(others).to(values.device), values)

    def picked(self, values: Tensor) -> Tensor:
        """The data's part of a full frame's symbols, bits or logits."""
        if not self.has_guards:
            return values
        return values.index_select(-1, self._places(values).to(values.device))

    def _places(self, full: Tensor) -> Tensor:
        places = torch.arange(full.shape[-1]).view(self.streams, self._grid[-1], -1)
        return places[:, self.subcarriers].flatten()

    @cached_property
    def filling(self) -> Tensor:
        """The bits of a full frame that :meth:`without_pilot` takes for those without data."""
        count = self._grid.numel() * self.constellation.bits_per_symbol
        return torch.from_numpy(np.random.RandomState(0).randint(2, size=count))

    def _echo(self, channel: Channel, like: Tensor) -> Tensor:
        """What is received of the pilot, less that of the fixed symbols."""
        surplus, device = self.samples, self.waveform.device
        if self.has_guards:
            symbols = self.constellation.map(self.filling.to(device), torch.complex128)
            symbols = symbols.view(self._grid).index_fill(-1, self.subcarriers.to(device), 0)
            surplus = surplus.to(device) - self.amplitude * self.waveform.probed(symbols)
        return self.waveform.behind_prefix(channel).apply(surplus.to(like))

    def without_pilot(
        self, received: Tensor, channel: Channel, noise_var: Tensor
    ) -> tuple[Tensor, Channel, Tensor]:
        """The frames as any detector expects them: no pilot, and all subcarriers, of unit energy.

        The subcarriers without data get fixed symbols, as if those had gone through ``channel``.
        """
        echo = self._echo(channel, received)
        return (received - echo) / self.amplitude, channel, noise_var / self.amplitude**2

    def with_pilot(
        self, received: Tensor, channel: Channel, noise_var: Tensor
    ) -> tuple[Tensor, Channel, Tensor]:
        """The reverse of :meth:`without_pilot`."""
        echo = self._echo(channel, received)
        return self.amplitude * received + echo, channel, self.amplitude**2 * noise_var

    def sends_as(self, other: "Framing") -> bool:
        if self.samples.shape != other.samples.shape or not torch.equal(
            self.subcarriers, other.subcarriers
        ):
            return False
        return torch.allclose(self.samples, other.samples, atol=1e-4)
