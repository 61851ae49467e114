"""A unitary precoder in front of any waveform."""

import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import rebuild
from nafdm_torch.digests import values_digest
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.state import twin
from nafdm_torch.stock import is_ours, may_stand_in
from nafdm_torch.transforms import as_written
from nafdm_torch.waveforms.base import DEFINITION, AnyChannel, DelayDopplerGrid, Waveform
from nafdm_torch.waveforms.fourier import compressed_dft, phasor

# A learned precoder takes K^3 to form, in every modulation of a training.
LEARNED_UP_TO = 256
# On a short frame, one draw in twenty leaves a few symbols that interfere strongly, and with them
# a floor up to ten times as high. So there a seed stands for the most even of several draws.
SHORT_FRAME, DRAWS, JUDGED_AT_ALPHA = 64, 16, 0.8


class Spreading(NamedTuple):
    """The random precoder: bin m of the DFT of x[sources] phases goes to ``targets[m]``."""

    sources: Tensor
    phases: Tensor
    targets: Tensor


class Precoded(Waveform):
    """s = A^H U x, for a unitary U that spreads each data symbol over all data subcarriers.

    Compression erases the same few directions in every frame, and some patterns of neighbouring
    symbols lie almost wholly in them. Behind U no pattern does, which takes the error floor away.
    U is random phases, an FFT and a random permutation, and costs K log K.

    Pilots and guards keep their places. The first link that it is built into tells it where those
    are. A later link with other guards takes a copy, so build detectors on ``link.waveform``.

    Args:
        waveform: Any.
        seed: Of the phases and the permutation.
        learnable: Follows that U with a dense unitary matrix, which starts as the identity. It is
            the Cayley transform of the parameters, and so unitary whatever they are.
        mixed: The subcarriers that it mixes, where no link is to say so.

    >>> from nafdm_torch import NAFDM
    >>> Precoded(NAFDM(256, 0.65)).name
    'nAFDM + random precoder'
    """

    later_options: ClassVar = {"learnable": False}
    is_precoded = True
    _seed: Tensor

    def __init__(
        self,
        waveform: Waveform,
        seed: int = 0,
        learnable: bool = False,
        mixed: Sequence[int] | Tensor | None = None,
    ) -> None:
        if not isinstance(waveform, Waveform) or waveform.is_precoded:
            given = "has a precoder already" if isinstance(waveform, Waveform) else "is no Waveform"
            raise InputError(f"{waveform!r} {given}; pass one such as NAFDM(256, 0.65)")
        size = waveform.num_subcarriers
        super().__init__(size, waveform.value("alpha"), waveform.cp_length)
        del self.alpha
        self.waveform, self.num_samples = waveform, waveform.num_samples
        self.prefixed_slots = waveform.prefixed_slots
        self.options["seed"] = checks.whole_number("seed", seed, 0, 2**32 - 1)
        self.learnable = checks.flag("learnable", learnable)
        if learnable and size > LEARNED_UP_TO:
            raise InputError(
                f"learnable=true needs a dense matrix, which is practical up to {LEARNED_UP_TO} "
                f"subcarriers and not at {size}; use the random precoder, which serves long frames "
                "as well"
            )
        self.rotation = nn.Parameter(torch.zeros(size, size)) if learnable else None
        # Learned values mean nothing on another draw, so they are saved and loaded with theirs.
        self.register_buffer("_seed", torch.tensor(self.options["seed"]), persistent=learnable)
        self._is_placed, padding = False, waveform.zero_padding()
        self.mixed = torch.arange(size) if padding is None else (~padding).nonzero()[:, 0]
        if mixed is not None:
            self._place(mixed)
        self.to(waveform.device)

    def __getattr__(self, name: str) -> Any:
        """The waveform's settings, such as ``alpha`` and ``c1``, are its own too."""
        inner = vars(self).get("_modules", {}).get("waveform")
        if inner is not None and (name == "alpha" or name in inner.options):
            return getattr(inner, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        inner = vars(self).get("_modules", {}).get("waveform")
        own = inner is None or name in vars(self) or name in self.options or name == "waveform"
        if not own and (name == "alpha" or name in inner.options):
            return setattr(inner, name, value)
        super().__setattr__(name, value)

    @property
    def seed(self) -> int:
        return int(self._seed)

    @property
    def name(self) -> str:
        kind = f"{'learned' if self.learnable else 'random'} precoder"
        return f"{self.waveform.name} + {kind if is_ours(self) else type(self).__name__}"

    def describe(self) -> dict[str, Any]:
        """Learned values are told by the digest ``values``."""
        own = {k: v for k, v in super(Waveform, self).describe().items() if k != "mixed"}
        values = {} if self.rotation is None else {"values": values_digest(self.rotation)}
        return own | values | {"seed": self.seed, "waveform": self.waveform.describe()}

    def without_precoder(self) -> Waveform:
        return self.waveform

    def with_data_on(self, subcarriers: Tensor) -> Self:
        other = self
        if self._is_placed and not torch.equal(subcarriers, self.mixed):
            message = (
                "this Precoded serves a link with other guards already, so this link has a copy; "
                "build its detectors on link.waveform"
            )
            warnings.warn(message, SettingWarning, stacklevel=3)
            other = twin(self, options=dict(self.options))
        other._place(subcarriers)
        return other

    def _place(self, mixed: Any) -> None:
        last = self.num_subcarriers - 1
        places = [checks.whole_number("mixed", n, 0, last) for n in np.ravel(mixed).tolist()]
        if not places or len(set(places)) < len(places):
            raise InputError("mixed must name some subcarriers, and each once")
        self.mixed = torch.tensor(places)
        self.options["mixed"] = None if places == [*range(last + 1)] else self.mixed
        self._is_placed = True

    @property
    def spreading(self) -> Spreading:
        phases, order = _drawn(self.seed, len(self.mixed))
        return Spreading(self.mixed, phases, self.mixed[order])

    @property
    def is_spreading(self) -> bool:
        """Whether U is :attr:`spreading` alone, and all else the waveform's."""
        return not self.learnable and may_stand_in(self, (*DEFINITION, "precode", "unprecode"))

    @as_written
    def precode(self, symbols: Tensor) -> Tensor:
        """U x, ``[..., K]`` to ``[..., K]``."""
        if not (symbols := self._symbols(symbols)).numel():
            return symbols
        sources, phases, targets = (part.to(symbols.device) for part in self.spreading)
        spread = torch.fft.fft(symbols[..., sources] * phases.to(symbols.dtype), norm="ortho")
        if self.rotation is not None:
            spread = spread @ self._cayley(spread).mT
        return symbols.index_copy(-1, targets, spread)

    @as_written
    def unprecode(self, symbols: Tensor) -> Tensor:
        """U^H y, which undoes :meth:`precode`."""
        if not (symbols := self._symbols(symbols)).numel():
            return symbols
        sources, phases, targets = (part.to(symbols.device) for part in self.spreading)
        spread = symbols[..., targets]
        if self.rotation is not None:
            spread = spread @ self._cayley(spread).conj()
        data = torch.fft.ifft(spread, norm="ortho") * phases.to(symbols.dtype).conj()
        return symbols.index_copy(-1, sources, data)

    def _cayley(self, like: Tensor) -> Tensor:
        """(I - S) / (I + S), for the skew-Hermitian S that the real parameters stand for."""
        assert self.rotation is not None
        size = len(self.mixed)
        values = self.rotation[:size, :size].to(like.real) / (2 * size**0.5)
        unit = torch.eye(size, dtype=like.dtype, device=like.device)
        return (
            2 * torch.linalg.inv(unit + torch.complex(values - values.T, values + values.T)) - unit
        )

    def modulate(self, symbols: Tensor) -> Tensor:
        return self.waveform.modulate(self.precode(symbols))

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.unprecode(self.waveform.demodulate(samples))

    @property
    def is_stock(self) -> bool:
        return may_stand_in(self, (*DEFINITION, "precode", "unprecode")) and self.waveform.is_stock

    def suits_kernels(self) -> bool:
        return super().suits_kernels() and self.waveform.suits_kernels()

    def flaw(self) -> str:
        return self.waveform.flaw() or super().flaw()

    def signature(self) -> tuple[Any, ...]:
        if not (is_ours(self) and self.is_stock):
            return super().signature()
        tables = (part for part in (self.mixed, self.rotation) if part is not None)
        return (
            self.waveform.signature(),
            self.seed,
            *(t.detach().cpu().resolve_conj().numpy().tobytes() for t in tables),
        )

    # What a link asks of the samples, the waveform answers.

    @property
    def size_in_words(self) -> str:
        return self.waveform.size_in_words

    @property
    def frame_prefix(self) -> int:
        return self.waveform.frame_prefix

    @property
    def crowding(self) -> float:
        return self.waveform.crowding

    def current(self, name: str) -> Any:
        return self.waveform.current(name)

    def delay_doppler_grid(self) -> DelayDopplerGrid | None:
        return self.waveform.delay_doppler_grid()

    def misfit_on(self, delays: Sequence[int], max_doppler: float, design_doppler: float) -> str:
        return self.waveform.misfit_on(delays, max_doppler, design_doppler)

    def energy_on(self, subcarriers: Tensor) -> float:
        return self.waveform.energy_on(subcarriers)

    def zero_padding(self) -> Tensor | None:
        return self.waveform.zero_padding()

    def add_prefix(self, samples: Tensor) -> Tensor:
        return self.waveform.add_prefix(samples)

    def prefix_phases(self, time: Tensor) -> Tensor | None:
        return self.waveform.prefix_phases(time)

    def behind_prefix(self, channel: AnyChannel) -> AnyChannel:
        return self.waveform.behind_prefix(channel)


@lru_cache(maxsize=16)
def _drawn(seed: int, size: int) -> tuple[Tensor, Tensor]:
    """The phases and the permutation."""

    def unevenness(draw: tuple[Tensor, Tensor]) -> float:
        unit = torch.eye(size, dtype=torch.complex128)
        spread = torch.fft.fft(draw[0].diag(), norm="ortho")[:, draw[1].argsort()]
        sent = compressed_dft(spread, JUDGED_AT_ALPHA, adjoint=True)
        return (sent @ sent.mH - unit).abs().pow(4).sum().item()

    # RandomState is frozen across NumPy releases.
    generator, count = np.random.RandomState(seed), DRAWS if 4 < size <= SHORT_FRAME else 1
    with torch.inference_mode(False), torch.device("cpu"):
        drawn = [(generator.rand(size), generator.permutation(size)) for _ in range(count)]
        draws = [
            (phasor(torch.from_numpy(turns)), torch.from_numpy(order)) for turns, order in drawn
        ]
        return min(draws, key=unevenness) if count > 1 else draws[0]


def in_a_link(waveform: Waveform) -> dict[str, Any]:
    """A link describes a precoder as one more setting of the waveform."""
    described = waveform.describe()
    if not isinstance(waveform, Precoded):
        return described
    return described.pop("waveform") | {"precoder": described}


def from_a_link(described: Mapping[str, Any]) -> Waveform:
    """The reverse of :func:`in_a_link`."""
    plain = rebuild({k: v for k, v in described.items() if k != "precoder"}, Waveform)
    return rebuild(described["precoder"], Precoded, plain) if "precoder" in described else plain


def require_band(waveform: Waveform, who: str, way: str) -> None:
    """Refuse a precoder for what takes only a few symbols to interfere with each."""
    if waveform.is_precoded:
        raise InputError(
            f"{who} needs a banded matrix, in which few symbols interfere, but a precoder mixes "
            f"them all; {way}"
        )
