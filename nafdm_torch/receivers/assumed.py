"""A link as a receiver knows it, for where there is no channel model: in a file."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from nafdm_torch.channels import Antennas, Channel, ChannelModel
from nafdm_torch.constellation import Constellation
from nafdm_torch.description import rebuild
from nafdm_torch.link import Link
from nafdm_torch.pilots import Pilot
from nafdm_torch.waveforms import Waveform


class AssumedChannel(ChannelModel):
    """Taps from ``delays[0]`` to ``delays[1]``. It only draws their mean ``powers``."""

    def __init__(
        self, delays: Sequence[int], max_doppler: float, powers: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self._delays, self._max_doppler = list(range(delays[0], delays[1] + 1)), max_doppler
        self._powers = powers or [1 / len(self._delays)] * len(self._delays)

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        taps = torch.tensor(self._powers, dtype=dtype.to_real()).sqrt()[:, None]
        return Channel(taps.expand(*batch_shape, -1, num_samples), self._delays)

    def delays(self, num_samples: int) -> list[int]:
        return self._delays

    def max_doppler(self) -> float:
        return self._max_doppler


def described_link(
    waveform: Waveform,
    qam: Constellation,
    pilot: Mapping[str, Any] | None,
    powers: Sequence[float] | None = None,
    antennas: Mapping[str, Any] | None = None,
) -> Link:
    """From the ``pilot`` and the ``antennas`` in ``Link.describe()``."""
    array = Antennas(**antennas or {})
    if pilot is None:
        return Link(waveform, qam, AssumedChannel((0, 0), 0), antennas=array)
    options = dict(pilot)
    channel = AssumedChannel(**options.pop("spread"), powers=powers)
    return Link(waveform, qam, channel, pilot=rebuild(options, Pilot), antennas=array)
