"""OTFS with rectangular pulses, and its bandwidth-compressed variant."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms.base import DelayDopplerGrid, Waveform
from nafdm_torch.waveforms.fourier import compressed_dft
from nafdm_torch.waveforms.slots import Slots

#: With what a title says of each.
PREFIXES = {"cyclic": "", "slot": " with a prefix on each slot", "zeros": " with zero padding"}


class NOTFS(Waveform):
    """An ISFFT, then in each time slot an alpha-compressed IDFT.

    Symbol k M_d + l sits in Doppler bin k and delay bin l, so that
    A^H = F_{N_d}^H kron (F_alpha^H F_{M_d}).

    Args:
        num_subcarriers: Symbols a frame, N = M_d N_d.
        alpha: Bandwidth compression in (0, 1].
        delay_bins: M_d, the subcarriers of a time slot.
        cp_length: Samples of cyclic prefix.
        learnable: ``["alpha"]`` makes it a parameter.
        prefix: ``"cyclic"``: one for the frame. ``"slot"``: one on each time slot. ``"zeros"``:
            none, and the last ``cp_length`` delay bins stay empty, which a ``Link`` sees to.
    """

    later_options: ClassVar = {"prefix": "cyclic"}

    def __init__(
        self,
        num_subcarriers: int = 32,
        alpha: float = 0.85,
        delay_bins: int = 4,
        cp_length: int = 8,
        learnable: Sequence[str] | bool = (),
        prefix: str = "cyclic",
    ) -> None:
        super().__init__(num_subcarriers, alpha, cp_length)
        self.delay_bins = checks.whole_number("delay_bins", delay_bins, 1)
        self.doppler_bins, left_over = divmod(self.num_subcarriers, self.delay_bins)
        if left_over:
            raise InputError(
                f"delay_bins={delay_bins} does not divide num_subcarriers={num_subcarriers}; "
                "change either so that the delay-Doppler grid is full"
            )
        self._make_learnable(learnable, ("alpha",))
        self.prefix = checks.one_of("prefix", prefix, PREFIXES)
        if prefix == "slot":
            sizes = self.doppler_bins, self.delay_bins, self.cp_length
            self.prefixed_slots = Slots.checked(*sizes, "delay_bins")
            self.num_samples = self.prefixed_slots.length
        if prefix == "zeros" and (isinstance(self.alpha, Tensor) or self.alpha < 1):
            raise InputError(
                "prefix=zeros needs a fixed alpha of 1, since compression spreads the data over "
                "the empty delay bins; set prefix=slot"
            )
        if prefix == "zeros" and self.cp_length >= self.delay_bins:
            raise InputError(
                f"prefix=zeros with cp_length={cp_length} leaves none of delay_bins={delay_bins} "
                "for data; lower cp_length, or raise delay_bins"
            )

    @property
    def name(self) -> str:
        if not self.is_stock:
            return super().name
        return "OTFS" if self.value("alpha") == 1 else "nOTFS"

    @property
    def size_in_words(self) -> str:
        return super().size_in_words + PREFIXES[self.prefix]

    @property
    def frame_prefix(self) -> int:
        return self.cp_length if self.prefix == "cyclic" else 0

    def delay_doppler_grid(self) -> DelayDopplerGrid:
        return DelayDopplerGrid(self.delay_bins, self.doppler_bins)

    def misfit_on(self, delays: Sequence[int], max_doppler: float, design_doppler: float) -> str:
        """Delays and Dopplers beyond the grid alias, which costs it diversity."""
        size, span = self.num_subcarriers, max(delays) - min(delays)
        sizes = range(span + 1, size + 1)
        fitting = [n for n in sizes if size % n == 0 and size // n >= 2 * max_doppler]
        best = min(fitting, key=lambda n: abs(math.log(n**2 / size)), default=None)
        return (self.delay_bins not in fitting) * (
            f"a grid of {self.delay_bins} delay bins and {self.doppler_bins} Doppler bins does not "
            f"hold this channel, whose delays span {span} samples and whose Dopplers span "
            f"{2 * max_doppler:.3g} bins; set "
            + (f"waveform.delay_bins={best}" if best else "a longer frame")
        )

    def energy_on(self, subcarriers: Tensor) -> float:
        """With compression, the symbols have the energy 1 only on average."""
        if len(subcarriers) == self.num_subcarriers:
            return super().energy_on(subcarriers)
        bins, counts = (subcarriers % self.delay_bins).to(self.device).unique(return_counts=True)
        energies = [self.subcarriers(part).abs().square().sum(-1) for part in bins.split(64)]
        return (torch.cat(energies) * counts).sum().item()

    def zero_padding(self) -> Tensor | None:
        if self.prefix != "zeros" or not self.cp_length:
            return None
        delay = torch.arange(self.num_subcarriers) % self.delay_bins
        return delay >= self.delay_bins - self.cp_length

    def modulate(self, symbols: Tensor) -> Tensor:
        grid = self._symbols(symbols).unflatten(-1, (self.doppler_bins, self.delay_bins))
        slots = torch.fft.ifft(torch.fft.fft(grid, norm="ortho"), dim=-2, norm="ortho")
        bodies = compressed_dft(slots, self.current("alpha"), adjoint=True)
        return self._time_slots().with_prefixes(bodies)

    def demodulate(self, samples: Tensor) -> Tensor:
        bodies = self._time_slots().folded(self._samples(samples))
        slots = compressed_dft(bodies, self.current("alpha"))
        return torch.fft.fft(torch.fft.ifft(slots, norm="ortho"), dim=-2, norm="ortho").flatten(-2)

    def _time_slots(self) -> Slots:
        return self.prefixed_slots or Slots(self.doppler_bins, self.delay_bins, 0)


def OTFS(num_subcarriers: int = 32, **options: Any) -> NOTFS:
    """Orthogonal OTFS: alpha = 1."""
    return NOTFS(num_subcarriers, **{"alpha": 1.0, **options})
