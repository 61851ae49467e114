"""Each waveform's usual pilot: known subcarriers among the data, with empty ones round them."""

import cmath
import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.pilots.base import Pilot
from nafdm_torch.pilots.chirps import check_rate, has_no_chirp, needs_a_comb, of_streams, reach
from nafdm_torch.pilots.framing import ROUNDING, Spread
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.base import DelayDopplerGrid
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.slots import Slots

COMB_SPACING = 8
# As in TS 38.211, section 7.4.1.1, for mapping type A and single symbols.
DMRS_SPACING, FIRST_DMRS_SYMBOL, MOST_DMRS_SYMBOLS = 2, 2, 4


class EmbeddedPilot(Pilot):
    """The usual pilot of AFDM, OTFS or OFDM, and of their compressed variants.

    - AFDM (arXiv 2204.12798): one subcarrier, with Q empty bins on either side.
      Q = (l_max + 1)(2 (ceil(nu_max) + margin) + 1) - 1, or more if the chirp rate spreads the
      paths further.
    - OTFS: one symbol. Its delay bin and l_max on either side hold no data at any Doppler, since
      a fractional Doppler reaches every Doppler bin.
    - OFDM: a comb of equal symbols. On a channel of one tap it is one subcarrier, as for AFDM.
    - A slot of OFDM: a comb of pseudo-random 4QAM in a few of its symbols, as 5G's DM-RS of type 1.

    The pilots of several streams sit side by side, upwards from ``position``, and neighbours share
    their guards (arXiv 2206.12822). On OFDM all use one comb, along which the symbols of stream t
    turn by t / T of a circle from each to the next.

    Args:
        margin: For AFDM: bins on either side of a path for the skirts of a fractional Doppler. The
            chirp rate should allow for it too: c1 = (2 (ceil(nu_max) + margin) + 1) / 2N.
        position: The pilot's subcarrier, counted from 0; any one of a comb. For OTFS it is
            Doppler bin times ``delay_bins``, plus delay bin.
        phase_deg: Of the pilot's symbol, in degrees.
        guards: Empty subcarriers on either side, which wrap round; for OTFS, delay bins. None is
            as above, and 0 for a comb.
        comb_spacing: For OFDM: subcarriers from one pilot to the next. None is 8, or less where
            that gives fewer pilots than the channels of all streams have taps. In a slot it is 2.
        dmrs_symbols: For a slot: how many of its symbols have a comb. Of 14, these are 2; 2 and
            11; 2, 7 and 11; or 2, 5, 8 and 11, as in 5G. None is 2 to 4, by the Doppler.

    >>> from nafdm_torch import AFDM, OFDM, OTFS, QAM, Link
    >>> waveforms = AFDM(256), OTFS(256, delay_bins=32), OFDM(256)
    >>> [Link(waveform, QAM(4), pilot=EmbeddedPilot()).data_symbols for waveform in waveforms]
    [217, 200, 224]
    """

    name = "embedded pilot"
    later_options: ClassVar = {
        "phase_deg": 0,
        "guards": None,
        "comb_spacing": None,
        "dmrs_symbols": None,
    }

    def __init__(
        self,
        share: float = 0.1,
        margin: int = 0,
        position: int = 0,
        max_delay: int | None = None,
        max_doppler: float | None = None,
        phase_deg: float = 0,
        guards: int | None = None,
        comb_spacing: int | None = None,
        dmrs_symbols: int | None = None,
    ) -> None:
        super().__init__(share, max_delay, max_doppler)
        self.margin = checks.whole_number("margin", margin)
        self.position = checks.whole_number("position", position)
        self.phase_deg = checks.real_number("phase_deg", phase_deg)
        self.guards = None if guards is None else checks.whole_number("guards", guards)
        if comb_spacing is not None:
            comb_spacing = checks.whole_number("comb_spacing", comb_spacing, 2)
        if dmrs_symbols is not None:
            dmrs_symbols = checks.whole_number("dmrs_symbols", dmrs_symbols, 1)
        self.comb_spacing, self.dmrs_symbols = comb_spacing, dmrs_symbols
        self.options.update({key: getattr(self, key) for key in self.later_options})

    def design_doppler(self, of_channel: float) -> float:
        return super().design_doppler(of_channel) + self.margin

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        size = waveform.num_subcarriers
        checks.whole_number("pilot.position", self.position, 0, size - 1)
        grid, is_comb = waveform.delay_doppler_grid(), self._is_comb(waveform, spread)
        if (slots := waveform.prefixed_slots) and grid is None:
            return self._in_slot(waveform, slots, spread)
        if self.dmrs_symbols is not None:
            no_effect("pilot.dmrs_symbols", "without waveform=ofdm_slot")
        if is_comb:
            pilots, is_data = self._comb(size, spread)
        elif grid is not None:
            pilots, is_data = self._beside_delay_bins(waveform, grid, spread)
        elif waveform.chirp_rates() is not None:
            pilots, is_data = self._beside_chirp(waveform, spread)
        else:
            raise InputError(
                f"pilot=embedded knows no usual pilot of {waveform.name}; set pilot=grid with "
                "your own symbols, or pilot=superimposed"
            )
        if self.comb_spacing is not None and not is_comb:
            no_effect("pilot.comb_spacing", f"on {waveform.name}, whose pilot is one symbol")
        if self.margin and (grid or is_comb):
            no_effect("pilot.margin", f"on {waveform.name}; set pilot.guards")
        symbols = self._symbols(pilots, size)
        return waveform.modulate(symbols.squeeze(0).to(waveform.device)), is_data.nonzero()[:, 0]

    def _symbols(self, pilots: Tensor, size: int) -> Tensor:
        """``[T, size]``, for the places ``[T, P]``."""
        turns = torch.arange(self.streams).double()[:, None] * torch.arange(pilots.shape[1])
        symbols = torch.zeros(self.streams, size, dtype=torch.complex128)
        symbols.scatter_(1, pilots, phasor(turns / self.streams))
        return symbols * cmath.rect(1, math.radians(self.phase_deg))

    def _in_slot(self, waveform: Waveform, slots: Slots, spread: Spread) -> tuple[Tensor, Tensor]:
        size, length = slots.body, slots.number
        if self.margin:
            no_effect("pilot.margin", "on a slot of OFDM")
        usual = min(max(math.ceil(2 * spread.max_doppler) + 1, 2), MOST_DMRS_SYMBOLS, length)
        count = checks.whole_number("pilot.dmrs_symbols", self.dmrs_symbols or usual, 1, length)
        edge = min(FIRST_DMRS_SYMBOL, (length - count) // 2)
        times = (torch.linspace(edge, length - 1 - edge, count) + 0.5).long()
        pilots, in_comb = self._comb(size, spread, DMRS_SPACING)
        # RandomState is frozen across NumPy releases, so the symbols are too.
        quarters = torch.from_numpy(np.random.RandomState(0).randint(4, size=(count, size)))
        grid = torch.zeros(self.streams, length, size, dtype=torch.complex128)
        scrambling = phasor((quarters.double() + 0.5) / 4)
        grid[:, times] = self._symbols(pilots, size)[:, None] * scrambling
        is_data = torch.ones(length, size, dtype=torch.bool).index_put((times,), in_comb)
        samples = waveform.modulate(grid.flatten(1).squeeze(0).to(waveform.device))
        return samples, is_data.flatten().nonzero()[:, 0]

    def ways_to_resolve(self, waveform: Waveform, spread: Spread) -> list[str]:
        if waveform.prefixed_slots and not waveform.delay_doppler_grid():
            return ["more pilot.dmrs_symbols", "a larger pilot.share"]
        if self._is_comb(waveform, spread):
            # A Doppler moves the data towards the pilots, and the pilots towards the data.
            guards = round(2 * spread.max_doppler)
            widest = waveform.num_subcarriers // (self.streams * len(spread.delays))
            spacing = min(COMB_SPACING * max(guards, 1), widest)
            comb = [f"pilot.comb_spacing={spacing} with pilot.guards={guards}"]
            return [*comb * (spacing >= 2 * guards + 2), "a larger pilot.share"]
        usual = ["pilot.guards=null"] * (self.guards is not None)
        if waveform.delay_doppler_grid():
            return [" with ".join([self._fitting_grid(waveform, spread), *usual])]
        return usual

    def _is_comb(self, waveform: Waveform, spread: Spread) -> bool:
        if self.comb_spacing is None:
            return needs_a_comb(waveform, spread)
        return has_no_chirp(waveform)

    def _beside_chirp(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        """The pilots' subcarriers ``[T, 1]``, and which subcarriers carry data, ``[N]``."""
        size, guards, step = waveform.num_subcarriers, self.guards, 1.0
        if guards is None:
            moved = math.ceil(reach(waveform, spread) - ROUNDING) + 2 * self.margin
            guards = max(len(spread.delays) * (spread.bins_a_tap + 2 * self.margin) - 1, moved)
            step = waveform.value("alpha")
        # Guards that the user sets count subcarriers, and the usual ones count bins.
        ring = waveform.num_samples if self.guards is None else size
        pilots, is_data = self._side_by_side(guards, size, step, ring)
        if not is_data.any():
            least = 2 * guards + 2 if step == 1 else math.ceil((2 * guards + 3) / step)
            least += (self.streams - 1) * _apart(guards, step)
            other = "pilot=superimposed" if self.guards is None else "fewer pilot.guards"
            raise InputError(
                f"{self._no_room(guards)} bins, which leaves no data at N={size}; set "
                f"waveform.num_subcarriers={least} or more, or {other}"
            )
        check_rate(waveform, spread, "embedded")
        return pilots, is_data

    def _beside_delay_bins(
        self, waveform: Waveform, grid: DelayDopplerGrid, spread: Spread
    ) -> tuple[Tensor, Tensor]:
        """The pilots' symbols ``[T, 1]``, and which symbols carry data, ``[N]``."""
        bins = grid.delay_bins
        pilots, is_data = self._in_delay_bins(waveform, spread, bins)
        if not is_data.any():
            guards = len(spread.delays) - 1 if self.guards is None else self.guards
            raise InputError(
                f"{self._no_room(guards)} delay bins, and {waveform.name} has {bins}; set "
                f"{self._fitting_grid(waveform, spread)}, or pilot=superimposed"
            )
        return self.position // bins * bins + pilots, is_data.repeat(grid.doppler_bins)

    def _in_delay_bins(
        self, waveform: Waveform, spread: Spread, bins: int
    ) -> tuple[Tensor, Tensor]:
        if self.guards is not None:
            return self._side_by_side(self.guards, bins, 1)
        # Compression moves delay bin l to the sample l / alpha of its time slot.
        return self._side_by_side(len(spread.delays) - 1, bins, 1 / waveform.value("alpha"))

    def _side_by_side(
        self, guards: int, count: int, step: float, ring: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """The pilots' places ``[T, 1]``, and which places lie outside all guards.

        There are ``count`` places, ``step`` bins apart on a ``ring`` of bins; by default as many.
        """
        offsets = _apart(guards, step) * torch.arange(self.streams)[:, None]
        pilots = (self.position + offsets) % count
        away = step * (torch.arange(count, dtype=torch.float64) - pilots).abs()
        return pilots, (torch.minimum(away, (ring or count) - away) > guards + 1 - ROUNDING).all(0)

    def _no_room(self, guards: int) -> str:
        taken = (self.streams + 1) * guards + self.streams
        return f"pilot=embedded has no room{of_streams(self)}: with its guards it takes {taken}"

    def _fitting_grid(self, waveform: Waveform, spread: Spread) -> str:
        """Settings that give every Doppler a bin, and leave the most room for data."""
        size, dopplers = waveform.num_subcarriers, spread.bins_a_tap + 1
        for bins in range(size // dopplers, len(spread.delays) - 1, -1):
            if size % bins == 0 and self._in_delay_bins(waveform, spread, bins)[1].any():
                return f"waveform.delay_bins={bins}"
        taken = max(len(spread.delays), (self.guards or 0) + 1)
        bins = math.ceil((self.streams + 3) * taken / waveform.value("alpha"))
        return f"waveform.delay_bins={bins} with waveform.num_subcarriers={bins * dopplers}"

    def _comb(self, size: int, spread: Spread, usual: int = COMB_SPACING) -> tuple[Tensor, Tensor]:
        """The pilots' subcarriers ``[T, P]``, and which subcarriers carry data, ``[N]``."""
        taps, guards = self.streams * len(spread.delays), self.guards or 0
        spacing = self.comb_spacing or min(usual, size // taps)
        if spacing < 2 * guards + 2:
            least = 2 * guards + 2
            ways = [f"pilot.comb_spacing={least} or more"] * bool(self.comb_spacing or guards)
            ways += [f"waveform.num_subcarriers={least * taps} or more"] * (size < least * taps)
            raise InputError(
                f"pilot=embedded has no room{of_streams(self)}: a comb for {taps} taps with a "
                f"spacing of {spacing} and {guards} guards on either side leaves no data; set "
                f"{' and '.join(ways)}"
            )
        pilots = torch.arange(self.position % spacing, size, spacing)
        is_data = torch.ones(size, dtype=torch.bool)
        is_data[(pilots[:, None] + torch.arange(-guards, guards + 1)) % size] = False
        if not is_data.any():
            raise InputError(f"pilot.guards={guards} leaves no data at N={size}; set fewer")
        return pilots.expand(self.streams, -1), is_data


def _apart(guards: int, step: float) -> int:
    """The places, each of ``step`` bins, from one stream's pilot to the next one's."""
    return math.ceil((guards + 1) / step - ROUNDING)
