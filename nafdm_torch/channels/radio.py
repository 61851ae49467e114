"""From seconds, hertz and km/h to samples and cycles a frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.models import ChannelModel
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.state import twin

SPEED_OF_LIGHT = 299_792_458.0
CARRIER_HZ, SPACING_HZ = 4e9, 30e3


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

    def samples(self, delays_ns: Sequence[float], num_samples: int) -> list[float]:
        return [delay * self.sample_rate(num_samples) / 1e9 for delay in delays_ns]

    def nearest_samples(self, delays_ns: Sequence[float], num_samples: int) -> list[int]:
        return [int(delay + 0.5) for delay in self.samples(delays_ns, num_samples)]


def chosen_sample_rate(sample_rate_hz: float | None, subcarrier_spacing_hz: float) -> float | None:
    if sample_rate_hz is None:
        return None
    if checks.real_number("subcarrier_spacing_hz", subcarrier_spacing_hz) != SPACING_HZ:
        raise InputError(
            f"sample_rate_hz={sample_rate_hz} and subcarrier_spacing_hz are both set; keep one"
        )
    return checks.positive_number("sample_rate_hz", sample_rate_hz)


def derived_text(model: ChannelModel, size: int, sample_rate: float | None) -> str:
    """Such as ``sample rate 0.96 MHz, 3 taps at delays 0 to 2, nu_max 0.0618``."""
    taps = sorted(set(model.delays(size)))
    rate = "" if sample_rate is None else f"sample rate {sample_rate / 1e6:.6g} MHz, "
    span = f"{len(taps)} taps at delays {taps[0]} to {taps[-1]}" if taps[1:] else "1 tap"
    return f"{rate}{span}, nu_max {model.max_doppler():.3g}"


class PhysicalChannel(ChannelModel):
    """Paths at ``delays_ns``, seen by a moving receiver at a sample rate."""

    delays_ns: Sequence[float]
    pulse: Pulse | None

    def _set_radio(
        self, carrier_hz: float, spacing_hz: float, speed_kmh: float, sample_rate_hz: float | None
    ) -> None:
        self.radio = Radio(carrier_hz, spacing_hz, speed_kmh)
        self.sample_rate_hz = chosen_sample_rate(sample_rate_hz, spacing_hz)
        #: The frame length that the radio's spacing holds for, if it follows from a sample rate.
        self._size: int | None = None
        if self.radio.speed_kmh == 0 and self.radio.carrier_hz != CARRIER_HZ:
            no_effect("channel.carrier_hz", "at channel.speed_kmh=0")

    @property
    def spacing_in_use(self) -> float | None:
        """The subcarrier spacing, if it is what sets the sample rate."""
        return self.radio.subcarrier_spacing_hz if self.sample_rate_hz is None else None

    def sized(self, num_samples: int) -> Self:
        if self.sample_rate_hz is None or self._size == num_samples:
            return self
        radio = replace(self.radio, subcarrier_spacing_hz=self.sample_rate_hz / num_samples)
        return twin(self, radio=radio, _size=num_samples)

    def path_delays(self, num_samples: int) -> list[float]:
        return self.sized(num_samples).radio.samples(self.delays_ns, num_samples)

    def delays(self, num_samples: int) -> list[int]:
        if self.pulse is not None:
            return self.pulse.lags(max(self.path_delays(num_samples)))
        return self.sized(num_samples).radio.nearest_samples(self.delays_ns, num_samples)

    def _through_pulse(self, pulse: Pulse, paths: Tensor, powers: Sequence[float]) -> Tensor:
        """``[..., P, N]`` to taps, scaled so that independent paths keep a total power of 1."""
        delays = self.path_delays(paths.shape[-1])
        weights = pulse.weights(torch.tensor(delays, dtype=torch.float64), pulse.lags(max(delays)))
        total = weights.square().sum(0) @ weights.new_tensor(powers) / sum(powers)
        return (weights / total.sqrt()).to(paths) @ paths

    def max_doppler(self) -> float:
        if self.sample_rate_hz is not None and self._size is None:
            raise InputError("with a sample rate, nu_max depends on N; ask model.sized(N) for it")
        return self.radio.max_doppler()

    def sample_rate_for(self, num_samples: int) -> float:
        return self.sized(num_samples).radio.sample_rate(num_samples)

    def derived(self, num_samples: int) -> str:
        return derived_text(self.sized(num_samples), num_samples, self.sample_rate_for(num_samples))

    def _describe_sampling(self) -> dict[str, Any]:
        rate = {} if self.sample_rate_hz is None else {"sample_rate_hz": self.sample_rate_hz}
        return rate | ({} if self.pulse is None else self.pulse.describe())
