"""What a detector costs, in real multiplications a frame, from the steps that all of them share.

Each formula is for the efficient form: banded solves, and half of a Hermitian matrix.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from nafdm_torch.channels import Channel
from nafdm_torch.constellation import Constellation
from nafdm_torch.link import Link
from nafdm_torch.metering import charged
from nafdm_torch.waveforms import Waveform

# For each level of each axis: its score takes two, its weight one, and the moments two.
PER_LEVEL = 5
# Up to this N, dense matrices are no slower than windows.
SHORT_FRAME = 32


class Cost(NamedTuple):
    """
    Attributes:
        multiplications: Real ones, for a frame.
        exact: False if work that depends on the frame comes on top, as in a search.
        advice: How to go faster. ``{name}`` stands for the detector's name in the config.
    """

    multiplications: float
    exact: bool = True
    advice: str = ""


class Steps(NamedTuple):
    """The sizes of one frame, and what the usual steps cost on it.

    Attributes:
        size: N.
        transform: One modulation or demodulation of N symbols.
        delays: Those of the channel's L taps.
        subcarriers: Symbols in each stream; None is N.
    """

    size: int
    transform: float
    delays: Sequence[int]
    antennas: int = 1
    streams: int = 1
    subcarriers: int | None = None

    @classmethod
    def of(cls, link: Link, transform: float) -> "Steps":
        size = link.waveform.num_samples
        sizes = link.antennas.receive, link.antennas.transmit, link.waveform.num_subcarriers
        return cls(size, transform, sorted(set(link.channel.delays(size))), *sizes)

    @classmethod
    def between(cls, waveform: Waveform, channel: Channel, transform: float) -> "Steps":
        sizes = channel.num_antennas, channel.num_streams, waveform.num_subcarriers
        return cls(channel.num_samples, transform, channel.delays, *sizes)

    @property
    def symbols(self) -> int:
        return self.streams * (self.subcarriers or self.size)

    @property
    def channel(self) -> float:
        """H_T s, or its adjoint."""
        return 4 * len(self.delays) * self.antennas * self.streams * self.size

    @property
    def link(self) -> float:
        """F x, or its adjoint."""
        return self.channel + self.streams * self.transform

    @property
    def equalizer(self) -> float:
        """H_T^H H_T, its banded factor, a solve and the inverse's trace, then the demodulation."""
        apart = np.abs(np.subtract.outer(self.delays, self.delays)) % self.size
        width = (2 * np.minimum(apart, self.size - apart).max() + 1) * self.streams - 1
        reach = np.minimum(np.arange(self.streams * self.size), width).astype(float)
        gram = 2 * self.antennas * self.size * (self.streams * len(self.delays)) ** 2
        return gram + float((6 * reach**2 + 12 * reach + 3).sum()) + self.link

    @property
    def system(self) -> float:
        """F, half of F^H F, and F^H r."""
        gram = 2 * self.symbols**2 * self.antennas * self.size
        return self.symbols // self.streams * self.channel + gram + self.link

    @property
    def dense_advice(self) -> str:
        """For a detector that holds K x K matrices."""
        return (
            "use windowed_ep in its place, or unfolded_vamp behind a precoder"
            if self.size > SHORT_FRAME
            else ""
        )

    def decisions(self, qam: Constellation) -> float:
        """Scores and moments of every symbol."""
        return decisions(qam, self.symbols)

    def redetection(self, qam: Constellation, count: int, metric: str) -> float:
        """The residual; then for each symbol its column, energy, pull and update."""
        weighting = self.antennas * self.transform * (metric == "paper")
        column = self.channel / self.streams + weighting
        each = column + 10 * self.antennas * self.size + decisions(qam, 1)
        return count and self.link + weighting + count * each


def charged_frames(
    waveform: Waveform, channel: Channel, each: Callable[[Steps], float]
) -> AbstractContextManager[None]:
    """A block that costs ``each(steps)`` for every frame of a flat batch with this channel."""
    return charged(lambda one: len(channel.taps) * each(Steps.between(waveform, channel, one)))


def decisions(qam: Constellation, symbols: int) -> float:
    return PER_LEVEL * symbols * qam.num_axes * len(qam.choice_labels)


def ep_layers(qam: Constellation, symbols: int, layers: int) -> float:
    """Each has a real Cholesky factor, that factor's inverse, a solve, and the refit."""
    order = qam.num_axes * symbols
    return layers * (order**3 / 3 + 1.5 * order**2 + 10 * order + decisions(qam, symbols))
