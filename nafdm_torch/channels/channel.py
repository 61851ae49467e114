"""One realisation of a time-varying channel per frame."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms.fourier import phasor


class Channel:
    """Time-varying taps: r[n] = sum_l taps[l, n] s[n - delays[l]].

    Time n = 0 is the first sample after the cyclic prefix.

    Args:
        taps: Complex gains, ``[..., L, N]``.
        delays: The delay of each tap in samples, ``[L]``; 0 to L - 1 if not given.
    """

    def __init__(self, taps: Tensor, delays: Sequence[int] | Tensor | None = None) -> None:
        if taps.ndim < 2 or 0 in taps.shape[-2:]:
            raise InputError(f"taps has shape {list(taps.shape)}, but must be [..., L, N]")
        self.taps = taps.to(torch.promote_types(taps.dtype, torch.complex64))
        count = taps.shape[-2]
        whole = torch.arange(count) if delays is None else _whole_delays(delays)
        if whole.shape != (count,):
            raise InputError(f"delays has shape {list(whole.shape)}, but there are {count} taps")
        self.delays: tuple[int, ...] = tuple(whole.tolist())

    @classmethod
    def from_paths(
        cls, gains: Tensor, delays: Tensor | Sequence[int], dopplers: Tensor, num_samples: int
    ) -> "Channel":
        """H_T = sum_i h_i diag(exp(-j 2 pi nu_i n / N)) Pi^{l_i}.

        Args:
            gains: h_i, ``[..., P]``. Their precision becomes the channel's.
            delays: l_i in whole samples, ``[..., P]`` or ``[P]``.
            dopplers: nu_i in units of 1 / N cycles a sample, ``[..., P]``.
            num_samples: N.
        """
        size = checks.whole_number("num_samples", num_samples, 1, checks.MAX_SUBCARRIERS)
        gains = torch.as_tensor(gains)
        gains = gains.to(torch.promote_types(gains.dtype, torch.complex64))
        dopplers = torch.as_tensor(dopplers, dtype=torch.float64, device=gains.device)
        delays = _whole_delays(delays).to(gains.device)
        shapes = [list(tensor.shape) for tensor in (gains, delays, dopplers)]
        if not all(shapes) or len({shape[-1] for shape in shapes}) > 1:
            raise InputError(f"gains, delays and dopplers must each be [..., P], but are {shapes}")
        shape = broadcast("gains, delays and dopplers", gains.shape, delays.shape, dopplers.shape)
        checks.whole_number("number of paths", shape[-1], 1, checks.MAX_PATHS)

        # exp(w (a K + b)) = exp(w a K) exp(w b) takes 2 sqrt(N) sines in place of N.
        stride = 1 << (size.bit_length() // 2)
        rate = dopplers[..., None] / -size
        coarse = phasor(rate * torch.arange(0, size, stride, device=gains.device)).to(gains.dtype)
        fine = phasor(rate * torch.arange(stride, device=gains.device)).to(gains.dtype)
        paths = ((gains[..., None] * coarse)[..., None] * fine[..., None, :]).flatten(-2)
        paths = paths[..., :size].expand(*shape, size)

        distinct, slot = delays.unique(return_inverse=True)
        if delays.ndim == 1 and len(distinct) == len(delays):
            return cls(paths, delays)
        taps = paths.new_zeros(*shape[:-1], len(distinct), size)
        return cls(taps.scatter_add(-2, slot[..., None].expand_as(paths), paths), distinct)

    @classmethod
    def cat(cls, channels: Sequence["Channel"]) -> "Channel":
        """One batch after another, on all the delays that any of them has."""
        delays = sorted({delay for channel in channels for delay in channel.delays})
        parts = []
        for channel in channels:
            slots = torch.tensor([delays.index(delay) for delay in channel.delays])
            empty = channel.taps.new_zeros(*channel.batch_shape, len(delays), channel.num_samples)
            parts.append(empty.index_add(-2, slots.to(empty.device), channel.taps))
        return cls(torch.cat(parts), delays)

    @property
    def num_samples(self) -> int:
        return self.taps.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return self.taps.shape[:-2]

    def with_taps(self, taps: Tensor) -> "Channel":
        """The same delays with other gains ``[..., L, N]``."""
        other = object.__new__(Channel)
        other.taps, other.delays = taps, self.delays
        return other

    def to(self, *args: Any, **kwargs: Any) -> "Channel":
        return self.with_taps(self.taps.to(*args, **kwargs))

    def __getitem__(self, index: Any) -> "Channel":
        """Index the batch dimensions."""
        index = index if isinstance(index, tuple) else (index,)
        return self.with_taps(self.taps[(*index, slice(None), slice(None))])

    def power(self) -> Tensor:
        """Mean power gain of each frame, ``[...]``."""
        parts = torch.view_as_real(self.taps.resolve_conj()).flatten(-3)
        return torch.linalg.vector_norm(parts, dim=-1) ** 2 / self.num_samples

    def apply(self, samples: Tensor) -> Tensor:
        """H_T s for ``[..., N]``, without noise: what is left once the prefix is removed."""
        checks.last_dimension("samples", samples, self.num_samples)
        taps = zip(self.taps.unbind(-2), self.delays, strict=True)
        return _total([tap * samples.roll(delay, -1) for tap, delay in taps])

    def adjoint(self, samples: Tensor) -> Tensor:
        """H_T^H r for ``[..., N]``."""
        checks.last_dimension("samples", samples, self.num_samples)
        taps = zip(self.taps.unbind(-2), self.delays, strict=True)
        return _total([(tap.conj() * samples).roll(-delay, -1) for tap, delay in taps])

    def convolve(self, samples: Tensor) -> Tensor:
        """Linear convolution of a frame with its prefix ``[..., prefix + N]``, from n = 0 on."""
        size, prefix = self.num_samples, samples.shape[-1] - self.num_samples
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
        entries = self.taps.mT
        empty = entries.new_zeros(*self.batch_shape, size, size)
        return empty.scatter_add(-1, columns.expand_as(entries), entries)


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


def _whole_delays(delays: Sequence[int] | Tensor) -> Tensor:
    given = torch.as_tensor(delays).detach().double()
    whole = given.round()
    bad = ~((given - whole).abs() <= 1e-4) | (whole < 0) | (whole > checks.MAX_DELAY)
    if bad.any():
        raise InputError(
            f"delays must be whole numbers of samples from 0 to {checks.MAX_DELAY}, "
            f"but one is {given[bad][0]:g}"
        )
    if ((whole == 0) & (given != 0) & (given.abs() > 1e-12)).any():
        raise InputError("delays look like seconds; give them in whole samples")
    return whole.long()
