"""The receiver's local oscillator."""

import math
from typing import Self

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.state import twin

#: Each setting, and the one in hertz that may take its place.
IN_HERTZ = {"carrier_offset": "carrier_offset_hz", "phase_walk": "linewidth_hz"}


class Oscillator(Described):
    """Turns sample n by 2 pi carrier_offset n / N, and by a random walk.

    The walk is Wiener's, and is drawn anew for each frame. Its mean over the frame is taken out,
    since that belongs to the channel.

    Args:
        carrier_offset: In cycles a frame, which are subcarrier spacings.
        phase_walk: How far the phase strays during a frame, in radians rms.
        carrier_offset_hz: In place of ``carrier_offset``.
        linewidth_hz: In place of ``phase_walk``: the width of the spectral line at half its height.
            For a frame that lasts T, phase_walk^2 = 2 pi linewidth_hz T.
        sample_rate_hz: For those two, unless the link's channel has one.
    """

    _channel_rate: float | None = None

    def __init__(
        self,
        carrier_offset: float = 0.0,
        phase_walk: float = 0.0,
        carrier_offset_hz: float | None = None,
        linewidth_hz: float | None = None,
        sample_rate_hz: float | None = None,
    ) -> None:
        super().__init__()
        self.carrier_offset = checks.real_number("carrier_offset", carrier_offset)
        self.phase_walk = checks.real_number("phase_walk", phase_walk, 0)
        self.carrier_offset_hz = self.linewidth_hz = self.sample_rate_hz = None
        if carrier_offset_hz is not None:
            self.carrier_offset_hz = checks.real_number("carrier_offset_hz", carrier_offset_hz)
        if linewidth_hz is not None:
            self.linewidth_hz = checks.real_number("linewidth_hz", linewidth_hz, 0)
        if sample_rate_hz is not None:
            self.sample_rate_hz = checks.positive_number("sample_rate_hz", sample_rate_hz)
        self.options.update({name: getattr(self, name) for name in self.options})
        for plain, physical in IN_HERTZ.items():
            if (value := self.options[plain]) and self.options[physical] is not None:
                raise InputError(f"{plain}={value:g} and {physical} are both set; keep one")
        if sample_rate_hz is not None and carrier_offset_hz is None and linewidth_hz is None:
            no_effect("oscillator.sample_rate_hz", "without carrier_offset_hz or linewidth_hz")

    @property
    def name(self) -> str:
        words = {
            "carrier_offset": "carrier offset of {:g} bins",
            "carrier_offset_hz": "carrier offset of {:g} Hz",
            "phase_walk": "phase walk of {:g} rad",
            "linewidth_hz": "line width of {:g} Hz",
        }
        given = self.options
        return ", ".join(text.format(given[key]) for key, text in words.items() if given[key])

    def at_rate(self, rate: float | None) -> Self:
        """On a channel with this sample rate, if it has one."""
        if rate and self.sample_rate_hz and not math.isclose(rate, self.sample_rate_hz):
            raise InputError(
                f"oscillator.sample_rate_hz={self.sample_rate_hz:g} differs from the channel's "
                f"{rate:g}; leave it out"
            )
        return twin(self, _channel_rate=rate)

    def in_a_frame(self, size: int) -> tuple[float, float]:
        """The carrier offset and the phase walk, on frames of ``size`` samples."""
        offset, width = self.carrier_offset_hz, self.linewidth_hz
        if not (offset or width):
            return self.carrier_offset, self.phase_walk
        if not (rate := self.sample_rate_hz or self._channel_rate):
            raise InputError(
                f"oscillator.{'carrier_offset_hz' if offset else 'linewidth_hz'} needs a sample "
                "rate; set oscillator.sample_rate_hz, or choose a channel in physical units"
            )
        walk = math.sqrt(2 * math.pi * (width or 0) * size / rate)
        return self.carrier_offset + (offset or 0) * size / rate, self.phase_walk + walk

    def phases(self, shape: torch.Size, generator: torch.Generator | None = None) -> Tensor:
        """In radians and in double precision, for frames of the ``shape`` ``[..., N]``."""
        size, device = shape[-1], None if generator is None else generator.device
        offset, walk = self.in_a_frame(size)
        step = 2 * math.pi * offset / size
        ramp = torch.arange(size, dtype=torch.float64, device=device) * step
        if not walk:
            return ramp.expand(shape)
        if generator is None:
            raise InputError("phase noise is random; pass a torch.Generator as generator")
        steps = torch.randn(shape, dtype=torch.float32, generator=generator, device=device)
        path = steps.double().cumsum(-1) * (walk / math.sqrt(size))
        return ramp + path - path.mean(-1, keepdim=True)

    def forward(
        self, samples: Tensor, generator: torch.Generator | None = None, is_array: bool = False
    ) -> Tensor:
        """Frames ``[..., N]``. With ``is_array`` they are ``[..., R, N]``, and share the phase."""
        shape = samples[..., :1, :].shape if is_array else samples.shape
        phases = self.phases(shape, generator).remainder(2 * math.pi)
        phases = phases.to(samples.device, torch.promote_types(samples.real.dtype, torch.float32))
        return samples * torch.complex(phases.cos(), phases.sin())
