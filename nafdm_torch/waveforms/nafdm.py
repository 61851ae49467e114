"""Non-orthogonal AFDM, and the classical waveforms that are special cases of it."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.stock import may_stand_in
from nafdm_torch.waveforms.base import DEFINITION, Chirps, FastForm, Waveform
from nafdm_torch.waveforms.fourier import (
    ScaledToeplitz,
    chirp_z,
    compressed_dft,
    dirichlet,
    phasor,
)


def matched_c1(num_subcarriers: int, max_doppler: float) -> float:
    """The chirp rate (2 ceil(nu_max) + 1) / 2N, which keeps the paths of a channel apart."""
    return (2 * math.ceil(max_doppler) + 1) / (2 * num_subcarriers)


class NAFDM(Waveform):
    """s[n] = sum_m x[m] exp(j 2 pi (c1 n^2 + c2 m^2 + alpha n m / N)) / sqrt(K).

    Args:
        num_subcarriers: K.
        alpha: Bandwidth compression in (0, 1]. It is never rounded.
        c1: Chirp rate in time. None matches it to the paper's channel: 5 / 2N. A link
            whose channel needs another warns, and names it.
        c2: Chirp rate across subcarriers.
        cp_length: Samples of prefix.
        learnable: Which of ``"alpha"``, ``"c1"`` and ``"c2"`` become parameters.
        prefix: ``"cyclic"``, or AFDM's chirp-periodic ``"chirp"``, which for n < 0 sends
            s[N + n] exp(-j 2 pi c1 (N^2 + 2 N n)). They are equal if 2 N c1 is whole and N even.
        num_samples: N, at least alpha K. None is K, which leaves 1 - alpha of the band empty.

    >>> NAFDM(32, alpha=0.85).modulate(torch.ones(5, 32)).shape
    torch.Size([5, 32])
    >>> NAFDM(256, alpha=0.85).filled().num_subcarriers
    301
    """

    c1: float | Tensor
    c2: float | Tensor
    later_options: ClassVar = {"prefix": "cyclic", "num_samples": None}

    def __init__(
        self,
        num_subcarriers: int = 32,
        alpha: float = 0.85,
        c1: float | None = None,
        c2: float = 0.0,
        cp_length: int = 8,
        learnable: Sequence[str] | bool = (),
        prefix: str = "cyclic",
        num_samples: int | None = None,
    ) -> None:
        super().__init__(num_subcarriers, alpha, cp_length)
        count = size = self.num_subcarriers
        if num_samples is not None:
            size = checks.whole_number("num_samples", num_samples, 1, checks.MAX_SUBCARRIERS)
        if count > (most := _most_subcarriers(size, self.value("alpha"))):
            raise InputError(
                f"num_subcarriers={count} at alpha={alpha} would overlap in the band of "
                f"num_samples={size}; set num_subcarriers={most} or less, or a lower alpha"
            )
        self.num_samples, self.options["num_samples"] = size, None if size == count else size
        self.c1 = checks.real_number("c1", matched_c1(size, 2) if c1 is None else c1)
        self.has_default_c1 = c1 is None
        self.c2 = checks.real_number("c2", c2)
        self.prefix = checks.one_of("prefix", prefix, ("cyclic", "chirp"))
        self._make_learnable(learnable, ("alpha", "c1", "c2"))
        if count > size and isinstance(self.alpha, Tensor):
            raise InputError(
                "with more subcarriers than samples, a learned alpha could make them overlap; "
                "leave it out of learnable"
            )

    def filled(self, gap: float = 0) -> Self:
        """The same samples, with all the subcarriers that fit.

        Args:
            gap: Bins to leave between the last subcarrier and the first, such as
                ``GapPilot.gap_needed`` gives.
        """
        size, alpha = self.num_samples, self.value("alpha")
        count = _most_subcarriers(size, alpha, checks.real_number("gap", gap, 0))
        if count < 1:
            raise InputError(f"a gap of {gap:g} bins leaves no subcarrier in {size} samples")
        options: dict[str, Any] = self.options | {"num_subcarriers": count, "num_samples": size}
        return type(self)(**options)

    @classmethod
    def matched(cls, channel: Any, pilot: Any = None, **options: Any) -> Self:
        """With the c1 that keeps the paths of a channel model apart, and suits its pilot."""
        size = checks.whole_number("num_subcarriers", options.get("num_subcarriers", 32), 1)
        size = checks.whole_number("num_samples", options.get("num_samples") or size, 1)
        doppler = channel.sized(size).max_doppler()
        options["c1"] = matched_c1(size, pilot.design_doppler(doppler) if pilot else doppler)
        return cls(**options)

    def chirp_rates(self) -> Chirps:
        return Chirps(self.value("c1"), self.value("c2"))

    def misfit_on(self, delays: Sequence[int], max_doppler: float, design_doppler: float) -> str:
        """A waveform is built before it meets its channel, so its default c1 may not suit that."""
        size, taps = self.num_samples, max(delays) - min(delays) + 1
        rates = self.value("c1"), matched_c1(size, design_doppler)
        ours, suitable = (round(2 * size * c1) for c1 in rates)
        overlap = taps > 1 and (ours < suitable or suitable * taps <= size < ours * taps)
        return (self.has_default_c1 and overlap) * (
            f"c1={ours}/{2 * size} is the default for the paper's channel, and lets the paths "
            f"of this one overlap, whose Dopplers reach {max_doppler:.3g}; build the waveform "
            f"with c1={suitable}/{2 * size}, as NAFDM.matched and the commands do"
        )

    @property
    def name(self) -> str:
        """The name that the settings earn, so that no curve is mislabelled by a preset."""
        if not self.is_stock:
            return super().name
        alpha, c1, c2 = (self.value(name) for name in ("alpha", "c1", "c2"))
        if c1 == c2 == 0:
            return "OFDM" if alpha == 1 else "SEFDM"
        if alpha == 1:
            return "OCDM" if c1 == c2 == 1 / (2 * self.num_samples) else "AFDM"
        return "nAFDM"

    def modulate(self, symbols: Tensor) -> Tensor:
        symbols = self._symbols(symbols)
        first, second = (chirp.conj().to(symbols.dtype) for chirp in self._chirps(symbols.device))
        return self._fourier(symbols * second, adjoint=True) * first

    def demodulate(self, samples: Tensor) -> Tensor:
        samples = self._samples(samples)
        first, second = (chirp.to(samples.dtype) for chirp in self._chirps(samples.device))
        return self._fourier(samples * first, adjoint=False) * second

    def _fourier(self, vector: Tensor, adjoint: bool) -> Tensor:
        count, size, alpha = self.num_subcarriers, self.num_samples, self.current("alpha")
        if count == size:
            return compressed_dft(vector, alpha, adjoint)
        if not vector.numel():
            return vector.new_empty(*vector.shape[:-1], size if adjoint else count)
        matrix = chirp_z(size, alpha, vector.device, count)
        return (matrix.adjoint() if adjoint else matrix).apply(vector)

    def prefix_phases(self, time: Tensor) -> Tensor | None:
        if self.prefix == "cyclic":
            return None
        return phasor(self.current("c1") * (time**2 - (time % self.num_samples) ** 2).double())

    def fast_form(self) -> FastForm | None:
        """The correlation is C[i, j] = exp(-j 2 pi c2 (i^2 - j^2)) F_alpha(i - j) / N."""
        if not may_stand_in(self, DEFINITION, "fast_form"):
            return None
        count, size, alpha = self.num_subcarriers, self.num_samples, self.current("alpha")
        first, second = self._chirps(self.device)
        fourier = chirp_z(size, alpha, self.device, count)

        def along(own: int, other: int) -> tuple[Tensor, Tensor]:
            """For one index of A: the overlaps of two values, and its part of the phases."""
            lag = torch.arange(1 - own, own, dtype=torch.float64, device=self.device)
            # With the middles c and d, m n = (m - c)(n - d) + d (m - c / 2) + c (n - d / 2).
            cycles = -alpha * ((other - 1) / 2) * (lag[own - 1 :] - (own - 1) / 4) / size
            return dirichlet(alpha * lag / size, other) / other, phasor(cycles)

        (overlap, left), (time_overlap, right) = along(count, size), along(size, count)
        return FastForm(
            ScaledToeplitz(second * fourier.left, fourier.diagonals, fourier.right * first),
            ScaledToeplitz(second, overlap, second.conj()),
            ScaledToeplitz(first.conj(), time_overlap.conj(), first),
            second * left,
            first * right,
        )

    def _chirps(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The diagonals of Lambda_c1 and Lambda_c2."""
        count, size = self.num_subcarriers, self.num_samples
        square = torch.arange(max(count, size), dtype=torch.float64, device=device) ** 2
        first, second = -self.current("c1") * square[:size], -self.current("c2") * square[:count]
        return phasor(first), phasor(second)


def _most_subcarriers(size: int, alpha: float, gap: float = 0) -> int:
    return math.floor((size - max(gap - alpha, 0)) / alpha + 1e-9)


def AFDM(num_subcarriers: int = 32, **options: Any) -> NAFDM:
    """Orthogonal AFDM: alpha = 1."""
    return NAFDM(num_subcarriers, **{"alpha": 1.0, **options})


def OFDM(num_subcarriers: int = 32, **options: Any) -> NAFDM:
    """OFDM: alpha = 1 and no chirps."""
    return NAFDM(num_subcarriers, **{"alpha": 1.0, "c1": 0.0, **options})


def OCDM(num_subcarriers: int = 32, **options: Any) -> NAFDM:
    """OCDM: alpha = 1 and c1 = c2 = 1 / 2N."""
    size = checks.whole_number("num_subcarriers", num_subcarriers, 1)
    rate = 1 / (2 * checks.whole_number("num_samples", options.get("num_samples") or size, 1))
    given = {name: value for name, value in options.items() if value is not None}
    return NAFDM(num_subcarriers, **{"alpha": 1.0, "c1": rate, "c2": rate, **given})


def SEFDM(num_subcarriers: int = 32, alpha: float = 0.85, **options: Any) -> NAFDM:
    """SEFDM: compressed subcarriers and no chirps."""
    return NAFDM(num_subcarriers, alpha, **{"c1": 0.0, **options})
