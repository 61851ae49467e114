"""The 3GPP tapped-delay-line models, drawn by Sionna."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.gains import draw_gains
from nafdm_torch.channels.pulses import MARGIN, ROLLOFF, Pulse
from nafdm_torch.channels.radio import CARRIER_HZ, SPACING_HZ, PhysicalChannel
from nafdm_torch.errors import import_extra, no_effect
from nafdm_torch.stock import may_stand_in
from nafdm_torch.waveforms.fourier import phasor

MODELS = ("A", "B", "C", "D", "E", "A10", "A30", "B100", "C60", "C300", "D10", "D30")
# Sionna holds every sinusoid of every path at every sample, so it gets few samples at a time.
SAMPLES_AT_ONCE = 4096
DELAY_SPREAD_NS = 300.0
# Its Doppler over the largest, by TR 38.901, 7.7.2.
LINE_OF_SIGHT = 0.7


class TDLChannel(PhysicalChannel):
    """TDL-A to E of TR 38.901, or a fixed profile of TS 38.101-4.

    Args:
        model: ``"A"`` to ``"E"``, or a fixed profile such as ``"C300"``.
        delay_spread_ns: RMS delay spread of the models A to E.
        gaussian: Sionna sums 20 sinusoids of equal size for a path, which is only nearly Rayleigh.
            True makes each path an exact Gaussian process with the same spectrum, whose fades
            can be weighted.

    The other arguments are those of :class:`ProfileChannel`.
    """

    later_options: ClassVar = {"gaussian": False}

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
        gaussian: bool = False,
    ) -> None:
        super().__init__()
        self.model = checks.one_of("model", str(model).upper(), MODELS)
        self.delay_spread_ns = checks.positive_number("delay_spread_ns", delay_spread_ns)
        if len(self.model) > 1 and self.delay_spread_ns != DELAY_SPREAD_NS:
            no_effect("channel.delay_spread_ns", f"on {self.name}, whose delays are fixed")
        self._set_radio(carrier_hz, subcarrier_spacing_hz, speed_kmh, sample_rate_hz)
        self.pulse = Pulse.chosen(pulse, rolloff, pulse_margin)
        self.gaussian = checks.flag("gaussian", gaussian)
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

    def is_rayleigh(self) -> bool:
        ours = may_stand_in(self, ("sample", "sample_array"))
        return self.gaussian and ours and not self._tdl.los

    def why_not_weighted(self) -> str:
        return (
            "Sionna's paths are only nearly Gaussian; channel.gaussian=true makes them exactly so"
        )

    def _gaussian_paths(
        self, shape: Sequence[int], size: int, generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        """``[..., P, N]``. Sinusoids at Chebyshev's nodes give a frame Jakes' correlation."""
        tdl, doppler = self._tdl, self.sized(size).max_doppler()
        count, powers = math.ceil(1.5 * math.pi * doppler) + 3, tdl.mean_powers.double().clone()
        powers[0] -= tdl.mean_power_los if tdl.los else 0
        nodes = torch.cos((torch.arange(count).double() + 0.5) * math.pi / count)
        cycles = doppler * torch.arange(size).double() / size
        gains = draw_gains(shape, len(powers) * count, generator, dtype).unflatten(-1, (-1, count))
        gains = gains * (powers / count).sqrt()[:, None].to(gains)
        paths = gains @ phasor(nodes[:, None] * cycles).to(gains)
        if tdl.los:
            turn = torch.rand(*shape, 1, generator=generator, device=generator.device).cpu()
            steady = tdl.mean_power_los.sqrt() * phasor(turn + LINE_OF_SIGHT * cycles)
            paths[..., 0, :] += steady.to(paths)
        return paths

    def _taps_of(self, paths: Tensor, rows: Tensor) -> Tensor:
        if self.pulse is not None:
            return self._through_pulse(self.pulse, paths, self._tdl.mean_powers.real.tolist())
        taps = paths.new_zeros(*paths.shape[:-2], int(rows.max()) + 1, paths.shape[-1])
        return taps.index_add_(-2, rows.to(paths.device), paths)

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        tdl, rate = self._tdl, self.sample_rate_for(num_samples)
        delays, rows = torch.tensor(self.delays(num_samples)).unique(return_inverse=True)
        if self.gaussian:
            paths = self._gaussian_paths(batch_shape, num_samples, generator, dtype)
            return Channel(self._taps_of(paths, rows), delays)
        taps = torch.zeros(math.prod(batch_shape), len(delays), num_samples, dtype=torch.complex64)
        with _seeded_from(generator, tdl.torch_rng):
            for part in taps.split(max(1, SAMPLES_AT_ONCE // num_samples)):
                part.copy_(self._taps_of(tdl(len(part), num_samples, rate)[0][:, 0, 0, 0, 0], rows))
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
