"""The interface through which links and detectors reach any waveform."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError
from nafdm_torch.stock import is_ours, may_stand_in
from nafdm_torch.transforms import needs_derivatives
from nafdm_torch.waveforms.fourier import ScaledToeplitz
from nafdm_torch.waveforms.slots import Slots

MIN_LEARNED_ALPHA = 1e-3
#: The methods that say what A is, and those that follow from them.
DEFINITION = ("modulate", "demodulate", "matrix", "subcarriers", "_chirps", "_fourier")
DERIVED = ("correlate", "correlation_rows", "correlation_matrix", "crowding", "behind_prefix")
# A probe that is off by this share shows a fault, and not rounding.
PROBE_TOLERANCE = 1e-3

# Channels import from this package, so their class cannot be named here.
AnyChannel = TypeVar("AnyChannel")


class FastForm(NamedTuple):
    """A, C and A^H A as scaled Toeplitz matrices, which long frames apply by FFT.

    Short frames use that A[m, n] = left[m] K[m, n] right[n], with phases ``left`` and ``right``
    and a K that reversing either index conjugates. That takes a quarter of the multiplications.
    """

    demodulation: ScaledToeplitz
    correlation: ScaledToeplitz
    time_correlation: ScaledToeplitz
    left: Tensor
    right: Tensor


class Chirps(NamedTuple):
    """The rates of a waveform whose subcarriers are chirps; without any, both are 0."""

    c1: float
    c2: float


class DelayDopplerGrid(NamedTuple):
    """Symbol k ``delay_bins`` + l sits in Doppler bin k and delay bin l."""

    delay_bins: int
    doppler_bins: int


class Waveform(Described):
    """A linear map s = A^H x from K symbols of unit energy to N samples of mean power 1.

    A subclass writes :meth:`modulate` and :meth:`demodulate`; the rest follows from them. If its
    N is not K, it sets ``num_samples``.

    Args:
        num_subcarriers: K.
        alpha: Bandwidth compression in (0, 1]; 1 is orthogonal.
        cp_length: Samples of prefix.
    """

    alpha: float | Tensor
    #: Where each time slot has a prefix of its own. Those are then part of the N samples.
    prefixed_slots: Slots | None = None
    #: Whether each symbol is spread over all subcarriers, so that F^H F has no band.
    is_precoded = False
    _like: Tensor

    def __init__(self, num_subcarriers: int = 32, alpha: float = 1.0, cp_length: int = 8) -> None:
        super().__init__()
        self.num_subcarriers = checks.whole_number(
            "num_subcarriers", num_subcarriers, 1, checks.MAX_SUBCARRIERS
        )
        #: N: what a channel's taps and a received frame cover.
        self.num_samples = self.num_subcarriers
        self.cp_length = checks.whole_number("cp_length", cp_length, 0, checks.MAX_DELAY)
        self.alpha = checks.real_number("alpha", alpha)
        if not 0 < self.alpha <= 1:
            raise InputError(f"alpha={alpha} is outside (0, 1]; 1 is orthogonal, 0.85 the paper's")
        self.register_buffer("_like", torch.empty(0), persistent=False)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def size_in_words(self) -> str:
        """The frame's size, for a title."""
        size, count = self.kept_samples, self.num_subcarriers
        return f"N = {size}" if size == count else f"{count} symbols in N = {size}"

    @property
    def kept_samples(self) -> int:
        """Those of the N that a receiver keeps, which is all but the prefixes of time slots."""
        slots = self.prefixed_slots
        return slots.number * slots.body if slots else self.num_samples

    @property
    def frame_prefix(self) -> int:
        """The samples that are sent before the N."""
        return 0 if self.prefixed_slots else self.cp_length

    @property
    def crowding(self) -> float:
        """Symbols for each sample that is kept. Each has the inverse of that for its energy."""
        return self.num_subcarriers / self.kept_samples

    @property
    def spacing_in_bins(self) -> float:
        """The subcarrier spacing that a carrier offset counts in, as cycles a frame."""
        plain, slots = self.without_precoder(), self.prefixed_slots
        return slots.length / slots.body if slots and not plain.delay_doppler_grid() else 1.0

    def slot_waveform(self) -> "Waveform | None":
        """That of each time slot, if no symbol reaches beyond its own."""
        return None

    def without_precoder(self) -> "Waveform":
        """The waveform that puts the subcarriers on the air. Pilots are placed on that."""
        return self

    def with_data_on(self, subcarriers: Tensor) -> Self:
        """A link says which subcarriers carry its data, and sends with what this gives."""
        return self

    def chirp_rates(self) -> Chirps | None:
        """If the symbols sit on subcarriers, alpha bins apart. Pilots are placed by them."""
        return None

    def delay_doppler_grid(self) -> DelayDopplerGrid | None:
        """If the symbols sit on one. Pilots are placed by it."""
        return None

    def misfit_on(self, delays: Sequence[int], max_doppler: float, design_doppler: float) -> str:
        """Why it does not suit a channel, with the way out; empty if it does.

        A pilot may ask for room for a ``design_doppler`` other than the channel's.
        """
        return ""

    def energy_on(self, subcarriers: Tensor) -> float:
        """Of a frame with symbols of unit energy on these subcarriers alone."""
        return len(subcarriers) * (self.num_samples / self.num_subcarriers)

    def zero_padding(self) -> Tensor | None:
        """``[K]``: which symbols must stay 0, if any. The same samples are then 0."""
        return None

    @property
    def device(self) -> torch.device:
        return self._like.device

    def modulate(self, symbols: Tensor) -> Tensor:
        """s = A^H x, ``[..., K]`` to ``[..., N]``, without the frame's prefix."""
        raise NotImplementedError

    def demodulate(self, samples: Tensor) -> Tensor:
        """y = A r, ``[..., N]`` to ``[..., K]``. With time slots, r is :meth:`without_prefixes`."""
        raise NotImplementedError

    def without_prefixes(self, samples: Tensor) -> Tensor:
        """``[..., N]``, with zeros for the prefixes of time slots, which a receiver drops."""
        slots = self.prefixed_slots
        return samples * slots.is_body(samples.device) if slots else samples

    def correlate(self, symbols: Tensor) -> Tensor:
        """C x, where C is A A^H over the kept samples, scaled to a mean diagonal of 1."""
        correlated = self.demodulate(self.without_prefixes(self.modulate(symbols)))
        return correlated if self.crowding == 1 else self.crowding * correlated

    def forward(self, symbols: Tensor) -> Tensor:
        return self.modulate(symbols)

    def fast_form(self) -> FastForm | None:
        """Structure that lets the compiled detectors work by FFT; None makes them dense."""
        return None

    @property
    def free_bins(self) -> float:
        """From the last subcarrier round to the first."""
        return self.num_samples - self.value("alpha") * (self.num_subcarriers - 1)

    @property
    def is_stock(self) -> bool:
        """Whether our own code modulates and demodulates."""
        return may_stand_in(self, DEFINITION)

    def suits_kernels(self) -> bool:
        """A kernel works from tables of A. So A must be a fixed matrix, and all else follow."""
        if needs_derivatives(*self.parameters()) or not may_stand_in(self, DERIVED):
            return False
        return self.is_stock or not (self.probed()[0].requires_grad or self.flaw())

    def flaw(self) -> str:
        """How it departs from a linear map and its adjoint; empty if a probe shows nothing."""
        if self.is_stock:
            return ""
        (first, second, both), (symbols, *_) = self.probed(), _probe(self.num_subcarriers)
        if (both - 10j * first - second).norm() > PROBE_TOLERANCE * both.norm():
            return "modulate is not linear"
        if not may_stand_in(self, ("matrix", "subcarriers")):
            if not (callable(self.matrix) and callable(self.subcarriers)):
                raise InputError(f"{self.name}.matrix and .subcarriers are methods; rename yours")
            gap = symbols.to(first) @ self.matrix().conj().to(first) - first
            if gap.norm() > PROBE_TOLERANCE * first.norm():
                return "matrix is not that of modulate"
        samples = self.without_prefixes(second.detach())
        try:
            back = self.demodulate(samples[None])[0]
        except NotImplementedError:
            return "demodulate is not written"
        gap = torch.vdot(samples, first) - torch.vdot(back, symbols.to(back))
        wrong = gap.abs() * len(first) ** 0.5 > PROBE_TOLERANCE * first.norm() * samples.norm()
        return "demodulate is not the adjoint of modulate" if wrong else ""

    def probed(self, symbols: Tensor | None = None) -> Tensor:
        """:meth:`modulate` of some fixed frames, or of ``symbols``; in double if it takes that."""
        symbols = (_probe(self.num_subcarriers) if symbols is None else symbols).to(self.device)
        try:
            samples = self.modulate(symbols.clone())
        except RuntimeError:
            samples = self.modulate(symbols.to(torch.complex64))
        checks.last_dimension(f"what {self.name}.modulate returns", samples, self.num_samples)
        return samples

    def add_prefix(self, samples: Tensor) -> Tensor:
        """``[..., N]`` to ``[..., frame_prefix + N]``."""
        checks.last_dimension("samples", samples, self.num_samples)
        time = torch.arange(-self.frame_prefix, self.num_samples, device=samples.device)
        extended, phases = samples[..., time % self.num_samples], self.prefix_phases(time)
        if phases is None:
            return extended
        return extended * phases.to(torch.promote_types(samples.dtype, torch.complex64))

    def prefix_phases(self, time: Tensor) -> Tensor | None:
        """s[n] / s[n mod N] at the times n, which may lie outside the frame; None if cyclic."""
        return None

    @property
    def has_cyclic_prefix(self) -> bool:
        return self.prefix_phases(torch.zeros(1, dtype=torch.long, device=self.device)) is None

    def behind_prefix(self, channel: AnyChannel) -> AnyChannel:
        """The channel as it acts on frames that are sent with this waveform's prefix.

        With time slots, it gives zeros for their prefixes.
        """
        if self.prefixed_slots:
            return channel.within(self.prefixed_slots)  # type: ignore[attr-defined]
        return channel if self.has_cyclic_prefix else channel.with_prefix(self.prefix_phases)  # type: ignore[attr-defined]

    def remove_prefix(self, samples: Tensor) -> Tensor:
        """``[..., frame_prefix + N]`` to ``[..., N]``."""
        checks.last_dimension("samples", samples, self.frame_prefix + self.num_samples)
        return samples[..., self.frame_prefix :]

    def subcarriers(self, index: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """The time samples ``[..., N]`` of the subcarriers ``index`` ``[...]``."""
        position = torch.arange(self.num_subcarriers, device=index.device)
        return self.modulate((index[..., None] == position).to(dtype))

    def matrix(self, dtype: torch.dtype = torch.complex128) -> Tensor:
        """The demodulation matrix A, ``[K, N]``."""
        return self.subcarriers(self._all_rows()).conj().resolve_conj().to(dtype)

    def correlation_rows(self, index: Tensor) -> Tensor:
        """Rows ``[R]`` of C, as ``[R, K]`` in complex128."""
        form = self.fast_form()
        if form is not None:
            return form.correlation.rows(index)
        position = torch.arange(self.num_subcarriers, device=index.device)
        alone = (index[..., None] == position).to(torch.complex128)
        return self.correlate(alone).conj().resolve_conj()

    def correlation_matrix(self, dtype: torch.dtype = torch.complex128) -> Tensor:
        """C, ``[K, K]``: by the closed form where the waveform has one."""
        return self.correlation_rows(self._all_rows()).to(dtype)

    def value(self, name: str) -> float:
        """A setting such as ``alpha`` as it stands now, learnable or not."""
        current = self.current(name)
        return current.item() if isinstance(current, Tensor) else current

    def describe(self) -> dict[str, Any]:
        """The class and the present values of its settings, which rebuild this waveform."""
        described = super().describe()
        described.pop("learnable", None)
        for name in described.keys() - {"class"}:
            held = getattr(self, name, None)
            if isinstance(held, int | float) or (isinstance(held, Tensor) and held.ndim == 0):
                described[name] = self.value(name)
        return described

    def signature(self) -> tuple[Any, ...]:
        """Changes whenever A does, so that tables derived from A can be kept."""
        if not (is_ours(self) and self.is_stock):
            # Foreign code may keep anything anywhere, but one random frame tells two maps apart.
            sent = self.probed()[0].detach().resolve_conj().cpu()
            return type(self), self.num_subcarriers, self.kept_samples, sent.numpy().tobytes()
        held: Any = (*vars(self).values(), *self._parameters.values())
        numbers = (v.item() if getattr(v, "ndim", None) == 0 else v for v in held)
        return type(self), *(v for v in numbers if type(v) in (int, float, str))

    def _make_learnable(self, names: Sequence[str] | str | bool, known: Sequence[str]) -> None:
        if isinstance(names, bool):
            names = known if names else ()
        for name in dict.fromkeys([names] if isinstance(names, str) else names):
            start = getattr(self, checks.one_of("learnable", name, known))
            setattr(self, name, nn.Parameter(torch.tensor(start, dtype=torch.float64)))

    def current(self, name: str) -> Any:
        """As :meth:`value`, but a tensor with its gradient if the setting is learnable."""
        held = getattr(self, name)
        if not isinstance(held, Tensor):
            return held
        held = held.real.double()
        if name == "alpha":
            # The gradient passes the clamp, so that an alpha pushed past 1 can come back.
            return held.detach().clamp(MIN_LEARNED_ALPHA, 1) + (held - held.detach())
        return held

    def _symbols(self, symbols: Tensor) -> Tensor:
        return self._frame("symbols", symbols, self.num_subcarriers)

    def _samples(self, samples: Tensor) -> Tensor:
        return self._frame("samples", samples, self.num_samples)

    def _frame(self, name: str, tensor: Tensor, size: int | None = None) -> Tensor:
        checks.last_dimension(name, tensor, size or self.num_subcarriers)
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))

    def _all_rows(self) -> Tensor:
        if self.num_subcarriers > checks.MAX_DENSE_SUBCARRIERS:
            raise InputError(
                f"num_subcarriers={self.num_subcarriers} is above the limit of "
                f"{checks.MAX_DENSE_SUBCARRIERS} for a dense N x N matrix"
            )
        return torch.arange(self.num_subcarriers, device=self.device)


@lru_cache(maxsize=8)
def _probe(size: int) -> Tensor:
    """Two frames of noise, and a mix of them that is strong enough to meet any limiter."""
    # RandomState is frozen across NumPy releases.
    axes = np.random.RandomState(0).standard_normal((2, size, 2))
    first, second = axes @ [0.5**0.5, 0.5**0.5 * 1j]
    with torch.inference_mode(False):
        return torch.from_numpy(np.stack([first, second, 10j * first + second]))
