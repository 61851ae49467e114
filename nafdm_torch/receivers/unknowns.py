"""What a receiver has to estimate on a link, and the rows that it does so in.

Each receive antenna is a row of the batch, and each stream adds its taps to that row. So an
estimator sees one antenna, whatever the link has.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import ArrayChannel, Channel
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.receivers.basis import TapBasis
from nafdm_torch.receivers.evidence import PilotEvidence
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.ici import squared_magnitude

# What the basis may miss of a path at 4QAM. No frame is taken for cleaner than this.
MODEL_ERROR = 3e-5
MAX_COEFFICIENTS = 1024
VALUES_AT_ONCE = 2**21


class Rows(NamedTuple):
    """The frames of each antenna, brought to the power 1.

    Attributes:
        received: ``[B R, N]``.
        noise_var: ``[B R]``, as are the others.
        power: Of the channel, from all streams together.
        scale: What the samples were divided by.
    """

    received: Tensor
    noise_var: Tensor
    power: Tensor
    scale: Tensor


class Unknowns:
    """The coefficients of a link's channel.

    Args:
        link: With a pilot.
        power_profile: Use the mean power of each tap of the link's channel.

    Attributes:
        basis: With the taps of all streams.
        powers: The share of each of those in the mean power, ``[L]``.
        profile: The mean power at each delay that the pilot allows for.
    """

    def __init__(self, link: Link, power_profile: bool = False) -> None:
        if (layout := link.layout) is None:
            raise InputError("estimation needs a pilot; set one, as in pilot=embedded")
        (delays, max_doppler), streams = layout.spread, link.antennas.transmit
        profile = torch.ones(len(delays), dtype=torch.float64)
        if checks.flag("power_profile", power_profile):
            profile = _tap_powers(link, delays)
        taps = [delay for delay, power in zip(delays, profile, strict=True) if power]
        if streams * len(taps) * (2 * max_doppler + 1) > MAX_COEFFICIENTS:
            each = f" for each of {streams} streams" * (streams > 1)
            raise InputError(
                f"{len(taps)} taps with Dopplers up to {max_doppler:.3g}{each} are more than the "
                f"{MAX_COEFFICIENTS} unknowns that can be estimated; lower pilot.max_delay or "
                "pilot.max_doppler, or set power_profile=true to leave out the empty taps"
            )
        self.antennas, self.profile, self._layout = link.antennas, profile, layout
        self.model_error = MODEL_ERROR * 10 ** (-link.constellation.snr_offset_db / 10)
        basis = TapBasis(link.waveform, taps, max_doppler, self.model_error)
        self.basis = basis.for_streams(streams)
        self.powers = torch.kron(link.antennas.shares(), profile[profile > 0] / profile.sum())

    @cached_property
    def pilot_evidence(self) -> PilotEvidence:
        return PilotEvidence(self._layout, self.basis, self.powers)

    def parts(self, count: int) -> Iterator[slice]:
        """A batch of ``count`` frames, in parts that fit in memory."""
        taps, functions = self.basis.shape
        rows = max(16, VALUES_AT_ONCE // max(taps * self.basis.size, 2 * (taps * functions) ** 2))
        step = max(1, rows // self.antennas.receive)
        return (slice(first, first + step) for first in range(0, count, step))

    def rows(self, received: Tensor, noise_var: Tensor) -> Rows:
        """Of a flat batch of frames, and their noise ``[B]``."""
        size = self.basis.size
        received, noise_var = received.reshape(-1, size), self.for_each_row(noise_var)
        scale = torch.linalg.vector_norm(received.detach(), dim=-1) / size**0.5
        scale = torch.maximum(scale, noise_var.detach().sqrt() / 2)
        scale = torch.where(scale > 0, scale, 1)
        noise = (noise_var / scale**2).clamp_min(self.model_error)
        # The power of noise alone scatters by this much.
        power = (1 - noise).clamp_min(size**-0.5).detach()
        return Rows(received / scale[:, None], noise, power, scale)

    def for_each_row(self, values: Tensor) -> Tensor:
        """``[B, ...]`` to ``[B R, ...]``."""
        return values.repeat_interleave(self.antennas.receive, 0)

    def channel(self, coefficients: Tensor) -> Channel:
        """The channels of B frames, from ``[B R, L, Q]``."""
        rows, basis = self.basis.channel(coefficients), self.basis
        if not self.antennas.is_array:
            return rows
        taps = rows.taps.unflatten(1, (basis.streams, -1)).unflatten(0, (-1, self.antennas.receive))
        return basis.waveform.behind_prefix(ArrayChannel(taps, basis.stream_delays))


def tap_basis(link: Link, power_profile: bool = False) -> TapBasis:
    """The basis that a ``Receiver`` on this link hands its estimator.

    >>> from nafdm_torch import AFDM, QAM, Antennas, EmbeddedPilot
    >>> link = Link(AFDM(256), QAM(4), pilot=EmbeddedPilot(), antennas=Antennas(3, 2))
    >>> tap_basis(link).shape
    (8, 8)
    """
    return Unknowns(link, power_profile).basis


def _tap_powers(link: Link, delays: range) -> Tensor:
    """The mean power of the model's channels at each of the delays."""
    size = link.waveform.num_samples
    draws = max(16, min(1024, 2**22 // (size * len(link.channel.delays(size)))))
    channel = link.channel.sample([draws], size, generator_for(Stream.ANALYSIS, 0))
    each = squared_magnitude(channel.taps).double().mean((0, 2))
    powers = (torch.tensor(delays)[:, None] == torch.tensor(channel.delays)).double() @ each
    # Rounded, so that they describe a receiver alike on every machine.
    return powers.new_tensor([float(f"{power:.2g}") for power in powers])
