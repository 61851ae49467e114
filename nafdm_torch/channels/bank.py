"""A file's realisations, fitted to one link: its frame length, prefix and antennas."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.arrivals import Arrivals
from nafdm_torch.channels.channel import Channel, sum_onto_taps, turning_gains
from nafdm_torch.channels.channel_file import ChannelFile
from nafdm_torch.channels.layouts import arrange
from nafdm_torch.channels.motion import measured_doppler
from nafdm_torch.channels.path_order import by_delay, by_power
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.channels.radio import SPACING_HZ
from nafdm_torch.channels.realisations import Realisations
from nafdm_torch.errors import InputError, no_effect

# Errors are counted for this many runs of neighbouring realisations, which intervals rest on.
MAX_GROUPS = 100
VALUES_AT_ONCE = 2**21


class Reading(NamedTuple):
    """The checked arguments of a ``StoredChannel``. A sign or rate that was not given is None."""

    part: Sequence[float]
    normalize: str
    pulse: Pulse | None
    frame_axis: str | None
    axes: str | None
    pairs: str
    common_delay: str
    doppler_sign: int | None
    sample_rate_hz: float | None
    spacing_hz: float


class Bank:
    """What frames draw from.

    Attributes:
        delays: Of each path in samples, ``[realisations, P]``; ``lags`` are those of the taps.
        rows: The realisations that are drawn.
        drawn_together: How many neighbouring rows of the gains are one realisation.
        rate: The sample rate in hertz, unless the file counts in samples.
        notes: What was done to the file's numbers; ``identity`` has it for a run's description.
    """

    def __init__(
        self,
        file: ChannelFile,
        reading: Reading,
        size: int,
        prefix: int | None,
        antennas: tuple[int, int],
    ) -> None:
        self.file, self.reading, self.size, self.antennas = file, reading, size, antennas
        found = arrange(self.file, size, self.reading.frame_axis, self.reading.axes)
        count = math.prod(self.antennas)
        whole = count > 1 and self.reading.pairs == "auto" and found.may_be_array
        self.drawn_together = count if whole else 1
        if whole:
            found.keep_arrays(*self.antennas)
        self.notes, self.identity = found.notes, found.identity
        self.rate = self._sample_rate(found, size)
        self._gains = torch.from_numpy(np.array(found.gains, np.complex128, order="C"))
        self._take_dopplers(found, size)
        self._take_delays(found, prefix)
        self._choose_taps()
        self._scale_and_select(found.frames_a_trace)
        if count > 1 and not whole:
            self._draw_pairs_apart(count)

    def _draw_pairs_apart(self, count: int) -> None:
        if len(self.rows) < count:
            raise InputError(
                f"each of the link's {count} pairs of antennas would draw a realisation of its "
                f"own, but there are only {len(self.rows)}; save more, or name the file's "
                "antennas in channel.axes"
            )
        self.notes.append("each pair of antennas draws a realisation of its own")
        if self.reading.pairs != "auto":
            self.identity["pairs"] = self.reading.pairs

    def _sample_rate(self, found: Realisations, size: int) -> float | None:
        chosen = self.reading.sample_rate_hz or (
            size * self.reading.spacing_hz if self.reading.spacing_hz != SPACING_HZ else None
        )
        own = self.file.arrays.get("sample_rate_hz")
        if not (self.file.in_seconds or found.in_hertz):
            if own is not None:
                self.notes.append("sample_rate_hz is not needed, as all counts in samples")
            if chosen is not None:
                no_effect(
                    "the channel's sample rate or spacing", "on a file that counts in samples"
                )
            return None
        if own is None:
            return chosen or size * self.reading.spacing_hz
        rate = checks.positive_number("sample_rate_hz", own.squeeze().tolist())
        if chosen is not None and not math.isclose(chosen, rate, rel_tol=1e-6):
            raise InputError(f"it holds sample_rate_hz={rate:g}, but the settings give {chosen:g}")
        return rate

    def _take_dopplers(self, found: Realisations, size: int) -> None:
        self._dopplers, self.doppler_sign = None, self.reading.doppler_sign or -1
        if found.dopplers is None:
            if self.doppler_sign != -1:
                no_effect("channel.doppler_sign", "unless the file has a Doppler for each path")
            return
        if not self.reading.doppler_sign and found.dopplers.any():
            self.doppler_sign = self.file.doppler_sign or -1
            like_deepmimo = found.in_hertz and by_power(found.gains) and not by_delay(found.delays)
            if like_deepmimo and not self.file.doppler_sign:
                self.file.warn(
                    "its paths are sorted by power, as DeepMIMO's are, whose Dopplers have the "
                    "other sign than ours; set channel.doppler_sign=1 for those, or -1 to keep ours"
                )
        unit = size / (self.rate or 1) if found.in_hertz else 1
        self._dopplers = torch.tensor(found.dopplers * unit * -self.doppler_sign)
        if 2 * self._dopplers.abs().max() > size:
            raise InputError(
                f"its Dopplers reach {self._dopplers.abs().max():g} cycles a frame, beyond half "
                "the sample rate; if they are in hertz, call them dopplers_hz"
            )

    def _take_delays(self, found: Realisations, prefix: int | None) -> None:
        in_seconds = self.file.in_seconds
        delays = torch.tensor(found.delays * ((self.rate or 1) if in_seconds else 1))
        if not in_seconds and 0 < delays.max() < 1e-3:
            raise InputError("delays look like seconds; if they are, call them delays_s")
        self._arrivals = Arrivals(delays, self._gains.any(-1), in_seconds, self.drawn_together)
        self.delays, common = delays, f"common delays of up to {self._arrivals.common:.4g} samples"
        if self.removes_common_delay(prefix):
            self.delays, self.identity["common_delay"] = self._arrivals.from_first, "remove"
            self.notes.append(f"{common} removed")
        elif self._arrivals.common >= 0.5 and self.file.form != "taps":
            self.notes.append(f"{common} kept (channel.common_delay=remove drops them)")

    def removes_common_delay(self, prefix: int | None) -> bool:
        if self.reading.common_delay == "auto" and self.file.form != "taps":
            wanted = self._arrivals.too_late(self.size, prefix, self.reading.pulse)
        else:
            wanted = self.reading.common_delay == "remove"
        return wanted and self._arrivals.common > 0

    def _choose_taps(self) -> None:
        delays, is_taps = self.delays, self.file.form == "taps"
        longest, shortest = delays.max().item(), delays.min().item()
        if longest > checks.MAX_DELAY or shortest < (-checks.MAX_DELAY if is_taps else 0):
            raise InputError(
                f"its delays come to {shortest:g} to {longest:g} samples, but must be from 0 to "
                f"{checks.MAX_DELAY}; check their unit"
            )
        if self.reading.pulse is None:
            self.delays = (delays + 0.5).floor()
            self.lags = self.delays.unique().long().tolist()
        elif shortest < 0:
            raise InputError("its taps have been through a pulse already; set channel.pulse=null")
        else:
            self.lags = self.reading.pulse.lags(longest)

    def _scale_and_select(self, frames_a_trace: int) -> None:
        count, paths = self.delays.shape
        step = max(1, VALUES_AT_ONCE // (max(paths, len(self.lags)) * self.size))
        pieces = torch.arange(count).split(step)
        power = torch.cat([self._taps(rows).abs().square().sum(1).mean(-1) for rows in pieces])
        power = power.reshape(-1, self.drawn_together).mean(1)
        count = len(power)
        start, stop = (round(share * count) for share in self.reading.part)
        self.rows = start + power[start:stop].nonzero()[:, 0]
        if not len(self.rows):
            raise InputError(
                f"channel.part={self.reading.part} holds no realisation with power, "
                f"of {count} in all"
            )
        if empty := stop - start - len(self.rows):
            self.file.warn(f"{empty} realisations have no power, and are left out")
        # The frames of one trace are not independent, so they share a group if there are others.
        traces, places = (self.rows // frames_a_trace).unique(return_inverse=True)
        places = places if len(traces) > 1 else torch.arange(len(self.rows))
        number = int(places[-1]) + 1
        self._groups = places * min(number, MAX_GROUPS) // number
        self.mean_power = power[power > 0].mean().item()
        if self.reading.normalize == "none":
            return
        each = self.reading.normalize == "each"
        scale = power.clamp_min(1e-300) if each else torch.full_like(power, self.mean_power)
        self._gains /= scale.repeat_interleave(self.drawn_together).sqrt()[:, None, None]

    def fastest_turn(self) -> float:
        if self._dopplers is None:
            return measured_doppler(self._gains, self.file)
        return self._dopplers.abs().max().item()

    def _taps(self, rows: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """``[B, L, N]``, or ``[B, L, 1]`` if they are static."""
        gains, delays = self._gains[rows].to(dtype), self.delays[rows]
        if self._dopplers is not None:
            gains = turning_gains(gains[..., 0], self._dopplers[rows], self.size)
        if self.reading.pulse is not None:
            return self.reading.pulse.weights(delays, self.lags).to(dtype) @ gains
        places = torch.searchsorted(delays.new_tensor(self.lags), delays)
        return sum_onto_taps(gains, places, len(self.lags))

    def draw(self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype) -> Channel:
        """With this batch shape. The last two axes of a file's array come from a single draw."""
        draws = shape if self.drawn_together == 1 else shape[:-2]
        count, each = len(self.rows), self.drawn_together
        drawn = torch.randint(count, draws, generator=generator, device=generator.device).cpu()
        rows = self.rows[drawn][..., None] * each + torch.arange(each)
        taps = self._taps(rows.flatten(), dtype).expand(-1, -1, self.size)
        taps = taps.reshape(*shape, *taps.shape[1:])
        channel = Channel(taps.to(generator.device), self.lags)
        channel.origin = self._groups[drawn]
        return channel
