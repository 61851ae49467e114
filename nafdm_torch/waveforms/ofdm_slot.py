"""OFDM as 5G sends it: several symbols in a row, each with its prefix."""

import torch
from torch import Tensor

from nafdm_torch import checks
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

    >>> OFDMSlot(64, 14, cp_length=5).modulate(torch.ones(3, 64 * 14)).shape
    torch.Size([3, 966])
    """

    prefixed_slots: Slots

    def __init__(self, fft_size: int = 64, num_symbols: int = 14, cp_length: int = 5) -> None:
        size = checks.whole_number("fft_size", fft_size, 1)
        count = checks.whole_number("num_symbols", num_symbols, 1)
        super().__init__(size * count, 1.0, cp_length)
        self.fft_size, self.num_symbols = size, count
        self.prefixed_slots = Slots.checked(count, size, self.cp_length, "fft_size")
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
