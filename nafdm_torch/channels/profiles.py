"""Power-delay profiles in physical units: EPA, EVA, ETU and the user's own."""

import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel, turning_gains
from nafdm_torch.channels.models import RayleighPaths
from nafdm_torch.channels.pulses import MARGIN, ROLLOFF, Pulse
from nafdm_torch.channels.radio import CARRIER_HZ, SPACING_HZ, PhysicalChannel
from nafdm_torch.errors import InputError, suggest
from nafdm_torch.files.profile_csv import read_delay_profile

# 3GPP TS 36.104, annex B.2: delays in ns, powers in dB.
PROFILES: dict[str, tuple[Sequence[float], Sequence[float]]] = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": (
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    ),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}


class ProfileChannel(PhysicalChannel, RayleighPaths):
    """Rayleigh or Rician paths with a power-delay profile, scaled to a total power of 1.

    Args:
        profile: ``"epa"``, ``"eva"``, ``"etu"``, or a CSV file of delays and powers.
        carrier_hz: Carrier frequency.
        subcarrier_spacing_hz: 1 / T, where T is the length of the whole frame.
        speed_kmh: Speed of the receiver.
        sample_rate_hz: N / T, in place of the spacing.
        pulse: ``"sinc"`` or ``"raised_cosine"``. Without one, each delay moves to the nearest
            sample, and paths that meet there keep their own gain and Doppler.
        rolloff: Of the raised cosine.
        pulse_margin: Taps kept before the delay 0 and after the longest.
    """

    def __init__(
        self,
        profile: str | os.PathLike[str] = "eva",
        carrier_hz: float = CARRIER_HZ,
        subcarrier_spacing_hz: float = SPACING_HZ,
        speed_kmh: float = 500.0,
        sample_rate_hz: float | None = None,
        pulse: str | None = None,
        rolloff: float = ROLLOFF,
        pulse_margin: int = MARGIN,
    ) -> None:
        super().__init__()
        self._set_radio(carrier_hz, subcarrier_spacing_hz, speed_kmh, sample_rate_hz)
        self.pulse = Pulse.chosen(pulse, rolloff, pulse_margin)
        self.k_factors: list[float] = []
        path = checks.path("profile", profile)
        if str(profile).lower() in PROFILES:
            self._name = str(profile).upper()
            self.delays_ns, self.powers_db = PROFILES[str(profile).lower()]
        elif path.suffix or path.exists():
            self._name = path.stem
            self.delays_ns, self.powers_db, self.k_factors = read_delay_profile(path)
        else:
            raise InputError(f"profile={profile} is no CSV file; {suggest(profile, PROFILES)}")
        linear = [10 ** ((power - max(self.powers_db)) / 10) for power in self.powers_db]
        self.powers = [power / sum(linear) for power in linear]
        self.gaussian = not any(self.k_factors)

    @property
    def name(self) -> str:
        return self._name

    def draw_paths(
        self,
        batch_shape: Sequence[int],
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> tuple[Tensor, Tensor]:
        """A Rician path has K / (K + 1) of its power in a part of fixed size and random phase."""
        gains, dopplers = super().draw_paths(batch_shape, generator, dtype)
        if self.gaussian:
            return gains, dopplers
        turn = torch.rand(
            gains.shape, dtype=dtype.to_real(), generator=generator, device=gains.device
        )
        factors = turn.new_tensor(self.k_factors)
        steady = (factors * turn.new_tensor(self.powers)).sqrt().expand_as(turn)
        return (gains + torch.polar(steady, 2 * math.pi * turn)) / (factors + 1).sqrt(), dopplers

    def channel_of(self, gains: Tensor, dopplers: Tensor, num_samples: int) -> Channel:
        if self.pulse is None:
            return super().channel_of(gains, dopplers, num_samples)
        paths = turning_gains(gains, dopplers, num_samples)
        taps = self._through_pulse(self.pulse, paths, self.powers)
        return Channel(taps, self.delays(num_samples))

    def derived(self, num_samples: int) -> str:
        text = super().derived(num_samples)
        if self.gaussian:
            return text
        return f"{text}, Rician with K up to {max(self.k_factors):.3g} (linear)"

    def describe(self) -> dict[str, Any]:
        """Holds the profile's numbers in place of its file name: the file can be edited."""
        numbers = {"delays_ns": list(self.delays_ns), "powers_db": list(self.powers_db)}
        numbers |= {} if self.gaussian else {"k_factors": self.k_factors}
        head = {"class": super().describe()["class"], **vars(self.radio)}
        return head | numbers | self._describe_sampling()
