"""OFDM as 5G sends it: several symbols in a row, each with its prefix."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import no_effect
from nafdm_torch.stock import may_stand_in
from nafdm_torch.waveforms.base import DEFINITION, Waveform
from nafdm_torch.waveforms.nafdm import OFDM
from nafdm_torch.waveforms.slots import Slots


class OFDMSlot(Waveform):
    """Symbol t M + m is subcarrier m of OFDM symbol t. A frame is the slot, prefixes included.

    Args:
        fft_size: M, the subcarriers of one OFDM symbol.
        num_symbols: OFDM symbols in the slot.
        cp_length: Samples of prefix before each.
        first_cp_length: A longer prefix for the first symbol, as 5G has every half millisecond.
        first_cp_every: Symbols from one longer prefix to the next: 7 at a spacing of 15 kHz.

    >>> OFDMSlot(64, 14, cp_length=5).modulate(torch.ones(3, 64 * 14)).shape
    torch.Size([3, 966])
    """

    later_options: ClassVar[Mapping[str, Any]] = {"first_cp_length": None, "first_cp_every": 14}
    prefixed_slots: Slots

    def __init__(
        self,
        fft_size: int = 64,
        num_symbols: int = 14,
        cp_length: int = 5,
        first_cp_length: int | None = None,
        first_cp_every: int = 14,
    ) -> None:
        size = checks.whole_number("fft_size", fft_size, 1)
        count = checks.whole_number("num_symbols", num_symbols, 1)
        super().__init__(size * count, 1.0, cp_length)
        self.fft_size, self.num_symbols = size, count
        self.prefixed_slots = Slots.checked(count, size, self.cp_length, "fft_size")
        every = checks.whole_number("first_cp_every", first_cp_every, 1)
        if first_cp_length is not None:
            longer = checks.whole_number("first_cp_length", first_cp_length, self.cp_length, size)
            extra = longer - self.cp_length
            self.prefixed_slots = self.prefixed_slots._replace(extra=extra, every=every)
            self.first_cp_length, self.first_cp_every = longer, every
        elif every != self.later_options["first_cp_every"]:
            no_effect("waveform.first_cp_every", "without waveform.first_cp_length")
        self.num_samples = self.prefixed_slots.length

    @property
    def name(self) -> str:
        return "OFDM" if self.is_stock else super().name

    @property
    def size_in_words(self) -> str:
        return f"{self.num_symbols} symbols of {self.fft_size} subcarriers"

    def slot_waveform(self) -> Waveform | None:
        if not may_stand_in(self, DEFINITION, "slot_waveform"):
            return None
        return OFDM(self.fft_size, cp_length=self.cp_length)

    def modulate(self, symbols: Tensor) -> Tensor:
        grid = self._symbols(symbols).unflatten(-1, (self.num_symbols, self.fft_size))
        return self.prefixed_slots.with_prefixes(torch.fft.ifft(grid, norm="ortho"))

    def demodulate(self, samples: Tensor) -> Tensor:
        bodies = self.prefixed_slots.folded(self._samples(samples))
        return torch.fft.fft(bodies, norm="ortho").flatten(-2)
