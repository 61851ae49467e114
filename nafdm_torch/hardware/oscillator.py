"""The receiver's local oscillator."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.files.measurements import read_mask
from nafdm_torch.hardware import phase_noise
from nafdm_torch.state import twin

#: Each setting, and the one in hertz that may take its place.
IN_HERTZ = {"carrier_offset": "carrier_offset_hz", "phase_walk": "linewidth_hz"}


class Oscillator(Described):
    """Turns the samples by a carrier offset, and by phase noise.

    The noise is Wiener's walk, or has a measured spectrum, and is drawn anew for each frame. Its
    mean over the frame is taken out, since that belongs to the channel.

    Args:
        carrier_offset: In subcarrier spacings. One is a cycle a frame, or on a slot of OFDM a cycle
            in each symbol without its prefix.
        phase_walk: How far the phase strays during a frame, in radians rms.
        carrier_offset_hz: In place of ``carrier_offset``.
        linewidth_hz: In place of ``phase_walk``: the width of the spectral line at half its height.
            For a frame that lasts T, phase_walk^2 = 2 pi linewidth_hz T.
        sample_rate_hz: For those two and the mask, unless the link's channel has one.
        phase_noise_mask: Pairs of an offset in hertz and a level in dBc/Hz, as on a data sheet, or
            a CSV file of them. The level stays flat beyond the first and the last.
    """

    later_options: ClassVar[Mapping[str, Any]] = {"phase_noise_mask": None}
    #: Whether the channel that a receiver's estimate is scored against has the carrier offset.
    counts_as_doppler = True
    _channel_rate: float | None = None
    _spacing = 1.0
    _mask: phase_noise.Mask = ()

    def __init__(
        self,
        carrier_offset: float = 0.0,
        phase_walk: float = 0.0,
        carrier_offset_hz: float | None = None,
        linewidth_hz: float | None = None,
        sample_rate_hz: float | None = None,
        phase_noise_mask: Sequence[Sequence[float]] | str | os.PathLike[str] | None = None,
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
        self.phase_noise_mask = None
        if phase_noise_mask is not None:
            self.phase_noise_mask = read_mask("phase_noise_mask", phase_noise_mask)
            self._mask = tuple((offset, level) for offset, level in self.phase_noise_mask)
        self.options.update({name: getattr(self, name) for name in self.options})
        for plain, physical in IN_HERTZ.items():
            if (value := self.options[plain]) and self.options[physical] is not None:
                raise InputError(f"{plain}={value:g} and {physical} are both set; keep one")
        in_hertz = carrier_offset_hz, linewidth_hz, phase_noise_mask
        if sample_rate_hz is not None and all(setting is None for setting in in_hertz):
            reason = "without carrier_offset_hz, linewidth_hz or phase_noise_mask"
            no_effect("oscillator.sample_rate_hz", reason)

    @property
    def name(self) -> str:
        words = {
            "carrier_offset": "carrier offset of {:g} bins",
            "carrier_offset_hz": "carrier offset of {:g} Hz",
            "phase_walk": "phase walk of {:g} rad",
            "linewidth_hz": "line width of {:g} Hz",
            "phase_noise_mask": "measured phase noise",
        }
        given = self.options
        return ", ".join(text.format(given[key]) for key, text in words.items() if given[key])

    def at_rate(self, rate: float | None, spacing: float = 1.0) -> Self:
        """On a channel with this sample rate, if any, and subcarriers ``spacing`` bins apart."""
        if rate and self.sample_rate_hz and not math.isclose(rate, self.sample_rate_hz):
            raise InputError(
                f"oscillator.sample_rate_hz={self.sample_rate_hz:g} differs from the channel's "
                f"{rate:g}; leave it out"
            )
        return twin(self, _channel_rate=rate, _spacing=spacing)

    def _rate(self, needed_by: str) -> float:
        if not (rate := self.sample_rate_hz or self._channel_rate):
            raise InputError(
                f"oscillator.{needed_by} needs a sample rate; set oscillator.sample_rate_hz, or "
                "choose a channel in physical units"
            )
        return rate

    def in_a_frame(self, size: int) -> tuple[float, float]:
        """The carrier offset in cycles, and the phase walk, on frames of ``size`` samples."""
        offset, walk = self.carrier_offset * self._spacing, self.phase_walk
        if self.carrier_offset_hz:
            offset += self.carrier_offset_hz * size / self._rate("carrier_offset_hz")
        if self.linewidth_hz:
            walk += math.sqrt(2 * math.pi * self.linewidth_hz * size / self._rate("linewidth_hz"))
        return offset, walk

    def mask_variances(self, size: int) -> tuple[float, float]:
        """Of the mask's phase about its mean over a frame, and of its step in one sample."""
        if not self._mask:
            return 0.0, 0.0
        return phase_noise.variances(self._mask, self._rate("phase_noise_mask"), size)

    def phases(self, shape: torch.Size, generator: torch.Generator | None = None) -> Tensor:
        """In radians and in double precision, for frames of the ``shape`` ``[..., N]``."""
        size, device = shape[-1], None if generator is None else generator.device
        offset, walk = self.in_a_frame(size)
        step = 2 * math.pi * offset / size
        ramp = torch.arange(size, dtype=torch.float64, device=device) * step
        if not (walk or self._mask):
            return ramp.expand(shape)
        if generator is None:
            raise InputError("phase noise is random; pass a torch.Generator as generator")
        path = ramp.new_zeros(shape)
        if walk:
            steps = torch.randn(shape, dtype=torch.float32, generator=generator, device=device)
            path = steps.double().cumsum(-1) * (walk / math.sqrt(size))
        if self._mask:
            rate = self._rate("phase_noise_mask")
            path = path + phase_noise.drawn(self._mask, rate, torch.Size(shape), generator)
        return ramp + path - path.mean(-1, keepdim=True)

    def forward(
        self, samples: Tensor, generator: torch.Generator | None = None, is_array: bool = False
    ) -> Tensor:
        """Frames ``[..., N]``. With ``is_array`` they are ``[..., R, N]``, and share the phase."""
        shape = samples[..., :1, :].shape if is_array else samples.shape
        phases = self.phases(shape, generator).remainder(2 * math.pi)
        phases = phases.to(samples.device, torch.promote_types(samples.real.dtype, torch.float32))
        return samples * torch.complex(phases.cos(), phases.sin())
