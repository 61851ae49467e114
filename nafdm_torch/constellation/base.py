"""An alphabet of any 2^m points: mapping, and soft demapping by sums over all of them."""

import math
import os
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import Described, accepted_options
from nafdm_torch.digests import values_digest
from nafdm_torch.errors import InputError
from nafdm_torch.files.points import checked_points, read_points, write_points
from nafdm_torch.stock import is_ours, may_stand_in
from nafdm_torch.transforms import as_written, needs_derivatives

#: What a kernel does for itself, by its own copy of the points.
COMPILED = (
    "map", "demap", "levels", "level_scores", "prior_scores", "bit_logits", "moments", "decide",
    "soft_symbols", "log_variance", "clip", "to_axes", "from_axes", "points",
    "to_default_labels", "from_default_labels", "default_bits",
)  # fmt: skip
SHIPPED = Path(__file__).parent / "shipped"
# Of points with the mean energy 1: a distance or a mean below this is rounding.
ROUNDING = 1e-6


class Constellation(Described):
    """Any M = 2^m points, scaled to the mean energy 1. Point m carries the bits of m.

    Detectors work on its *scores*, the log-probabilities of the points up to a constant. Those
    are ``[..., N, 1, M]``, where square QAM has ``[..., N, num_axes, Q]`` for its Q levels.

    Args:
        points: Complex ``[M]``, or real and imaginary parts ``[M, 2]``; or a CSV, .mat, .npz or
            .npy file of them.
        learnable: Makes them parameters. Their mean energy stays 1, and they move round their mean.

    Attributes:
        half_spacing: Half the distance to a point's nearest neighbour, on average and at the start.
        max_level: The furthest that a point lies along either axis, at the start.

    >>> Constellation([3, 1, -3, -1]).map(torch.tensor([0, 1, 1, 0])).real * 5**0.5
    tensor([ 1.0000, -3.0000])
    """

    later_options: ClassVar[Any] = {"learnable": False}
    labels = "default"
    num_axes = 2
    #: The phase factor of the real axis.
    turn: complex = 1
    _like: Tensor
    _centre: Tensor
    _positions: Tensor

    def __init__(self, points: Any, learnable: bool = False) -> None:
        super().__init__()
        if isinstance(points, Constellation):
            points = points.map(points.point_labels.flatten(), torch.complex128)
        if isinstance(points, str | os.PathLike):
            points = read_points(checks.path("points", points))
        table = torch.from_numpy(checked_points("points", points))
        table = table / table.abs().square().mean().sqrt()
        self.order, self.bits_per_symbol = len(table), len(table).bit_length() - 1
        self.half_spacing = nearest_distances(table).mean().item() / 2
        self.max_level = torch.view_as_real(table).abs().max().item()
        self.is_centred = table.mean().abs().item() < ROUNDING
        # The points, unless they are parameters, follow no cast; so one to single costs nothing.
        self.register_buffer("_like", torch.empty(0), persistent=False)
        self._positions = torch.view_as_real(table)
        if checks.flag("learnable", learnable):
            self.register_buffer("_centre", self._positions.mean(0) * (not self.is_centred))
            self._positions = nn.Parameter(self._positions.clone())
        # By value, so that a weights file needs no other file.
        if "points" in accepted_options(type(self)):
            self.options["points"] = table

    @staticmethod
    def pretrained(order: int, channel: str = "fading") -> "Constellation":
        """Shipped points: 64 or 256 that were learned in ``"fading"``, or 64 for ``"awgn"``."""
        if not (path := SHIPPED / f"{channel}-{order}.csv").is_file():
            shipped = ", ".join(
                sorted(file.stem.replace("-", " with ") for file in SHIPPED.iterdir())
            )
            raise InputError(
                f"order={order} has no shipped points for {channel}; there are {shipped}"
            )
        return Constellation(path)

    @torch.no_grad()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the points as they are now to a CSV, .mat, .npz or .npy file."""
        write_points(
            checks.path("path", path), self.exact_points().detach().cpu().resolve_conj().numpy()
        )

    def learned_positions(self) -> Tensor | None:
        """The parameter that ``learnable`` makes."""
        return self._positions if "_centre" in self._buffers else None

    @property
    def name(self) -> str:
        if not is_ours(self):
            return f"{self.order}-point {type(self).__name__}"
        return f"{self.order} {'learned ' * (self.learned_positions() is not None)}points"

    def describe(self) -> dict[str, Any]:
        """Points that no option gives are told by the digest ``values``."""
        described = super().describe() | {"order": self.order}
        if described.pop("points", None) is not None or self.learned_positions() is not None:
            described["values"] = values_digest(self.exact_points())
        return described

    @property
    def is_square(self) -> bool:
        """Whether its points are the fixed ones of plain QAM, which splits into two axes."""
        return False

    @property
    def is_stock(self) -> bool:
        """Whether our own code maps and demaps."""
        return may_stand_in(self, COMPILED)

    def suits_kernels(self) -> bool:
        return self.is_stock and not needs_derivatives(*self.parameters())

    def flaw(self) -> str:
        """How it departs from an alphabet that our detectors can take; empty if it does not."""
        if self.is_stock:
            return ""
        points, order = self.points, torch.arange(3 * self.order, device=self._like.device)
        order = (order // 3 + order**2) % self.order
        sent = self.map(self.point_labels.to(order.device)[order].flatten(), points.dtype)
        if sent.shape != order.shape or not torch.allclose(sent, points[order], 0, 1e-4):
            return "map does not give each symbol by its own bits alone, as one of its points"
        return ""

    @property
    def snr_offset_db(self) -> float:
        """How much more SNR than 4QAM it takes for the same point spacing over the noise."""
        return round(-10 * math.log10(2 * self.half_spacing**2), 1) + 0.0

    @property
    def points(self) -> Tensor:
        """The alphabet ``[M]``; point m carries the bits of m, most significant first."""
        return self.map(self.point_labels.flatten().to(self._like.device))

    def exact_points(self) -> Tensor:
        """:attr:`points` in complex128."""
        return self.map(self.point_labels.flatten().to(self._like.device), torch.complex128)

    @property
    def point_labels(self) -> Tensor:
        """The bits of each point, ``[M, bits_per_symbol]``."""
        return binary(self.bits_per_symbol)

    def levels(self, like: Tensor | None = None) -> Tensor:
        """Only square QAM has these."""
        raise InputError(f"{self.name} has no levels, as square QAM has; use its points")

    def choices(self, like: Tensor) -> Tensor:
        """What each score stands for, in the precision of the real ``like``: ``[1, M, num_axes]``.

        For square QAM they are its levels, ``[num_axes, Q, 1]``.
        """
        bits = self.point_labels.flatten().to(like.device)
        return self.to_axes(self.map(bits, like.dtype.to_complex())).to(like)[None]

    @property
    def choice_labels(self) -> Tensor:
        """The bits of those, ``[M, bits_per_symbol]``; for square QAM, its ``level_labels``."""
        labels = 2 * self.point_labels - 1
        return (self.to_default_labels(labels) > 0).long()

    def map(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Bits ``[..., N * bits_per_symbol]`` to symbols ``[..., N]``.

        Without ``dtype``, float64 bits or a module cast to double give complex128. Bits between
        0 and 1 are taken as independent probabilities and give the mean symbol.
        """
        positions = self._positions.double()
        if self.learned_positions() is not None:
            positions = positions - positions.mean(0) + self._centre
            positions = positions * positions.square().sum(-1).mean().rsqrt()
        table = torch.view_as_complex(positions).to(bits.device, self._symbol_dtype(bits, dtype))
        bits = bits.unflatten(-1, (-1, self.bits_per_symbol))
        if bits.is_floating_point() and (needs_derivatives(bits) or bits.frac().any()):
            for chance in bits.to(table).split(1, -1):
                off, on = table.chunk(2, -1)
                table = off.lerp(on, chance)
            return table[..., 0]
        places = 2 ** torch.arange(self.bits_per_symbol - 1, -1, -1, device=bits.device)
        return table[(bits.long() * places).sum(-1)]

    def _symbol_dtype(self, bits: Tensor, dtype: torch.dtype | None) -> torch.dtype:
        """Of what :meth:`map` gives, once the bits are checked."""
        if bits.ndim == 0 or bits.shape[-1] % self.bits_per_symbol:
            raise InputError(
                f"bits has shape {list(bits.shape)}, but {self.name} needs a multiple of "
                f"{self.bits_per_symbol} in the last dimension"
            )
        if bits.numel() and (bits.min() < 0 or bits.max() > 1):
            raise InputError("bits holds values outside 0 and 1")
        return (dtype or torch.promote_types(bits.dtype, self._like.dtype)).to_complex()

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
        return signed

    def from_default_labels(self, signed: Tensor) -> Tensor:
        """The reverse of :meth:`to_default_labels`."""
        return signed

    def default_bits(self, bits: Tensor) -> Tensor:
        """The default labels of the symbols that ``bits`` select."""
        if self.labels != "matlab":
            return bits
        return (self.to_default_labels(2 * bits.to(torch.int8) - 1) > 0).to(bits.dtype)

    def clip(self, symbols: Tensor) -> Tensor:
        """Hold each axis within the furthest that a point lies along either."""
        top = self.choices(symbols.real).abs().max()
        return self.from_axes(self.to_axes(symbols).clamp(-top, top))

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

    @as_written
    def level_scores(self, pull: Tensor, weight: Tensor) -> Tensor:
        """The scores for a ``pull`` on each axis ``[..., N, num_axes]``: 2 pull a - weight a^2.

        This is -weight (z - a)^2 up to a constant, with pull = weight z. It stays finite for a
        symbol that the channel erased, where z would be 0/0.
        """
        axes = self.choices(pull)[0].T
        both = torch.cat(torch.broadcast_tensors(pull, weight), -1)
        return (both @ torch.cat([2 * axes, -(axes**2)]))[..., None, :]

    @as_written
    def prior_scores(self, prior: Tensor) -> Tensor:
        """Logits ``[..., N * bits_per_symbol]`` to scores."""
        by_symbol = prior.unflatten(-1, (-1, 1, self.bits_per_symbol))
        return by_symbol @ (self.point_labels.T.to(prior) - 0.5)

    def bit_logits(self, scores: Tensor, max_log: bool = False) -> Tensor:
        """Scores to logits ``[..., N * bits_per_symbol]``."""

        def total(values: Tensor, dim: int) -> Tensor:
            return values.amax(dim) if max_log else values.logsumexp(dim)

        def by_bit(values: Tensor, bits: int) -> list[Tensor]:
            """Each half of the bits sums the other half out, so all cost about two passes."""
            if bits == 1:
                return [values[..., 1] - values[..., 0]]
            table, half = values.unflatten(-1, (2 ** (bits // 2), -1)), bits // 2
            return by_bit(total(table, -1), half) + by_bit(total(table, -2), bits - half)

        return torch.cat(by_bit(scores, self.bits_per_symbol), -1).flatten(-2)

    @as_written
    def moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of each axis under the scores, ``[..., N, num_axes]``."""
        axes, probability = self.choices(scores)[0], scores[..., 0, :].softmax(-1)
        mean = probability @ axes
        spreads = [
            (probability * (a - m[..., None]) ** 2).sum(-1)
            for a, m in zip(axes.T, mean.unbind(-1), strict=True)
        ]
        return mean, torch.stack(spreads, -1)

    def decide(self, logits: Tensor) -> Tensor:
        """The symbols ``[..., N]`` whose bits have the signs of ``logits``."""
        dtype = torch.promote_types(logits.dtype, torch.complex64)
        return self.map((logits > 0).to(torch.int8), dtype).to(dtype)

    @as_written
    def soft_symbols(self, logits: Tensor) -> Tensor:
        """Mean symbols ``[..., N]`` when the bits are independent."""
        probability = self.prior_scores(logits)[..., 0, :].softmax(-1)
        return self.from_axes(probability @ self.choices(probability)[0])

    def log_variance(self, logits: Tensor) -> Tensor:
        """Log of each symbol's variance ``[..., N]`` when the bits are independent.

        It is taken round the likeliest point, over the next one's chance, and cannot underflow.
        """
        scores = self.prior_scores(logits)[..., 0, :].log_softmax(-1)
        (_, second), (best, _) = (part.split(1, -1) for part in scores.topk(2))
        axes = self.choices(scores)[0]
        gaps, odds = axes - axes[best], (scores - second).clamp_max(0).exp()[..., None]
        spread = (odds * gaps**2).sum(-2) - second.exp() * (odds * gaps).sum(-2) ** 2
        return second[..., 0] + spread.sum(-1).clamp_min(1e-30).log()


def nearest_distances(points: Tensor) -> Tensor:
    """From each point to its nearest neighbour."""
    parts = [(some[:, None] - points).abs().topk(2, largest=False)[0] for some in points.split(256)]
    return torch.cat(parts)[:, 1]


def binary(width: int) -> Tensor:
    """Row m holds the bits of m, most significant first."""
    return (torch.arange(2**width)[:, None] >> torch.arange(width - 1, -1, -1)) & 1
