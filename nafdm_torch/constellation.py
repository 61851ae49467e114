"""Gray-labelled QAM: mapping, and soft demapping one axis at a time."""

import math
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from nafdm_torch import any_points, checks
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError
from nafdm_torch.stock import may_stand_in
from nafdm_torch.transforms import as_written

ORDERS = (2, 4, 16, 64, 256)
LABELS = ("default", "matlab", "ts38211")
#: What a kernel does for itself, by its own copy of the levels.
COMPILED = (
    "map", "demap", "levels", "level_scores", "prior_scores", "bit_logits", "moments", "decide",
    "soft_symbols", "log_variance", "clip", "to_axes", "from_axes", "points",
    "to_default_labels", "from_default_labels", "default_bits",
)  # fmt: skip

Method = TypeVar("Method", bound=Callable[..., Any])


def _by_axis(method: Method) -> Method:
    """A shortcut for the square grid. Other points get the function of its name in any_points."""
    name = method.__name__

    @wraps(method)
    def call(self: "QAM", *arguments: Any, **options: Any) -> Any:
        if self.is_square:
            return method(self, *arguments, **options)
        if may_stand_in(self, ["map"], name):
            # Its author has seen to the new points, and calls super() for plain QAM.
            return method(_plain(self.order, self.labels), *arguments, **options)
        return getattr(any_points, name, method)(self, *arguments, **options)

    return cast(Method, call)


class QAM(Described):
    """BPSK or square QAM of unit mean energy, with Gray labels.

    Each bit selects on one axis alone, so every sum over the M points splits exactly into two sums
    over sqrt(M) levels. Other labels only reorder and invert the bits of the default ones.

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

    _like: Tensor
    later_options: ClassVar = {"labels": "default"}

    def __init__(self, order: int = 4, labels: str = "default") -> None:
        super().__init__()
        order = checks.whole_number("order", order)
        if order not in ORDERS:
            raise InputError(f"order={order} is unknown; choose from 2 (BPSK), 4, 16, 64, 256")
        self.order = order
        self.bits_per_symbol = self.order.bit_length() - 1
        self.num_axes = 1 if order == 2 else 2
        self.bits_per_axis = self.bits_per_symbol // self.num_axes
        self.num_levels = 2**self.bits_per_axis
        self.half_spacing = math.sqrt(3 / (self.num_axes * (self.num_levels**2 - 1)))
        self.max_level = (self.num_levels - 1) * self.half_spacing
        self._labels = _binary(self.bits_per_axis)
        self._levels = self._amplitude(1.0 - 2.0 * self._labels.double()[..., None])[:, 0]
        labels = checks.one_of("labels", labels, LABELS)
        self.labels = "default" if labels == "ts38211" and order > 2 else labels
        self.options.update(order=order, labels=self.labels)
        #: The phase factor of the real axis.
        self.turn: complex = (1 + 1j) / math.sqrt(2) if self.labels == "ts38211" else 1
        # MATLAB gives all the real bits first. It counts from the upper left corner, where the
        # default counts from the upper right of the centre.
        position = torch.arange(self.bits_per_symbol)
        self._matlab_place = (
            position % self.num_axes * self.bits_per_axis + position // self.num_axes
        )
        self._matlab_inverts = position != 1
        # Only this follows .to(), so that a cast to single and back costs no accuracy.
        self.register_buffer("_like", torch.empty(0), persistent=False)

    @property
    def name(self) -> str:
        if not self.is_square:
            return f"{self.order}-point {type(self).__name__}"
        return "BPSK" if self.order == 2 else f"{self.order}QAM"

    @property
    def is_square(self) -> bool:
        """Whether its points are the fixed ones of plain QAM."""
        if may_stand_in(self, ["map"]):
            return True
        if any(True for _ in self.parameters()):
            return False
        points = self.points
        plain = _plain(self.order, self.labels).points.to(points)
        return not points.requires_grad and torch.allclose(points, plain, 0, 1e-6)

    def suits_kernels(self) -> bool:
        return may_stand_in(self, COMPILED)

    def flaw(self) -> str:
        """How it departs from an alphabet that our detectors can take; empty if it does not."""
        if self.suits_kernels():
            return ""
        points, order = self.points, torch.arange(3 * self.order, device=self._like.device)
        order = (order // 3 + order**2) % self.order
        sent = self.map(self.point_labels.to(order.device)[order].flatten(), points.dtype)
        if sent.shape != order.shape or not torch.allclose(sent, points[order], 0, 1e-4):
            return "map does not give each symbol by its own bits alone, as one of its points"
        on_axes = self.to_axes(points)[..., None]
        if self.is_square and (on_axes - self.levels(points)).abs().amin(-1).max() > 1e-4:
            return "map does not send its levels"
        off_axis = self.order == 2 and ((points[0] - points[1]) / self.turn).imag.abs() > 1e-4
        return "its two points do not differ along the real axis" if off_axis else ""

    @property
    def snr_offset_db(self) -> float:
        """How much more SNR than 4QAM it takes for the same point spacing over the noise."""
        return round(-10 * math.log10(2 * self.half_spacing**2), 1) + 0.0

    @property
    def points(self) -> Tensor:
        """The alphabet ``[M]``; point m carries the bits of m, most significant first."""
        return self.map(self.point_labels.flatten().to(self._like.device))

    @property
    def point_labels(self) -> Tensor:
        """The bits of each point, ``[M, bits_per_symbol]``."""
        return _binary(self.bits_per_symbol)

    def levels(self, like: Tensor | None = None) -> Tensor:
        """Amplitudes on one axis ``[Q]`` in label order, in float64 or as ``like``."""
        return self._levels if like is None else self._levels.to(like.device, like.real.dtype)

    @property
    def level_labels(self) -> Tensor:
        """The bits of each level under the default labels, ``[Q, bits_per_axis]``."""
        return self._labels

    def map(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Bits ``[..., N * bits_per_symbol]`` to symbols ``[..., N]``.

        Without ``dtype``, float64 bits or a module cast to double give complex128. Bits between
        0 and 1 are taken as independent probabilities and give the mean symbol.
        """
        if bits.ndim == 0 or bits.shape[-1] % self.bits_per_symbol:
            raise InputError(
                f"bits has shape {list(bits.shape)}, but {self.name} needs a multiple of "
                f"{self.bits_per_symbol} in the last dimension"
            )
        if bits.numel() and (bits.min() < 0 or bits.max() > 1):
            raise InputError("bits holds values outside 0 and 1")
        if dtype is None:
            dtype = torch.promote_types(bits.dtype, self._like.dtype.to_complex())
        signs = self._per_axis(1 - 2 * bits.to(dtype.to_real()))
        return self.from_axes(self._amplitude(signs))

    def forward(self, bits: Tensor) -> Tensor:
        return self.map(bits)

    def to_axes(self, symbols: Tensor) -> Tensor:
        """Complex ``[..., N]`` to real ``[..., N, num_axes]``."""
        symbols = symbols if self.turn == 1 else symbols / self.turn
        return torch.view_as_real(symbols.resolve_conj())[..., : self.num_axes]

    def from_axes(self, axes: Tensor) -> Tensor:
        axes = axes.to(torch.promote_types(axes.dtype, torch.float32))
        real = axes[..., 0]
        imaginary = axes[..., 1] if self.num_axes == 2 else torch.zeros_like(real)
        symbols = torch.complex(real, imaginary)
        return symbols if self.turn == 1 else symbols * self.turn

    def to_default_labels(self, signed: Tensor) -> Tensor:
        """Logits or signs ``[..., N * bits_per_symbol]``, as the default labels have them."""
        if self.labels != "matlab":
            return signed
        by_symbol = signed.unflatten(-1, (-1, self.bits_per_symbol))
        moved = by_symbol[..., self._matlab_place.to(signed.device)]
        return torch.where(self._matlab_inverts.to(signed.device), -moved, moved).flatten(-2)

    def from_default_labels(self, signed: Tensor) -> Tensor:
        """The reverse of :meth:`to_default_labels`."""
        if self.labels != "matlab":
            return signed
        by_symbol = signed.unflatten(-1, (-1, self.bits_per_symbol))
        inverted = torch.where(self._matlab_inverts.to(signed.device), -by_symbol, by_symbol)
        return inverted[..., self._matlab_place.argsort().to(signed.device)].flatten(-2)

    def default_bits(self, bits: Tensor) -> Tensor:
        """The default labels of the symbols that ``bits`` select."""
        if self.labels != "matlab":
            return bits
        return (self.to_default_labels(2 * bits.to(torch.int8) - 1) > 0).to(bits.dtype)

    @_by_axis
    def clip(self, symbols: Tensor) -> Tensor:
        """Hold each axis between the outermost levels."""
        return self.from_axes(self.to_axes(symbols).clamp(-self.max_level, self.max_level))

    @_by_axis
    def demap(self, symbols: Tensor, variance: Tensor | float, max_log: bool = False) -> Tensor:
        """Logits log P(1)/P(0) ``[..., N * bits_per_symbol]`` under exp(-|z - x|^2 / variance).

        Args:
            symbols: Observations z, ``[..., N]``.
            variance: Broadcastable to ``[..., N]``.
            max_log: Keep the largest term of each sum. The signs then give the nearest point.
        """
        weight = 1 / torch.as_tensor(variance, dtype=symbols.real.dtype, device=symbols.device)
        weight = weight[..., None]
        return self.bit_logits(self.level_scores(self.to_axes(symbols) * weight, weight), max_log)

    @_by_axis
    def level_scores(self, pull: Tensor, weight: Tensor) -> Tensor:
        """Log-likelihoods 2 pull a - weight a^2 of every level a, ``[..., Q]``.

        This is -weight (z - a)^2 up to a constant, with pull = weight z. It stays finite for a
        symbol that the channel erased, where z would be 0/0.
        """
        levels = self.levels(pull)
        scores = 2 * pull[..., None] * levels
        return scores if self.num_levels == 2 else scores - weight[..., None] * levels**2

    @as_written
    @_by_axis
    def prior_scores(self, prior: Tensor) -> Tensor:
        """Logits to the levels' log-probabilities ``[..., N, num_axes, Q]``, up to a constant."""
        return self._per_axis(prior).mT @ (self._labels.T.to(prior) - 0.5)

    @_by_axis
    def bit_logits(self, scores: Tensor, max_log: bool = False) -> Tensor:
        """Level scores ``[..., N, num_axes, Q]`` to logits ``[..., N * bits_per_symbol]``."""
        if self.num_levels == 2:
            return self.from_default_labels((scores[..., 1] - scores[..., 0]).flatten(-2))
        by_bit = self._labels.T.argsort(dim=-1, stable=True).unflatten(-1, (2, -1))
        halves = scores[..., by_bit.to(scores.device)]
        total = halves.amax(-1) if max_log else halves.logsumexp(-1)
        return self.from_default_labels((total[..., 1] - total[..., 0]).mT.flatten(-3))

    @_by_axis
    def decide(self, logits: Tensor) -> Tensor:
        """The symbols ``[..., N]`` whose bits have the signs of ``logits``."""
        signs = self._per_axis((logits > 0).to(logits.dtype).mul_(-2).add_(1))
        return self.from_axes(self._amplitude(signs))

    @_by_axis
    def soft_symbols(self, logits: Tensor) -> Tensor:
        """Mean symbols ``[..., N]`` when the bits are independent."""
        return self.from_axes(self._amplitude(torch.tanh(-0.5 * self._per_axis(logits))))

    @_by_axis
    def log_variance(self, logits: Tensor) -> Tensor:
        """Log of each symbol's variance ``[..., N]`` when the bits are independent.

        It sums p_i p_j (a_i - a_j)^2 over pairs of levels, so it neither underflows nor cancels.
        """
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
        """Mean and variance ``[...]`` of an axis with level scores ``[..., Q]``."""
        if self.num_levels == 2:
            mean = torch.tanh(0.5 * (scores[..., 0] - scores[..., 1]))
            return self.half_spacing * mean, self.half_spacing**2 * (1 - mean**2)
        levels, probability = self.levels(scores), scores.softmax(-1)
        mean = probability @ levels
        return mean, (probability * (levels - mean[..., None]) ** 2).sum(-1)

    def _per_axis(self, signed: Tensor) -> Tensor:
        return self.to_default_labels(signed).unflatten(-1, (-1, self.bits_per_axis, self.num_axes))

    def _amplitude(self, signs: Tensor) -> Tensor:
        """The standard's nested rule s0 (4 - s1 (2 - s2)), on ``[..., bits_per_axis, axes]``."""
        amplitude = signs[..., -1, :]
        for depth in range(1, self.bits_per_axis):
            amplitude = signs[..., -1 - depth, :] * (2**depth - amplitude)
        return amplitude * self.half_spacing


@cache
def _plain(order: int, labels: str) -> QAM:
    return QAM(order, labels)


def _binary(width: int) -> Tensor:
    """Row m holds the bits of m, most significant first."""
    return (torch.arange(2**width)[:, None] >> torch.arange(width - 1, -1, -1)) & 1
