"""OTFS with rectangular pulses, and its bandwidth-compressed variant."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms.base import Waveform
from nafdm_torch.waveforms.fourier import compressed_dft


class NOTFS(Waveform):
    """An ISFFT, then in each time slot an alpha-compressed IDFT; one prefix a frame.

    Symbol k M_d + l sits in Doppler bin k and delay bin l, so that
    A^H = F_{N_d}^H kron (F_alpha^H F_{M_d}).

    Args:
        num_subcarriers: Symbols a frame, N = M_d N_d.
        alpha: Bandwidth compression in (0, 1].
        delay_bins: M_d, the subcarriers of a time slot.
        cp_length: Samples of cyclic prefix.
        learnable: ``["alpha"]`` makes it a parameter.
    """

    def __init__(
        self,
        num_subcarriers: int = 32,
        alpha: float = 0.85,
        delay_bins: int = 4,
        cp_length: int = 8,
        learnable: Sequence[str] | bool = (),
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

    @property
    def name(self) -> str:
        return "OTFS" if self.value("alpha") == 1 else "nOTFS"

    def modulate(self, symbols: Tensor) -> Tensor:
        grid = self._frame("symbols", symbols).unflatten(-1, (self.doppler_bins, self.delay_bins))
        slots = torch.fft.ifft(torch.fft.fft(grid, norm="ortho"), dim=-2, norm="ortho")
        return compressed_dft(slots, self.current("alpha"), adjoint=True).flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        slots = self._frame("samples", samples).unflatten(-1, (self.doppler_bins, self.delay_bins))
        slots = compressed_dft(slots, self.current("alpha"))
        return torch.fft.fft(torch.fft.ifft(slots, norm="ortho"), dim=-2, norm="ortho").flatten(-2)


def OTFS(num_subcarriers: int = 32, **options: Any) -> NOTFS:
    """Orthogonal OTFS: alpha = 1."""
    return NOTFS(num_subcarriers, **{"alpha": 1.0, **options})
