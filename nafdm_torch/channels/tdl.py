"""The 3GPP tapped-delay-line models, drawn by Sionna."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.models import ChannelModel
from nafdm_torch.channels.profiles import Radio
from nafdm_torch.errors import import_extra

MODELS = ("A", "B", "C", "D", "E", "A10", "A30", "B100", "C60", "C300", "D10", "D30")
# Sionna holds every sinusoid of every path at every sample, so it gets few samples at a time.
SAMPLES_AT_ONCE = 4096


class TDLChannel(ChannelModel):
    """TDL-A to E of TR 38.901, or a fixed profile of TS 38.101-4, with delays rounded to samples.

    Args:
        model: ``"A"`` to ``"E"``, or a fixed profile such as ``"C300"``.
        delay_spread_ns: RMS delay spread of the models A to E.
        carrier_hz: Carrier frequency.
        subcarrier_spacing_hz: The orthogonal spacing 1 / T.
        speed_kmh: Speed of the receiver.
    """

    def __init__(
        self,
        model: str = "A",
        delay_spread_ns: float = 300.0,
        carrier_hz: float = 4e9,
        subcarrier_spacing_hz: float = 30e3,
        speed_kmh: float = 500.0,
    ) -> None:
        super().__init__()
        self.model = checks.one_of("model", str(model).upper(), MODELS)
        self.delay_spread_ns = checks.positive_number("delay_spread_ns", delay_spread_ns)
        self.radio = Radio(carrier_hz, subcarrier_spacing_hz, speed_kmh)
        self._delays_ns = (self._sionna["tdl"].delays.double() * 1e9).tolist()

    @cached_property
    def _sionna(self) -> dict[str, Any]:
        """In a dict, so that it is no submodule: Sionna's blocks cannot be cast or moved."""
        models = import_extra("sionna.phy.channel.tr38901", "channel=tdl")
        tdl = models.TDL(
            self.model,
            delay_spread=self.delay_spread_ns * 1e-9 if len(self.model) == 1 else None,
            carrier_frequency=self.radio.carrier_hz,
            min_speed=self.radio.speed_kmh / 3.6,
            precision="single",
            device="cpu",
        )
        return {"tdl": tdl}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sionna"}

    @property
    def name(self) -> str:
        return f"TDL-{self.model}"

    def delays(self, num_samples: int) -> list[int]:
        return self.radio.nearest_samples(self._delays_ns, num_samples)

    def max_doppler(self) -> float:
        return self.radio.max_doppler()

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        tdl, rate = self._sionna["tdl"], self.radio.sample_rate(num_samples)
        delays, slot = torch.tensor(self.delays(num_samples)).unique(return_inverse=True)
        taps = torch.zeros(math.prod(batch_shape), len(delays), num_samples, dtype=torch.complex64)
        with _seeded_from(generator, tdl.torch_rng):
            for part in taps.split(max(1, SAMPLES_AT_ONCE // num_samples)):
                part.index_add_(1, slot, tdl(len(part), num_samples, rate)[0][:, 0, 0, 0, 0])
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
