"""A channel model that draws from the user's own realisations."""

import copy
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel, turning_gains
from nafdm_torch.channels.models import ChannelModel
from nafdm_torch.channels.pulses import MARGIN, ROLLOFF, Pulse
from nafdm_torch.channels.radio import SPACING_HZ, chosen_sample_rate, derived_text
from nafdm_torch.channels.realisations import Realisations, arrange, content_digest, read_variables
from nafdm_torch.errors import InputError, SettingWarning, no_effect

PARTS = {"all": [0.0, 1.0], "train": [0.0, 0.8], "test": [0.8, 1.0]}
# Errors are counted for this many runs of neighbouring realisations, which intervals rest on.
MAX_GROUPS = 100
VALUES_AT_ONCE = 2**21


class StoredChannel(ChannelModel):
    """Each frame draws one of the realisations in a .mat or .npz file, with replacement.

    Args:
        file: Holds ``gains``, ``delays`` and ``dopplers``; or ``taps``; or Sionna's ``a`` and
            ``tau``. docs/channels.md has the shapes and units.
        part: ``"all"``, ``"train"`` (the first 80 %), ``"test"`` (the rest), or ``[start, stop]``
            as shares of the file.
        normalize: ``"file"`` scales the whole file to a mean power of 1, and ``"each"`` every
            realisation, which removes path loss but also fading. ``"none"`` leaves the SNR off by
            the file's mean power.
        sample_rate_hz: For delays in seconds and Dopplers in hertz. The file may hold it too.
        subcarrier_spacing_hz: Gives the sample rate N times this, if that is not set.
        doppler_sign: -1 if a path turns by exp(-j 2 pi nu n / N), else 1.
        frame_axis: ``"rows"`` or ``"columns"``, where the shapes leave open where realisations run.
        pulse: ``"sinc"`` or ``"raised_cosine"``. Without one, each delay is rounded.
        rolloff: Of the raised cosine.
        pulse_margin: Taps kept before the delay 0 and after the longest.
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        part: str | Sequence[float] = "all",
        normalize: str = "file",
        sample_rate_hz: float | None = None,
        subcarrier_spacing_hz: float = SPACING_HZ,
        doppler_sign: int = -1,
        frame_axis: str | None = None,
        pulse: str | None = None,
        rolloff: float = ROLLOFF,
        pulse_margin: int = MARGIN,
    ) -> None:
        super().__init__()
        self.path = checks.path("file", file)
        named = isinstance(part, str)
        self.part = (
            PARTS[checks.one_of("part", part, PARTS)] if named else checks.span("part", part, 0, 1)
        )
        self.normalize = checks.one_of("normalize", normalize, ("file", "each", "none"))
        self.doppler_sign = checks.sign("doppler_sign", doppler_sign)
        self.frame_axis = frame_axis and checks.one_of(
            "frame_axis", frame_axis, ("rows", "columns")
        )
        self.pulse = Pulse.chosen(pulse, rolloff, pulse_margin)
        self._arrays = read_variables(self.path)
        self._digest = content_digest(self._arrays)
        self._spacing = checks.positive_number("subcarrier_spacing_hz", subcarrier_spacing_hz)
        self._given_rate = chosen_sample_rate(sample_rate_hz, subcarrier_spacing_hz)
        self._size: int | None = None

    @property
    def name(self) -> str:
        return self.path.stem

    def sized(self, num_samples: int) -> Self:
        if self._size == num_samples:
            return self
        if (known := vars(self).get("_last_sized")) is None or known[0]._size != num_samples:
            other = copy.copy(self)
            try:
                other._prepare(num_samples)
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from error
            # In a list, so that it is no submodule.
            known = vars(self)["_last_sized"] = [other]
        return known[0]

    def _prepare(self, size: int) -> None:
        self._size, found = size, arrange(self._arrays, size, self.frame_axis)
        self._rate = self._sample_rate(found, size)
        self._gains = torch.from_numpy(np.array(found.gains, np.complex128, order="C"))
        self._delays = torch.tensor(found.delays * ((self._rate or 1) if found.in_seconds else 1))
        self._dopplers = None
        if found.dopplers is not None:
            unit = size / (self._rate or 1) if found.in_hertz else 1
            self._dopplers = torch.tensor(found.dopplers.astype(float) * unit * -self.doppler_sign)
        elif self.doppler_sign != -1:
            no_effect("channel.doppler_sign", "on a file that holds the gains over time")
        self._choose_taps(found.in_seconds)
        self._scale_and_select()

    def _sample_rate(self, found: Realisations, size: int) -> float | None:
        chosen = self._given_rate or (size * self._spacing if self._spacing != SPACING_HZ else None)
        if not (found.in_seconds or found.in_hertz):
            if chosen is not None:
                no_effect(
                    "the channel's sample rate or spacing", "on a file that counts in samples"
                )
            return None
        if "sample_rate_hz" not in self._arrays:
            return chosen or size * self._spacing
        own = checks.positive_number(
            "sample_rate_hz", self._arrays["sample_rate_hz"].squeeze().tolist()
        )
        if chosen is not None and not math.isclose(chosen, own, rel_tol=1e-6):
            raise InputError(f"it holds sample_rate_hz={own:g}, but the settings give {chosen:g}")
        return own

    def _choose_taps(self, in_seconds: bool) -> None:
        delays, is_taps = self._delays, "taps" in self._arrays
        longest, shortest = delays.max().item(), delays.min().item()
        if not in_seconds and 0 < longest < 1e-3:
            raise InputError("delays look like seconds; if they are, call them delays_s")
        if longest > checks.MAX_DELAY or shortest < (-checks.MAX_DELAY if is_taps else 0):
            raise InputError(
                f"its delays come to {shortest:g} to {longest:g} samples, but must be from 0 to "
                f"{checks.MAX_DELAY}; check their unit"
            )
        if self._dopplers is not None and 2 * self._dopplers.abs().max() > (self._size or 0):
            raise InputError(
                f"its Dopplers reach {self._dopplers.abs().max():g} cycles a frame, beyond half "
                "the sample rate; if they are in hertz, call them dopplers_hz"
            )
        if self.pulse is None:
            self._delays = (delays + 0.5).floor()
            self._lags = self._delays.unique().long().tolist()
        elif shortest < 0:
            raise InputError("its taps have been through a pulse already; set channel.pulse=null")
        else:
            self._lags = self.pulse.lags(longest)

    def _scale_and_select(self) -> None:
        count, paths = self._delays.shape
        step = max(1, VALUES_AT_ONCE // (max(paths, len(self._lags)) * (self._size or 1)))
        pieces = torch.arange(count).split(step)
        power = torch.cat([self._taps(rows).abs().square().sum(1).mean(-1) for rows in pieces])
        start, stop = (round(share * count) for share in self.part)
        self._rows = start + power[start:stop].nonzero()[:, 0]
        if not len(self._rows):
            raise InputError(
                f"channel.part={self.part} holds no realisation with power, of {count} in all"
            )
        if empty := stop - start - len(self._rows):
            message = f"{self.path}: {empty} realisations have no power, and are left out"
            warnings.warn(message, SettingWarning, stacklevel=2)
        self._mean_power = power[power > 0].mean().item()
        scales = {
            "file": power.new_tensor(self._mean_power),
            "each": power.clamp_min(1e-300),
            "none": power.new_ones(()),
        }
        self._gains = self._gains / scales[self.normalize].sqrt().reshape(-1, 1, 1)

    def _taps(self, rows: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """``[B, L, N]``, or ``[B, L, 1]`` if they are static."""
        gains, delays = self._gains[rows].to(dtype), self._delays[rows]
        if self._dopplers is not None:
            gains = turning_gains(gains[..., 0], self._dopplers[rows], self._size or 1)
        if self.pulse is not None:
            return self.pulse.weights(delays, self._lags).to(dtype) @ gains
        slots = torch.searchsorted(delays.new_tensor(self._lags), delays)[..., None].expand_as(
            gains
        )
        return gains.new_zeros(len(rows), len(self._lags), gains.shape[-1]).scatter_add(
            1, slots, gains
        )

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        model, shape = self.sized(num_samples), tuple(batch_shape)
        count = len(model._rows)
        drawn = torch.randint(count, shape, generator=generator, device=generator.device).cpu()
        taps = model._taps(model._rows[drawn.flatten()], dtype).expand(-1, -1, num_samples)
        channel = Channel(taps.reshape(*shape, *taps.shape[1:]).to(generator.device), model._lags)
        channel.origin = drawn * min(count, MAX_GROUPS) // count
        return channel

    def delays(self, num_samples: int) -> list[int]:
        return self.sized(num_samples)._lags

    def max_doppler(self) -> float:
        """For gains over time, that of a Jakes spectrum with their mean squared Doppler."""
        if self._size is None:
            raise InputError("a stored channel's nu_max depends on N; ask model.sized(N) for it")
        if self._dopplers is not None:
            return self._dopplers.abs().max().item()
        if self._gains.shape[-1] == 1:
            return 0.0
        change = self._gains.diff(dim=-1).abs().square().mean() / self._gains.abs().square().mean()
        return round(math.sqrt(2 * change.item()) * self._size / (2 * math.pi), 1)

    @property
    def spacing_in_use(self) -> float | None:
        """The subcarrier spacing, if it is what sets the sample rate."""
        given = self._given_rate or "sample_rate_hz" in self._arrays
        return self._spacing if self._size and self._rate and not given else None

    def derived(self, num_samples: int) -> str:
        model = self.sized(num_samples)
        count, paths = model._delays.shape
        scaled = {"file": ", scaled to 1", "each": ", each scaled to 1", "none": ""}[self.normalize]
        return (
            f"{len(model._rows)} of {count} realisations of {paths} paths, mean power "
            f"{model._mean_power:.3g}{scaled}, {derived_text(model, num_samples, model._rate)}"
        )

    def describe(self) -> dict[str, Any]:
        """Holds a digest of the file's numbers in place of its name: the file can be replaced."""
        return {
            "class": super().describe()["class"],
            "content": self._digest,
            **{
                key: getattr(self, key)
                for key in ("part", "normalize", "doppler_sign", "frame_axis")
            },
            "sample_rate_hz": self._given_rate,
            "subcarrier_spacing_hz": self._spacing,
            **({} if self.pulse is None else self.pulse.describe()),
        }


def share_realisations(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two described channels draw from overlapping parts of one file."""
    if "content" not in first or first["content"] != second.get("content"):
        return False
    return max(first["part"][0], second["part"][0]) < min(first["part"][1], second["part"][1])
