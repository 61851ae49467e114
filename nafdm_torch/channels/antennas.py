"""How many antennas a link has, and what they make of a channel model."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.gains import GivenGains
from nafdm_torch.channels.models import ChannelModel
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.waveforms.fourier import phasor

MAX_ANTENNAS = 256


class Antennas:
    """Each transmit antenna sends a stream of its own, and together they send the power 1.

    So the SNR is that of one receive antenna. Every pair of antennas gets its own draw of the
    link's channel model, and correlation then mixes those draws (the Kronecker model).

    Args:
        receive: R.
        transmit: T, the number of streams.
        receive_correlation: Of neighbouring antennas, from 0 to 1. Antennas k apart have its k-th
            power.
        transmit_correlation: Likewise.
        powers_db: Of each stream, as for users at different distances. Only differences count.

    >>> Antennas(receive=4, transmit=2, powers_db=[0, -6])
    Antennas(receive=4, transmit=2, powers_db=[0.0, -6.0])
    """

    def __init__(
        self,
        receive: int = 1,
        transmit: int = 1,
        receive_correlation: float = 0.0,
        transmit_correlation: float = 0.0,
        powers_db: Sequence[float] | None = None,
    ) -> None:
        self.receive = checks.whole_number("receive", receive, 1, MAX_ANTENNAS)
        self.transmit = checks.whole_number("transmit", transmit, 1, MAX_ANTENNAS)
        self.receive_correlation = _correlation("receive", receive_correlation, self.receive)
        self.transmit_correlation = _correlation("transmit", transmit_correlation, self.transmit)
        self.powers_db = None if powers_db is None else _levels(powers_db, self.transmit)

    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, without those that change nothing."""
        return {name: value for name, value in vars(self).items() if value}

    def __repr__(self) -> str:
        return f"Antennas({', '.join(f'{k}={v}' for k, v in self.describe().items())})"

    @property
    def is_array(self) -> bool:
        """Whether frames have an axis for the antennas."""
        return self.receive * self.transmit > 1

    @property
    def is_correlated(self) -> bool:
        return bool(self.receive_correlation or self.transmit_correlation)

    @property
    def name(self) -> str:
        """Such as ``2 x 1 antennas``, with the receiver's first; empty for a single pair."""
        kind = "correlated antennas" if self.is_correlated else "antennas"
        return f"{self.receive} x {self.transmit} {kind}" if self.is_array else ""

    def shares(self) -> Tensor:
        """Each stream's share of the power that is sent, ``[T]``."""
        levels = torch.tensor(self.powers_db or [0] * self.transmit, dtype=torch.float64)
        return (levels * math.log(10) / 10).softmax(0)

    def correlation_matrices(self) -> tuple[Tensor, Tensor]:
        """``[R, R]`` and ``[T, T]``."""
        return (
            _exponential(self.receive_correlation, self.receive),
            _exponential(self.transmit_correlation, self.transmit),
        )

    def mixing(self) -> tuple[Tensor, Tensor]:
        """``left @ H @ right`` is the link's channel, if H holds the pairs' independent draws."""
        left, right = map(_root, self.correlation_matrices())
        return left + 0j, right * self.shares().sqrt() + 0j

    def check(self, model: ChannelModel) -> None:
        """Refuse a correlation where the model has its own."""
        if self.is_correlated and not model.has_independent_pairs:
            raise InputError(
                f"the channel {model.name} fixes how its antennas are related; set "
                "antennas.receive_correlation and antennas.transmit_correlation to 0"
            )

    def sample(
        self,
        model: ChannelModel,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        """Realisations of ``model``: an :class:`ArrayChannel`, unless there is a single pair."""
        if not self.is_array:
            return model.sample(batch_shape, num_samples, generator, dtype)
        pairs = self.receive, self.transmit
        channel = model.sample_array(batch_shape, *pairs, num_samples, generator, dtype)
        taps = channel.taps
        if not self.is_correlated:
            return channel.with_taps(taps * self.shares().sqrt().to(taps.real)[:, None, None])
        # With a phase of its own, no pair's line of sight adds up with another's. Rayleigh paths
        # have one already, and a second would undo a fade that was chosen for them.
        if not (isinstance(generator, GivenGains) and model.is_rayleigh()):
            turns = torch.rand(taps.shape[:-2], generator=generator, device=generator.device)
            taps = taps * phasor(turns.double()).to(taps)[..., None, None]
        left, right = (matrix.to(taps) for matrix in self.mixing())
        mixed = torch.einsum("ir,...rtln,tj->...ijln", left, taps, right)
        return channel.with_taps(mixed.contiguous())


def _correlation(end: str, value: float, count: int) -> float:
    value = checks.real_number(f"{end}_correlation", value, 0, 1)
    if value and count == 1:
        no_effect(f"antennas.{end}_correlation", f"with antennas.{end}=1")
    return value if count > 1 else 0.0


def _levels(powers_db: Any, count: int) -> list[float] | None:
    given = powers_db.tolist() if hasattr(powers_db, "tolist") else powers_db
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != count:
        raise InputError(f"powers_db={given} must list a value for each of the {count} streams")
    levels = [checks.real_number("powers_db", level, -200, 200) for level in given]
    return levels if len(set(levels)) > 1 else None


def _exponential(correlation: float, count: int) -> Tensor:
    index = torch.arange(count, dtype=torch.float64)
    return correlation ** (index[:, None] - index).abs()


def _root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0).sqrt() @ vectors.T
