"""Gray-labelled QAM, whose square grid is demapped one axis at a time."""

import math
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from nafdm_torch import checks
from nafdm_torch.constellation.base import Constellation, binary
from nafdm_torch.errors import InputError
from nafdm_torch.stock import may_stand_in
from nafdm_torch.transforms import as_written

#: Those that are square, and BPSK.
ORDERS = (2, 4, 16, 64, 256, 1024)
CROSS_ORDERS = (32, 128, 512)
LABELS = ("default", "matlab", "ts38211")

Method = TypeVar("Method", bound=Callable[..., Any])


def _by_axis(method: Method) -> Method:
    """A shortcut for the square grid. Other points get the sums of ``Constellation``."""
    name = method.__name__

    @wraps(method)
    def call(self: "QAM", *arguments: Any, **options: Any) -> Any:
        if self.is_square:
            return method(self, *arguments, **options)
        if self.order in ORDERS and may_stand_in(self, ["map"], name):
            # Its author has seen to the new points, and calls super() for plain QAM.
            return method(_plain(self.order, self.labels), *arguments, **options)
        return getattr(Constellation, name)(self, *arguments, **options)

    return cast(Method, call)


class QAM(Constellation):
    """BPSK, square QAM or cross QAM of unit mean energy, with Gray labels.

    On a square, each bit selects on one axis alone, so every sum over the M points splits exactly
    into two sums over sqrt(M) levels. Other labels only reorder and invert the bits of the default
    ones. A cross, of 32, 128 or 512 points, is a Gray-labelled rectangle whose outer columns are
    folded over its top and bottom. No labels of a cross are Gray everywhere.

    A subclass may write :meth:`map` to move the points, or to learn them. All else then follows
    from those points, in sums over all M.

    Args:
        order: M.
        labels: ``"default"`` is the QAM of 3GPP TS 38.211, whose even bits select the real level,
            with BPSK at +1 and -1. ``"ts38211"`` also has that standard's BPSK, which lies on the
            diagonal. ``"matlab"`` is ``qammod`` with Gray coding, most significant bit first.

    >>> QAM(4).map(torch.tensor([0, 0, 1, 0])) * 2**0.5
    tensor([ 1.0000+1.0000j, -1.0000+1.0000j])
    """

    later_options: ClassVar = {"labels": "default"}

    def __init__(self, order: int = 4, labels: str = "default") -> None:
        order, labels = checks.whole_number("order", order), checks.one_of("labels", labels, LABELS)
        if order not in ORDERS + CROSS_ORDERS:
            known = ", ".join(map(str, sorted(ORDERS[1:] + CROSS_ORDERS)))
            raise InputError(f"order={order} is unknown; choose from 2 (BPSK), {known}")
        if order in CROSS_ORDERS and labels != "default":
            raise InputError(f"labels={labels} is for square QAM; give a cross as a file of points")
        super().__init__(_grid(order))
        self.num_axes = 1 if order == 2 else 2
        self.labels = "default" if labels == "ts38211" and order > 2 else labels
        self.options.update(order=order, labels=self.labels)
        if order in CROSS_ORDERS:
            return
        self.bits_per_axis = self.bits_per_symbol // self.num_axes
        self.num_levels = 2**self.bits_per_axis
        self.half_spacing = math.sqrt(3 / (self.num_axes * (self.num_levels**2 - 1)))
        self.max_level = (self.num_levels - 1) * self.half_spacing
        self._labels = binary(self.bits_per_axis)
        self._levels = self._amplitude(1.0 - 2.0 * self._labels.double()[..., None])[:, 0]
        self.turn = (1 + 1j) / math.sqrt(2) if self.labels == "ts38211" else 1
        # MATLAB gives all the real bits first. It counts from the upper left corner, where the
        # default counts from the upper right of the centre.
        position = torch.arange(self.bits_per_symbol)
        self._matlab_place = (
            position % self.num_axes * self.bits_per_axis + position // self.num_axes
        )
        self._matlab_inverts = position != 1

    @property
    def name(self) -> str:
        if not (self.is_square or may_stand_in(self, ["map"])):
            return super().name
        return "BPSK" if self.order == 2 else f"{self.order}QAM"

    @property
    def is_square(self) -> bool:
        if self.order in CROSS_ORDERS or may_stand_in(self, ["map"]):
            return self.order in ORDERS
        if any(True for _ in self.parameters()):
            return False
        points = self.points
        plain = _plain(self.order, self.labels).points.to(points)
        return not points.requires_grad and torch.allclose(points, plain, 0, 1e-6)

    def flaw(self) -> str:
        if self.is_stock:
            return ""
        if flaw := super().flaw():
            return flaw
        points = self.points
        on_axes = self.to_axes(points)[..., None]
        if self.is_square and (on_axes - self.levels(points)).abs().amin(-1).max() > 1e-4:
            return "map does not send its levels"
        off_axis = self.order == 2 and ((points[0] - points[1]) / self.turn).imag.abs() > 1e-4
        return "its two points do not differ along the real axis" if off_axis else ""

    def levels(self, like: Tensor | None = None) -> Tensor:
        """Amplitudes on one axis ``[Q]`` in label order, in float64 or as ``like``."""
        if self.order in CROSS_ORDERS:
            return super().levels()
        return self._levels if like is None else self._levels.to(like.device, like.real.dtype)

    @property
    def level_labels(self) -> Tensor:
        """The bits of each level under the default labels, ``[Q, bits_per_axis]``."""
        return self._labels

    @_by_axis
    def choices(self, like: Tensor) -> Tensor:
        return self.levels(like)[:, None].expand(self.num_axes, -1, -1)

    @property
    def choice_labels(self) -> Tensor:
        return self.level_labels if self.is_square else super().choice_labels

    def map(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        if self.order in CROSS_ORDERS:
            return super().map(bits, dtype)
        dtype = self._symbol_dtype(bits, dtype)
        signs = self._per_axis(1 - 2 * bits.to(dtype.to_real()))
        return self.from_axes(self._amplitude(signs))

    def to_default_labels(self, signed: Tensor) -> Tensor:
        if self.labels != "matlab":
            return signed
        by_symbol = signed.unflatten(-1, (-1, self.bits_per_symbol))
        moved = by_symbol[..., self._matlab_place.to(signed.device)]
        return torch.where(self._matlab_inverts.to(signed.device), -moved, moved).flatten(-2)

    def from_default_labels(self, signed: Tensor) -> Tensor:
        if self.labels != "matlab":
            return signed
        by_symbol = signed.unflatten(-1, (-1, self.bits_per_symbol))
        inverted = torch.where(self._matlab_inverts.to(signed.device), -by_symbol, by_symbol)
        return inverted[..., self._matlab_place.argsort().to(signed.device)].flatten(-2)

    @_by_axis
    def clip(self, symbols: Tensor) -> Tensor:
        return self.from_axes(self.to_axes(symbols).clamp(-self.max_level, self.max_level))

    @_by_axis
    def demap(self, symbols: Tensor, variance: Tensor | float, max_log: bool = False) -> Tensor:
        return Constellation.demap(self, symbols, variance, max_log)

    @_by_axis
    def level_scores(self, pull: Tensor, weight: Tensor) -> Tensor:
        levels = self.levels(pull)
        scores = 2 * pull[..., None] * levels
        return scores if self.num_levels == 2 else scores - weight[..., None] * levels**2

    @as_written
    @_by_axis
    def prior_scores(self, prior: Tensor) -> Tensor:
        return self._per_axis(prior).mT @ (self._labels.T.to(prior) - 0.5)

    @_by_axis
    def bit_logits(self, scores: Tensor, max_log: bool = False) -> Tensor:
        if self.num_levels == 2:
            return self.from_default_labels((scores[..., 1] - scores[..., 0]).flatten(-2))
        by_bit = self._labels.T.argsort(dim=-1, stable=True).unflatten(-1, (2, -1))
        halves = scores[..., by_bit.to(scores.device)]
        total = halves.amax(-1) if max_log else halves.logsumexp(-1)
        return self.from_default_labels((total[..., 1] - total[..., 0]).mT.flatten(-3))

    @_by_axis
    def decide(self, logits: Tensor) -> Tensor:
        signs = self._per_axis((logits > 0).to(logits.dtype).mul_(-2).add_(1))
        return self.from_axes(self._amplitude(signs))

    @_by_axis
    def soft_symbols(self, logits: Tensor) -> Tensor:
        return self.from_axes(self._amplitude(torch.tanh(-0.5 * self._per_axis(logits))))

    @_by_axis
    def log_variance(self, logits: Tensor) -> Tensor:
        """Sums p_i p_j (a_i - a_j)^2 over pairs of levels, so it neither underflows nor cancels."""
        by_axis = self._per_axis(logits).mT
        # The first bit only mirrors the axis. Dropping its sign makes mirrored symbols tie exactly.
        by_axis = torch.cat([by_axis[..., :1].abs(), by_axis[..., 1:]], dim=-1)
        signs = (2 * self._labels - 1).to(logits)
        log_prob = logsigmoid(by_axis[..., None, :] * signs).sum(-1)
        levels = self.levels(logits)
        first, second = torch.triu_indices(len(levels), len(levels), 1, device=logits.device)
        log_gap = 2 * (levels[first] - levels[second]).abs().log()
        return (log_prob[..., first] + log_prob[..., second] + log_gap).logsumexp(-1).logsumexp(-1)

    @as_written
    @_by_axis
    def moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        if self.num_levels == 2:
            mean = torch.tanh(0.5 * (scores[..., 0] - scores[..., 1]))
            return self.half_spacing * mean, self.half_spacing**2 * (1 - mean**2)
        levels, probability = self.levels(scores), scores.softmax(-1)
        mean = probability @ levels
        return mean, (probability * (levels - mean[..., None]) ** 2).sum(-1)

    def _per_axis(self, signed: Tensor) -> Tensor:
        return self.to_default_labels(signed).unflatten(-1, (-1, self.bits_per_axis, self.num_axes))

    def _amplitude(self, signs: Tensor) -> Tensor:
        return _nested(signs) * self.half_spacing


@cache
def _plain(order: int, labels: str) -> QAM:
    return QAM(order, labels)


def _nested(signs: Tensor) -> Tensor:
    """The standard's rule s0 (4 - s1 (2 - s2)), on ``[..., bits of an axis, axes]``."""
    amplitude = signs[..., -1, :]
    for depth in range(1, signs.shape[-2]):
        amplitude = signs[..., -1 - depth, :] * (2**depth - amplitude)
    return amplitude


def _grid(order: int) -> Tensor:
    """The points under the default labels, at odd coordinates."""
    signs = 1.0 - 2 * binary(order.bit_length() - 1).double()[..., None]
    if order == 2:
        return signs.flatten()
    real, imag = _nested(signs[:, ::2])[:, 0], _nested(signs[:, 1::2])[:, 0]
    # Of a rectangle, the outer quarter of each side's columns goes above and below.
    step = (imag.max() + 1) / 2
    outside, low = (real.abs() > 3 * step) & (order in CROSS_ORDERS), imag.abs() < step
    across = torch.where(low, 4 * step - real.abs(), real.abs() - 2 * step) * real.sign()
    up = torch.where(low, imag.abs() + 2 * step, 4 * step - imag.abs()) * imag.sign()
    return torch.complex(torch.where(outside, across, real), torch.where(outside, up, imag))
