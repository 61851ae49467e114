"""The 3GPP tapped-delay-line models, drawn by Sionna."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.pulses import MARGIN, ROLLOFF, Pulse
from nafdm_torch.channels.radio import CARRIER_HZ, SPACING_HZ, PhysicalChannel
from nafdm_torch.errors import import_extra, no_effect

MODELS = ("A", "B", "C", "D", "E", "A10", "A30", "B100", "C60", "C300", "D10", "D30")
# Sionna holds every sinusoid of every path at every sample, so it gets few samples at a time.
SAMPLES_AT_ONCE = 4096
DELAY_SPREAD_NS = 300.0


class TDLChannel(PhysicalChannel):
    """TDL-A to E of TR 38.901, or a fixed profile of TS 38.101-4.

    Args:
        model: ``"A"`` to ``"E"``, or a fixed profile such as ``"C300"``.
        delay_spread_ns: RMS delay spread of the models A to E.

    The other arguments are those of :class:`ProfileChannel`.
    """

    def __init__(
        self,
        model: str = "A",
        delay_spread_ns: float = DELAY_SPREAD_NS,
        carrier_hz: float = CARRIER_HZ,
        subcarrier_spacing_hz: float = SPACING_HZ,
        speed_kmh: float = 500.0,
        sample_rate_hz: float | None = None,
        pulse: str | None = None,
        rolloff: float = ROLLOFF,
        pulse_margin: int = MARGIN,
    ) -> None:
        super().__init__()
        self.model = checks.one_of("model", str(model).upper(), MODELS)
        self.delay_spread_ns = checks.positive_number("delay_spread_ns", delay_spread_ns)
        if len(self.model) > 1 and self.delay_spread_ns != DELAY_SPREAD_NS:
            no_effect("channel.delay_spread_ns", f"on {self.name}, whose delays are fixed")
        self._set_radio(carrier_hz, subcarrier_spacing_hz, speed_kmh, sample_rate_hz)
        self.pulse = Pulse.chosen(pulse, rolloff, pulse_margin)
        self.delays_ns = (self._tdl.delays.double() * 1e9).tolist()

    @cached_property
    def _tdl(self) -> Any:
        """Cached, and so no submodule: Sionna's blocks cannot be cast or moved."""
        models = import_extra("sionna.phy.channel.tr38901", "channel=tdl")
        return models.TDL(
            self.model,
            delay_spread=self.delay_spread_ns * 1e-9 if len(self.model) == 1 else None,
            carrier_frequency=self.radio.carrier_hz,
            min_speed=self.radio.speed_kmh / 3.6,
            precision="single",
            device="cpu",
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tdl"}

    @property
    def name(self) -> str:
        return f"TDL-{self.model}"

    def describe(self) -> dict[str, Any]:
        later = ("sample_rate_hz", "pulse", "rolloff", "pulse_margin")
        released = {key: value for key, value in super().describe().items() if key not in later}
        return released | self._describe_sampling()

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        tdl, rate = self._tdl, self.sample_rate_for(num_samples)
        delays, rows = torch.tensor(self.delays(num_samples)).unique(return_inverse=True)
        taps = torch.zeros(math.prod(batch_shape), len(delays), num_samples, dtype=torch.complex64)
        with _seeded_from(generator, tdl.torch_rng):
            for part in taps.split(max(1, SAMPLES_AT_ONCE // num_samples)):
                paths = tdl(len(part), num_samples, rate)[0][:, 0, 0, 0, 0]
                if self.pulse is None:
                    part.index_add_(1, rows, paths)
                else:
                    powers = tdl.mean_powers.real.tolist()
                    part.copy_(self._through_pulse(self.pulse, paths, powers))
        taps = taps.reshape(*batch_shape, len(delays), num_samples)
        return Channel(taps.to(generator.device, dtype), delays)


@contextmanager
def _seeded_from(ours: torch.Generator, theirs: torch.Generator) -> Iterator[None]:
    """Sionna draws from its own global generator: lend it our stream, then put its state back."""
    saved = theirs.get_state()
    on_cpu = ours.device.type == "cpu"
    if on_cpu:
        theirs.set_state(ours.get_state())
    else:
        theirs.manual_seed(int(torch.randint(2**32, (), generator=ours, device=ours.device)))
    try:
        yield
        if on_cpu:
            ours.set_state(theirs.get_state())
    finally:
        theirs.set_state(saved)
