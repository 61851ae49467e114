"""A channel model that draws from the user's own realisations."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.array import ArrayChannel
from nafdm_torch.channels.arrivals import Arrivals
from nafdm_torch.channels.channel import Channel, sum_onto_taps, turning_gains
from nafdm_torch.channels.channel_file import ChannelFile
from nafdm_torch.channels.layouts import arrange, check_axes
from nafdm_torch.channels.models import ChannelModel
from nafdm_torch.channels.motion import measured_doppler
from nafdm_torch.channels.pulses import MARGIN, ROLLOFF, Pulse
from nafdm_torch.channels.radio import SPACING_HZ, chosen_sample_rate, derived_text
from nafdm_torch.channels.realisations import Realisations
from nafdm_torch.errors import InputError, SettingWarning, no_effect
from nafdm_torch.state import twin

PARTS = {"all": [0.0, 1.0], "train": [0.0, 0.8], "test": [0.8, 1.0]}
FRAME_AXES = ("rows", "columns")
# Errors are counted for this many runs of neighbouring realisations, which intervals rest on.
MAX_GROUPS = 100
VALUES_AT_ONCE = 2**21


class StoredChannel(ChannelModel):
    """Each frame draws one of the realisations in a .mat or .npz file, with replacement.

    On a link with several antennas, a realisation is one of the file's arrays, if it has any.

    Args:
        file: Holds ``gains`` and ``delays``; or ``taps``; or Sionna's ``a`` and
            ``tau``. docs/channels.md has the shapes and units.
        part: ``"all"``, ``"train"`` (the first 80 %), ``"test"`` (the rest), or ``[start, stop]``
            as shares of the file.
        normalize: ``"file"`` scales the whole file to a mean power of 1, and ``"each"`` every
            realisation, which removes path loss but also fading. ``"none"`` leaves the SNR off by
            the file's mean power.
        sample_rate_hz: For delays in seconds and Dopplers in hertz. The file may hold it too.
        subcarrier_spacing_hz: Gives the sample rate N times this, if that is not set.
        doppler_sign: -1 if a path turns by exp(-j 2 pi nu n / N), else 1. None is 1 beside
            Sionna's ``a``, and -1 otherwise.
        frame_axis: ``"rows"`` or ``"columns"``, where the shapes leave open where realisations run.
        pulse: ``"sinc"`` or ``"raised_cosine"``. Without one, each delay is rounded.
        rolloff: Of the raised cosine.
        pulse_margin: Taps kept before the delay 0 and after the longest.
        axes: A letter for each axis of ``taps`` or ``gains``: R for realisations, L for taps or
            paths, T for time, A for receive antennas, S for transmit antennas.
        common_delay: ``"remove"`` counts each realisation's delays from its first path, and
            ``"keep"`` does not. ``"auto"`` does where they would not fit the prefix otherwise.
        pairs: ``"independent"`` draws each pair of a link's antennas apart. ``"auto"`` does that
            only if the file has no antennas of its own.
    """

    _antennas = (1, 1)
    #: How many neighbouring rows of the gains are one realisation.
    _drawn_together = 1
    _max_doppler: float
    #: The last model that was made from this one; in a tuple, so that it is no submodule.
    _last_sized: tuple[Self, ...] = ()

    def __init__(
        self,
        file: str | os.PathLike[str],
        part: str | Sequence[float] = "all",
        normalize: str = "file",
        sample_rate_hz: float | None = None,
        subcarrier_spacing_hz: float = SPACING_HZ,
        doppler_sign: int | None = None,
        frame_axis: str | None = None,
        pulse: str | None = None,
        rolloff: float = ROLLOFF,
        pulse_margin: int = MARGIN,
        axes: str | None = None,
        common_delay: str = "auto",
        pairs: str = "auto",
    ) -> None:
        super().__init__()
        self.path = checks.path("file", file)
        if isinstance(part, str):
            part = PARTS[checks.one_of("part", part, PARTS)]
        self.part = checks.span("part", part, 0, 1)
        self.normalize = checks.one_of("normalize", normalize, ("file", "each", "none"))
        self.frame_axis = frame_axis and checks.one_of("frame_axis", frame_axis, FRAME_AXES)
        self.pulse = Pulse.chosen(pulse, rolloff, pulse_margin)
        self.axes = None if axes is None else check_axes(axes)
        self.common_delay = checks.one_of("common_delay", common_delay, ("auto", "remove", "keep"))
        self.pairs = checks.one_of("pairs", pairs, ("auto", "independent"))
        if axes is not None and frame_axis is not None:
            raise InputError(f"axes={axes} and frame_axis are both set; keep one")
        self._file = ChannelFile(self.path)
        if axes is not None and self._file.form == "a":
            raise InputError(f"axes={axes} is for taps or gains, but {self.path} holds Sionna's a")
        self._sign_given = doppler_sign is not None
        self.doppler_sign = checks.sign("doppler_sign", doppler_sign) if self._sign_given else -1
        self._spacing = checks.positive_number("subcarrier_spacing_hz", subcarrier_spacing_hz)
        self._given_rate = chosen_sample_rate(sample_rate_hz, subcarrier_spacing_hz)
        self._size: int | None = None
        self._prefix: int | None = None
        self._identity: dict[str, Any] = {}

    @property
    def name(self) -> str:
        return self.path.stem

    def sized(self, num_samples: int) -> Self:
        return self._for(num_samples, self._antennas)

    def within_prefix(self, cp_length: int) -> Self:
        assert self._size is not None
        if self._removes_common_delay(cp_length) != self._removes_common_delay(self._prefix):
            return self._prepared(self._size, cp_length, self._antennas)
        return twin(self, _prefix=cp_length, _last_sized=())

    def for_antennas(self, receive: int, transmit: int) -> Self:
        assert self._size is not None
        return self._for(self._size, (receive, transmit))

    def _for(self, size: int, antennas: tuple[int, int]) -> Self:
        for known in (self, *self._last_sized):
            if (known._size, known._antennas) == (size, antennas):
                return known
        other = self._prepared(size, self._prefix if size == self._size else None, antennas)
        self._last_sized = (other,)
        return other

    def _prepared(self, size: int, prefix: int | None, antennas: tuple[int, int]) -> Self:
        other = twin(self, _size=size, _prefix=prefix, _antennas=antennas, _last_sized=())
        try:
            if size == self._size:
                # What there is to warn of has been said for this size.
                with warnings.catch_warnings(action="ignore", category=SettingWarning):
                    other._prepare(size)
            else:
                other._prepare(size)
                # That of the whole file, by which the waveform's chirp was chosen.
                other._max_doppler = other._fastest_turn()
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        return other

    def _prepare(self, size: int) -> None:
        found = arrange(self._file, size, self.frame_axis, self.axes)
        count = math.prod(self._antennas)
        whole = count > 1 and self.pairs == "auto" and found.may_be_array
        self.has_independent_pairs = not whole
        self._drawn_together = count if whole else 1
        if whole:
            found.keep_arrays(*self._antennas)
        self._notes, self._identity = found.notes, found.identity
        self._rate = self._sample_rate(found, size)
        self._gains = torch.from_numpy(np.array(found.gains, np.complex128, order="C"))
        self._take_dopplers(found, size)
        self._take_delays(found)
        self._choose_taps()
        self._scale_and_select(found.frames_a_trace)
        if count > 1 and not whole:
            self._draw_pairs_apart(count)

    def _draw_pairs_apart(self, count: int) -> None:
        if len(self._rows) < count:
            raise InputError(
                f"each of the link's {count} pairs of antennas would draw a realisation of its "
                f"own, but there are only {len(self._rows)}; save more, or name the file's "
                "antennas in channel.axes"
            )
        self._notes.append("each pair of antennas draws a realisation of its own")
        if self.pairs != "auto":
            self._identity["pairs"] = self.pairs

    def _sample_rate(self, found: Realisations, size: int) -> float | None:
        chosen = self._given_rate or (size * self._spacing if self._spacing != SPACING_HZ else None)
        own = self._file.arrays.get("sample_rate_hz")
        if not (self._file.in_seconds or found.in_hertz):
            if own is not None:
                self._notes.append("sample_rate_hz is not needed, as all counts in samples")
            if chosen is not None:
                no_effect(
                    "the channel's sample rate or spacing", "on a file that counts in samples"
                )
            return None
        if own is None:
            return chosen or size * self._spacing
        rate = checks.positive_number("sample_rate_hz", own.squeeze().tolist())
        if chosen is not None and not math.isclose(chosen, rate, rel_tol=1e-6):
            raise InputError(f"it holds sample_rate_hz={rate:g}, but the settings give {chosen:g}")
        return rate

    def _take_dopplers(self, found: Realisations, size: int) -> None:
        self._dopplers = None
        if found.dopplers is None:
            if self.doppler_sign != -1:
                no_effect("channel.doppler_sign", "unless the file has a Doppler for each path")
            return
        if not self._sign_given and self._file.form == "a" and found.dopplers.any():
            self.doppler_sign = 1
        unit = size / (self._rate or 1) if found.in_hertz else 1
        self._dopplers = torch.tensor(found.dopplers * unit * -self.doppler_sign)
        if 2 * self._dopplers.abs().max() > size:
            raise InputError(
                f"its Dopplers reach {self._dopplers.abs().max():g} cycles a frame, beyond half "
                "the sample rate; if they are in hertz, call them dopplers_hz"
            )

    def _take_delays(self, found: Realisations) -> None:
        in_seconds = self._file.in_seconds
        delays = torch.tensor(found.delays * ((self._rate or 1) if in_seconds else 1))
        if not in_seconds and 0 < delays.max() < 1e-3:
            raise InputError("delays look like seconds; if they are, call them delays_s")
        self._arrivals = Arrivals(delays, self._gains.any(-1), in_seconds, self._drawn_together)
        self._delays, common = delays, f"common delays of up to {self._arrivals.common:.4g} samples"
        if self._removes_common_delay(self._prefix):
            self._delays, self._identity["common_delay"] = self._arrivals.from_first, "remove"
            self._notes.append(f"{common} removed")
        elif self._arrivals.common >= 0.5 and self._file.form != "taps":
            self._notes.append(f"{common} kept (channel.common_delay=remove drops them)")

    def _removes_common_delay(self, prefix: int | None) -> bool:
        if self.common_delay == "auto" and self._file.form != "taps":
            wanted = self._arrivals.too_late(self._size or 0, prefix, self.pulse)
        else:
            wanted = self.common_delay == "remove"
        return wanted and self._arrivals.common > 0

    def _choose_taps(self) -> None:
        delays, is_taps = self._delays, self._file.form == "taps"
        longest, shortest = delays.max().item(), delays.min().item()
        if longest > checks.MAX_DELAY or shortest < (-checks.MAX_DELAY if is_taps else 0):
            raise InputError(
                f"its delays come to {shortest:g} to {longest:g} samples, but must be from 0 to "
                f"{checks.MAX_DELAY}; check their unit"
            )
        if self.pulse is None:
            self._delays = (delays + 0.5).floor()
            self._lags = self._delays.unique().long().tolist()
        elif shortest < 0:
            raise InputError("its taps have been through a pulse already; set channel.pulse=null")
        else:
            self._lags = self.pulse.lags(longest)

    def _scale_and_select(self, frames_a_trace: int) -> None:
        count, paths = self._delays.shape
        step = max(1, VALUES_AT_ONCE // (max(paths, len(self._lags)) * (self._size or 1)))
        pieces = torch.arange(count).split(step)
        power = torch.cat([self._taps(rows).abs().square().sum(1).mean(-1) for rows in pieces])
        power = power.reshape(-1, self._drawn_together).mean(1)
        count = len(power)
        start, stop = (round(share * count) for share in self.part)
        self._rows = start + power[start:stop].nonzero()[:, 0]
        if not len(self._rows):
            raise InputError(
                f"channel.part={self.part} holds no realisation with power, of {count} in all"
            )
        if empty := stop - start - len(self._rows):
            self._file.warn(f"{empty} realisations have no power, and are left out")
        # The frames of one trace are not independent, so they share a group if there are others.
        traces, places = (self._rows // frames_a_trace).unique(return_inverse=True)
        places = places if len(traces) > 1 else torch.arange(len(self._rows))
        number = int(places[-1]) + 1
        self._groups = places * min(number, MAX_GROUPS) // number
        self._mean_power = power[power > 0].mean().item()
        if self.normalize == "none":
            return
        each = self.normalize == "each"
        scale = power.clamp_min(1e-300) if each else torch.full_like(power, self._mean_power)
        self._gains /= scale.repeat_interleave(self._drawn_together).sqrt()[:, None, None]

    def _fastest_turn(self) -> float:
        if self._dopplers is None:
            return measured_doppler(self._gains, self._file)
        return self._dopplers.abs().max().item()

    def _taps(self, rows: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """``[B, L, N]``, or ``[B, L, 1]`` if they are static."""
        gains, delays = self._gains[rows].to(dtype), self._delays[rows]
        if self._dopplers is not None:
            gains = turning_gains(gains[..., 0], self._dopplers[rows], self._size or 1)
        if self.pulse is not None:
            return self.pulse.weights(delays, self._lags).to(dtype) @ gains
        places = torch.searchsorted(delays.new_tensor(self._lags), delays)
        return sum_onto_taps(gains, places, len(self._lags))

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        return self._for(num_samples, (1, 1))._draw(tuple(batch_shape), generator, dtype)

    def sample_array(
        self,
        batch_shape: Sequence[int],
        receive: int,
        transmit: int,
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> ArrayChannel:
        model = self._for(num_samples, (receive, transmit))
        pairs = model._draw((*batch_shape, receive, transmit), generator, dtype)
        return ArrayChannel.of_pairs(pairs)

    def _draw(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Channel:
        """With this batch shape. The last two axes of a file's array come from a single draw."""
        draws = shape if self.has_independent_pairs else shape[:-2]
        count, each = len(self._rows), self._drawn_together
        drawn = torch.randint(count, draws, generator=generator, device=generator.device).cpu()
        rows = self._rows[drawn][..., None] * each + torch.arange(each)
        taps = self._taps(rows.flatten(), dtype).expand(-1, -1, self._size or 1)
        taps = taps.reshape(*shape, *taps.shape[1:])
        channel = Channel(taps.to(generator.device), self._lags)
        channel.origin = self._groups[drawn]
        return channel

    def delays(self, num_samples: int) -> list[int]:
        return self.sized(num_samples)._lags

    def max_doppler(self) -> float:
        """For gains over time it is measured: see :func:`measured_doppler`."""
        if self._size is None:
            raise InputError("a stored channel's nu_max depends on N; ask model.sized(N) for it")
        return self._max_doppler

    @property
    def spacing_in_use(self) -> float | None:
        """The subcarrier spacing, if it is what sets the sample rate."""
        given = self._given_rate or "sample_rate_hz" in self._file.arrays
        return self._spacing if self._size and self._rate and not given else None

    def sample_rate_for(self, num_samples: int) -> float | None:
        return self.sized(num_samples)._rate

    def derived(self, num_samples: int) -> str:
        model = self.sized(num_samples)
        count, paths = len(model._delays) // model._drawn_together, model._delays.shape[1]
        kind = "realisations" if model.has_independent_pairs else "arrays"
        scaled = {"file": ", scaled to 1", "each": ", each scaled to 1", "none": ""}[self.normalize]
        names = ", ".join(model._file.arrays)
        return (
            f"{len(model._rows)} of {count} {kind} of {paths} paths, mean power "
            f"{model._mean_power:.3g}{scaled}, {derived_text(model, num_samples, model._rate)}. "
            + "; ".join([f"Read {names}", *model._notes])
        )

    def describe(self) -> dict[str, Any]:
        """Holds a digest of the file's numbers in place of its name: the file can be replaced."""
        # A matrix of taps has these axes unless it is said otherwise.
        plain = (self._file.form, self.axes) == ("taps", "RL")
        return {
            "class": super().describe()["class"],
            "content": self._file.digest,
            "part": self.part,
            "normalize": self.normalize,
            "doppler_sign": self.doppler_sign,
            "frame_axis": self.frame_axis,
            "sample_rate_hz": self._given_rate,
            "subcarrier_spacing_hz": self._spacing,
            **({} if self.pulse is None else self.pulse.describe()),
            **({} if self.axes is None or plain else {"axes": self.axes}),
            **self._identity,
        }


def share_realisations(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two described channels draw from overlapping parts of one file."""
    if "content" not in first or first["content"] != second.get("content"):
        return False
    return max(first["part"][0], second["part"][0]) < min(first["part"][1], second["part"][1])
