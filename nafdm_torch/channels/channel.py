"""One realisation of a time-varying channel per frame."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.pulses import Pulse
from nafdm_torch.errors import InputError
from nafdm_torch.stock import may_stand_in
from nafdm_torch.waveforms.fourier import phasor
from nafdm_torch.waveforms.slots import Slots


class Channel:
    """Time-varying taps: r[n] = sum_l taps[l, n] s[n - delays[l]].

    Time n = 0 is the first sample after the prefix. A pulse gives some negative delays; for them
    the frame goes on past its end, as the prefix does before its start.

    Args:
        taps: Complex gains, ``[..., L, N]``.
        delays: The delay of each tap in samples, ``[L]``; 0 to L - 1 if not given.

    Attributes:
        prefix_phases: ``[L, N]``: s[n - delay] / s[(n - delay) mod N], unless the prefix is cyclic.
            It is 0 where the receiver drops the sample.
        origin: ``[...]``: which part of a file each frame's realisation is from, if it is stored.
    """

    #: Those of one frame's taps.
    axes: tuple[str, ...] = ("L", "N")
    prefix_phases: Tensor | None = None
    origin: Tensor | None = None

    def __init__(self, taps: Tensor, delays: Sequence[int] | Tensor | None = None) -> None:
        if taps.ndim < len(self.axes) or 0 in taps.shape[-len(self.axes) :]:
            wanted = ", ".join(self.axes)
            raise InputError(f"taps has shape {list(taps.shape)}, but must be [..., {wanted}]")
        self.taps = taps.to(torch.promote_types(taps.dtype, torch.complex64))
        self.delays = _tap_delays(delays, taps.shape[-2])

    @classmethod
    def from_paths(
        cls,
        gains: Tensor,
        delays: Tensor | Sequence[float],
        dopplers: Tensor,
        num_samples: int,
        pulse: str | Pulse | None = None,
    ) -> "Channel":
        """H_T = sum_i h_i diag(exp(-j 2 pi nu_i n / N)) Pi^{l_i}.

        Args:
            gains: h_i, ``[..., P]``. Their precision becomes the channel's.
            delays: l_i in samples, ``[..., P]`` or ``[P]``. Without a pulse they must be whole.
            dopplers: nu_i in units of 1 / N cycles a sample, ``[..., P]``.
            num_samples: N.
            pulse: ``"sinc"``, ``"raised_cosine"`` or a :class:`Pulse`, through which each path
                reaches the taps around its delay.
        """
        size = checks.whole_number("num_samples", num_samples, 1, checks.MAX_SUBCARRIERS)
        gains = torch.as_tensor(gains)
        gains = gains.to(torch.promote_types(gains.dtype, torch.complex64))
        dopplers = torch.as_tensor(dopplers, dtype=torch.float64, device=gains.device)
        pulse = Pulse(pulse) if isinstance(pulse, str) else pulse
        delays = (_whole_delays(delays) if pulse is None else _real_delays(delays)).to(gains.device)
        shapes = [list(tensor.shape) for tensor in (gains, delays, dopplers)]
        if not all(shapes) or len({shape[-1] for shape in shapes}) > 1:
            raise InputError(f"gains, delays and dopplers must each be [..., P], but are {shapes}")
        shape = broadcast("gains, delays and dopplers", gains.shape, delays.shape, dopplers.shape)
        checks.whole_number("number of paths", shape[-1], 1, checks.MAX_PATHS)

        paths = turning_gains(gains, dopplers, size).expand(*shape, size)
        if pulse is not None:
            lags = pulse.lags(delays.max().item() if delays.numel() else 0)
            return cls(pulse.weights(delays, lags).to(paths.dtype) @ paths, lags)
        distinct, rows = delays.unique(return_inverse=True)
        if delays.ndim == 1 and len(distinct) == len(delays):
            return cls(paths, delays)
        return cls(sum_onto_taps(paths, rows, len(distinct)), distinct)

    @classmethod
    def cat(cls, channels: Sequence["Channel"]) -> "Channel":
        """One batch after another, on all the delays that any of them has."""
        delays = sorted({delay for channel in channels for delay in channel.delays})
        parts = []
        for channel in channels:
            rows = torch.tensor([delays.index(delay) for delay in channel.delays])
            parts.append(sum_onto_taps(channel.taps, rows, len(delays)))
        return channels[0]._with_delays(torch.cat(parts), delays)

    def __repr__(self) -> str:
        sizes = f"batch_shape={list(self.batch_shape)}, num_samples={self.num_samples}"
        if len(self.axes) > 2:
            sizes += f", num_antennas={self.num_antennas}, num_streams={self.num_streams}"
        kind = f"dtype={self.taps.dtype}, device='{self.taps.device}'"
        return f"{type(self).__name__}({sizes}, delays={list(self.delays)}, {kind})"

    @property
    def num_samples(self) -> int:
        return self.taps.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return self.taps.shape[: -len(self.axes)]

    @property
    def num_antennas(self) -> int:
        """At the receiver."""
        return 1

    @property
    def num_streams(self) -> int:
        return 1

    @property
    def sent_shape(self) -> tuple[int, ...]:
        """Of one frame."""
        return (self.num_samples,)

    @property
    def received_shape(self) -> tuple[int, ...]:
        """Of one frame."""
        return (self.num_samples,)

    def suits_kernels(self) -> bool:
        """They read the taps, and apply those themselves."""
        return may_stand_in(self, ("apply", "adjoint", "matrix"))

    def with_taps(self, taps: Tensor) -> "Channel":
        """The same delays with other gains ``[..., L, N]``."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), taps=taps)
        return other

    def _with_delays(self, taps: Tensor, delays: Sequence[int]) -> "Channel":
        other = self.with_taps(taps)
        other.delays, other.prefix_phases, other.origin = tuple(delays), None, None
        return other

    def with_prefix(self, phases_at: Callable[[Tensor], Tensor]) -> "Channel":
        """For frames that go on as s[n] = phases_at(n) s[n mod N]."""
        time = torch.arange(self.num_samples, device=self.taps.device)
        other = self.with_taps(self.taps)
        other.prefix_phases = phases_at(time - time.new_tensor(self.delays)[:, None])
        return other

    def within(self, slots: Slots) -> "Channel":
        """For a receiver that drops the prefix of each time slot."""
        slots.check_delays(self.delays)
        other = self.with_taps(self.taps)
        other.prefix_phases = slots.is_body(self.taps.device).expand(len(self.delays), -1)
        return other

    def cyclic_taps(self) -> Tensor:
        """The taps that do to a cyclic frame what ``taps`` do to the frame with its prefix."""
        if self.prefix_phases is None:
            return self.taps
        return self.taps * self.prefix_phases.to(self.taps)

    def to(self, *args: Any, **kwargs: Any) -> "Channel":
        return self.with_taps(self.taps.to(*args, **kwargs))

    def __getitem__(self, index: Any) -> "Channel":
        """Index the batch dimensions."""
        index = index if isinstance(index, tuple) else (index,)
        other = self.with_taps(self.taps[(*index, *[slice(None)] * len(self.axes))])
        if (origin := self.origin) is not None:
            count = len(self.batch_shape)
            whole = (*index, *[slice(None)] * (origin.ndim - count))
            fits = origin.shape in (self.batch_shape, self.taps.shape[:-2])
            other.origin = origin.to(self.taps.device)[whole] if fits else None
        return other

    def power(self) -> Tensor:
        """Mean power gain of each frame at one receive antenna, ``[...]``."""
        parts = torch.view_as_real(self.taps.resolve_conj()).flatten(-1 - len(self.axes))
        return torch.linalg.vector_norm(parts, dim=-1) ** 2 / (self.num_samples * self.num_antennas)

    def stream_powers(self) -> Tensor:
        """Mean power gain of each stream at all receive antennas together, ``[..., T]``."""
        return self.power()[..., None]

    def squared_distance(self, other: "Channel") -> Tensor:
        """The power ``[...]`` of the difference from ``other``, whose delays may be different."""
        taps = torch.cat([self.taps, -other.taps.to(self.taps)], -2)
        delays, rows = torch.tensor([*self.delays, *other.delays]).unique(return_inverse=True)
        return self._with_delays(sum_onto_taps(taps, rows, len(delays)), delays.tolist()).power()

    def apply(self, samples: Tensor) -> Tensor:
        """H_T s for ``[..., N]``, without noise: what is left once the prefix is removed."""
        checks.last_dimension("samples", samples, self.num_samples)
        taps = zip(self.cyclic_taps().unbind(-2), self.delays, strict=True)
        return _total([tap * samples.roll(delay, -1) for tap, delay in taps])

    def adjoint(self, samples: Tensor) -> Tensor:
        """H_T^H r for ``[..., N]``."""
        checks.last_dimension("samples", samples, self.num_samples)
        taps = zip(self.cyclic_taps().unbind(-2), self.delays, strict=True)
        return _total([(tap.conj() * samples).roll(-delay, -1) for tap, delay in taps])

    def convolve(self, samples: Tensor) -> Tensor:
        """Linear convolution of a frame with its prefix ``[..., prefix + N]``, from n = 0 on."""
        size, prefix = self.num_samples, samples.shape[-1] - self.num_samples
        if min(self.delays) < 0:
            raise InputError(
                "a pulse reaches past the frame's end, which is not given; use apply()"
            )
        if prefix < max(self.delays):
            raise InputError(
                f"a prefix of {prefix} samples is shorter than the channel's longest delay "
                f"({max(self.delays)} samples)"
            )
        taps = zip(self.taps.unbind(-2), self.delays, strict=True)
        return _total([tap * samples.narrow(-1, prefix - delay, size) for tap, delay in taps])

    def matrix(self) -> Tensor:
        """H_T, ``[..., N, N]``."""
        size = self.num_samples
        needed = math.prod(self.batch_shape) * size**2 * self.taps.element_size()
        checks.fits_in_memory("H_T as a dense matrix", needed, "use apply(), or fewer frames")
        time = torch.arange(size, device=self.taps.device)
        columns = (time[:, None] - time.new_tensor(self.delays)) % size
        entries = self.cyclic_taps().mT
        empty = entries.new_zeros(*self.batch_shape, size, size)
        return empty.scatter_add(-1, columns.expand_as(entries), entries)


def turning_gains(gains: Tensor, dopplers: Tensor, size: int) -> Tensor:
    """h exp(-j 2 pi nu n / N) as ``[..., P, N]``, from ``[..., P]`` and float64 Dopplers."""
    # exp(w (a K + b)) = exp(w a K) exp(w b) takes 2 sqrt(N) sines in place of N.
    stride = 1 << (size.bit_length() // 2)
    rate = dopplers[..., None] / -size
    coarse = phasor(rate * torch.arange(0, size, stride, device=gains.device)).to(gains.dtype)
    fine = phasor(rate * torch.arange(stride, device=gains.device)).to(gains.dtype)
    return ((gains[..., None] * coarse)[..., None] * fine[..., None, :]).flatten(-2)[..., :size]


def sum_onto_taps(paths: Tensor, rows: Tensor, count: int) -> Tensor:
    """``[..., P, N]`` to ``[..., count, N]``: each path is added to its row ``[..., P]``."""
    taps = paths.new_zeros(*paths.shape[:-2], count, paths.shape[-1])
    if rows.ndim == 1:
        # Rows that all frames share can be added whole, which is four times as fast.
        return taps.index_add(-2, rows.to(paths.device), paths)
    return taps.scatter_add(-2, rows[..., None].expand_as(paths), paths)


def broadcast(what: str, *shapes: Sequence[int]) -> torch.Size:
    """The common batch shape, or an error that says whose shapes clash."""
    if all(shape == shapes[0] for shape in shapes):
        return torch.Size(shapes[0])
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        listed = ", ".join(str(list(shape)) for shape in shapes)
        raise InputError(f"{what} have shapes that do not broadcast: {listed}") from None


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], start=terms[0])


def _tap_delays(delays: Sequence[int] | Tensor | None, count: int) -> tuple[int, ...]:
    given = range(count) if delays is None else delays
    # Plain ones make no tensor, which torch 2.9 could not read inside ``torch.func``.
    plain = isinstance(given, tuple | range) and len(given) == count
    if plain and all(type(delay) is int and abs(delay) <= checks.MAX_DELAY for delay in given):
        return tuple(map(int, given))
    whole = _whole_delays(given, -checks.MAX_DELAY)
    if whole.shape != (count,):
        raise InputError(f"delays has shape {list(whole.shape)}, but there are {count} taps")
    return tuple(whole.tolist())


def _real_delays(delays: Sequence[float] | Tensor, low: int = 0) -> Tensor:
    given = torch.as_tensor(delays, dtype=torch.float64)
    if (bad := ~((given >= low - 1e-4) & (given <= checks.MAX_DELAY))).any():
        raise InputError(
            f"delays must be from {low} to {checks.MAX_DELAY} samples, but one is {given[bad][0]:g}"
        )
    if given.numel() and 1e-12 < given.abs().max() < 1e-3:
        raise InputError("delays look like seconds; give them in samples")
    return given


def _whole_delays(delays: Sequence[float] | Tensor, low: int = 0) -> Tensor:
    given = _real_delays(delays, low).detach()
    if (bad := (given - given.round()).abs() > 1e-4).any():
        raise InputError(
            f"delays must be whole numbers of samples, but one is {given[bad][0]:g}; for delays "
            "between samples, set channel.pulse=sinc or raised_cosine"
        )
    return given.round().long()
