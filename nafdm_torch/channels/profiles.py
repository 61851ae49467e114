"""Power-delay profiles in physical units: EPA, EVA, ETU and the user's own."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nafdm_torch import checks
from nafdm_torch.channels.models import RayleighPaths
from nafdm_torch.errors import InputError, suggest
from nafdm_torch.files.profile_csv import read_profile

SPEED_OF_LIGHT = 299_792_458.0

# 3GPP TS 36.104, annex B.2: delays in ns, powers in dB.
PROFILES: dict[str, tuple[Sequence[float], Sequence[float]]] = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": (
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    ),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}


@dataclass
class Radio:
    """Turns seconds and km/h into samples and subcarrier spacings.

    A frame lasts T = 1 / subcarrier_spacing_hz whatever alpha is, so N / T is the sample rate.
    """

    carrier_hz: float
    subcarrier_spacing_hz: float
    speed_kmh: float

    def __post_init__(self) -> None:
        self.carrier_hz = checks.positive_number("carrier_hz", self.carrier_hz)
        self.subcarrier_spacing_hz = checks.positive_number(
            "subcarrier_spacing_hz", self.subcarrier_spacing_hz
        )
        self.speed_kmh = checks.real_number("speed_kmh", self.speed_kmh, 0)

    def sample_rate(self, num_samples: int) -> float:
        return num_samples * self.subcarrier_spacing_hz

    def max_doppler(self) -> float:
        return self.speed_kmh / 3.6 / SPEED_OF_LIGHT * self.carrier_hz / self.subcarrier_spacing_hz

    def nearest_samples(self, delays_ns: Sequence[float], num_samples: int) -> list[int]:
        return [int(delay * self.sample_rate(num_samples) / 1e9 + 0.5) for delay in delays_ns]


class ProfileChannel(RayleighPaths):
    """Rayleigh paths with a power-delay profile, scaled to a total power of 1.

    Each delay moves to the nearest sample. Paths that meet there keep their own gain and Doppler.

    Args:
        profile: ``"epa"``, ``"eva"``, ``"etu"``, or a CSV file of delays and powers.
        carrier_hz: Carrier frequency.
        subcarrier_spacing_hz: The orthogonal spacing 1 / T.
        speed_kmh: Speed of the receiver.
    """

    def __init__(
        self,
        profile: str | os.PathLike[str] = "eva",
        carrier_hz: float = 4e9,
        subcarrier_spacing_hz: float = 30e3,
        speed_kmh: float = 500.0,
    ) -> None:
        super().__init__()
        self.radio = Radio(carrier_hz, subcarrier_spacing_hz, speed_kmh)
        path = Path(str(profile))
        if str(profile).lower() in PROFILES:
            self._name = str(profile).upper()
            self.delays_ns, self.powers_db = PROFILES[str(profile).lower()]
        elif path.suffix or path.exists():
            self._name = path.stem
            self.delays_ns, self.powers_db = read_profile(path)
        else:
            raise InputError(f"profile={profile} is no CSV file; {suggest(profile, PROFILES)}")
        linear = [10 ** ((power - max(self.powers_db)) / 10) for power in self.powers_db]
        self.powers = [power / sum(linear) for power in linear]

    @property
    def name(self) -> str:
        return self._name

    def delays(self, num_samples: int) -> list[int]:
        return self.radio.nearest_samples(self.delays_ns, num_samples)

    def max_doppler(self) -> float:
        return self.radio.max_doppler()

    def describe(self) -> dict[str, Any]:
        """Holds the profile's numbers in place of its file name: the file can be edited."""
        numbers = {"delays_ns": list(self.delays_ns), "powers_db": list(self.powers_db)}
        return {"class": super().describe()["class"], **vars(self.radio), **numbers}
