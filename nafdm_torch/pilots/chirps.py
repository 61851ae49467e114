"""The pilots that are one chirp and cost no symbol, and what a chirp can tell apart."""

import math
import warnings

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import ChannelModel
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.pilots.base import Pilot
from nafdm_torch.pilots.framing import ROUNDING, Spread
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import phasor


class GapPilot(Pilot):
    """A chirp in the middle of the (1 - alpha) N bins that compression frees. It costs no symbol.

    Several streams spread their chirps evenly over the gap, but never so close that their echoes
    meet. In a narrow gap, the outer echoes then lie under those of the data.

    >>> from nafdm_torch import NAFDM, QAM, Link
    >>> Link(NAFDM(256, alpha=0.85), QAM(4), pilot=GapPilot(share=0.1)).frame_bits
    512
    """

    name = "gap pilot"

    def gap_needed(self, waveform: Waveform, channel: ChannelModel, streams: int = 1) -> float:
        """The bins to hand to :meth:`NAFDM.filled`, so that no echo of the data meets a pilot's."""
        size = waveform.num_samples
        model = channel.sized(size).within_prefix(waveform.cp_length)
        echo = reach(waveform, self.spread_of(model, size))
        return 2 * echo + (streams - 1) * math.ceil(echo + 1 - ROUNDING)

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        if waveform.chirp_rates() is None or needs_a_comb(waveform, spread):
            raise InputError(
                f"pilot=gap is for nAFDM, not for {waveform.name}; set pilot=embedded or "
                "pilot=superimposed"
            )
        count, size, alpha = waveform.num_subcarriers, waveform.num_samples, waveform.value("alpha")
        echo, others = reach(waveform, spread), self.streams - 1
        apart = math.ceil(echo + 1 - ROUNDING)
        needed = echo + max(echo, others * apart)
        if (gap := waveform.free_bins) < needed - ROUNDING:
            lower = math.floor((size - needed) / max(count - 1, 1) * 1000) / 1000
            ways = [f"waveform.alpha={lower:g} or less"] * (lower > 0)
            if count != size:
                fewer = math.floor((size - needed) / alpha + ROUNDING) + 1
                ways += [f"waveform.num_subcarriers={fewer} or less"] * (fewer > 0)
            elif alpha < 1:
                longer = math.ceil((needed - alpha) / (1 - alpha) - ROUNDING)
                ways.append(f"waveform.num_subcarriers={longer} or more")
            raise InputError(
                f"pilot=gap has no room{of_streams(self)}: it needs {needed:.4g} bins between the "
                f"last subcarrier and the first, and alpha={alpha:g} leaves {gap:.4g} at N={size}; "
                f"set {', or '.join(ways or ['pilot=superimposed'])}"
            )
        check_rate(waveform, spread, "gap")
        apart = max(apart, math.floor(gap / (self.streams + 1)))
        first = round(size - (gap + others * apart) / 2)
        return _chirps(size, waveform.value("c1"), first, apart, self.streams), torch.arange(count)

    def ways_to_resolve(self, waveform: Waveform, spread: Spread) -> list[str]:
        return ["a lower waveform.alpha", "pilot=embedded"] * (self.streams > 1)


class SuperimposedPilot(Pilot):
    """A chirp on top of the data, on any waveform. It needs no room, and the data disturb it.

    Each further stream sends the chirp of the one before, as if delayed past the channel's taps.

    Args:
        spacing: The chirp's rate 2 N c, which is how many bins a sample of delay moves it. None is
            AFDM's own, 2 ceil(nu_max) + 1.
    """

    name = "superimposed pilot"

    def __init__(
        self,
        share: float = 0.2,
        spacing: float | None = None,
        max_delay: int | None = None,
        max_doppler: float | None = None,
    ) -> None:
        super().__init__(share, max_delay, max_doppler)
        self.spacing = None if spacing is None else checks.real_number("spacing", spacing, 1)

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        size, taps = waveform.num_samples, len(spread.delays)
        spacing = spread.bins_a_tap if self.spacing is None else self.spacing
        apart = math.ceil(taps * max(spacing, spread.bins_a_tap) - ROUNDING)
        least = taps * spread.bins_a_tap
        needed = self.streams * apart if self.streams > 1 else least
        if size < needed:
            closer = ", or a lower pilot.spacing" * (needed > self.streams * least)
            raise InputError(
                f"pilot=superimposed has no room{of_streams(self)}: {taps} taps with Dopplers up "
                f"to {spread.max_doppler:.3g} take {needed} bins; set waveform.num_subcarriers="
                f"{needed} or more{closer}"
            )
        chirps = _chirps(size, spacing / (2 * size), 0, -apart, self.streams)
        return chirps, torch.arange(waveform.num_subcarriers)

    def ways_to_resolve(self, waveform: Waveform, spread: Spread) -> list[str]:
        return ["a larger pilot.share", "pilot=embedded"] * (self.streams > 1)


def _chirps(size: int, rate: float, first_bin: int, apart: int, count: int) -> Tensor:
    time = torch.arange(size, dtype=torch.float64)
    bins = first_bin + apart * torch.arange(count)
    return phasor(rate * time**2 + bins[:, None] * time / size).squeeze(0)


def of_streams(pilot: Pilot) -> str:
    """For a message."""
    return f" for {pilot.streams} streams" * (pilot.streams > 1)


def needs_a_comb(waveform: Waveform, spread: Spread) -> bool:
    """Without a chirp, as in OFDM, one subcarrier looks the same at every delay."""
    return has_no_chirp(waveform) and len(spread.delays) > 1


def has_no_chirp(waveform: Waveform) -> bool:
    return (rates := waveform.chirp_rates()) is not None and not rates.c1


def reach(waveform: Waveform, spread: Spread) -> float:
    """How many bins apart two paths can move one subcarrier."""
    rate = 2 * waveform.num_samples * abs(waveform.value("c1"))
    return max(1, rate * (len(spread.delays) - 1) + 2 * spread.max_doppler)


def check_rate(waveform: Waveform, spread: Spread, kind: str) -> None:
    """One chirp shows a delay as a shift of 2 N c1 bins, which a Doppler must not mimic."""
    size = waveform.num_samples
    rate = 2 * size * abs(waveform.value("c1"))
    if len(spread.delays) > 1 and rate < max(1 - ROUNDING, 2 * spread.max_doppler + ROUNDING):
        # Another c1 would turn OCDM into AFDM.
        steeper = f"waveform.c1={spread.bins_a_tap}/{2 * size}, or " * (waveform.name != "OCDM")
        message = (
            f"pilot={kind} cannot tell a delay from a Doppler: 2 N c1 is {rate:.3g}, and Dopplers "
            f"span {2 * spread.max_doppler:.3g} bins; set {steeper}pilot=superimposed"
        )
        if rate < max(1 - ROUNDING, spread.max_doppler):
            raise InputError(message)
        warnings.warn(message, SettingWarning, stacklevel=5)
