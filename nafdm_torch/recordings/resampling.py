"""From a radio's samples to one a symbol, at any instants: DC, mixer, filter and interpolation.

Times count symbols from the file's first sample, and frequencies are in cycles a symbol.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import CZT
from scipy.signal.windows import tukey

from nafdm_torch.recordings.cutting import SAMPLES_AT_ONCE, MappedFrames

# The symbols on either side that a sample is made from: without a roll-off, and over a roll-off.
LONGEST_TAIL, TAIL = 128, 8
# The symbols over which a level is measured.
BLOCK = 32


class Places(NamedTuple):
    """Where F frames are.

    Attributes:
        start: The time of each one's first sample, ``[F]``.
        frequency: Its carrier offset.
        drift: How much longer than the receiver's its symbols are, as a share.
        dc: What the radio added to each sample, ``[F, R]``.
    """

    start: np.ndarray
    frequency: np.ndarray
    drift: np.ndarray
    dc: np.ndarray

    def part(self, frames: slice | np.ndarray) -> "Places":
        return Places(*(column[frames] for column in self))

    def later(self, symbols: float | np.ndarray) -> "Places":
        return self._replace(start=self.start + symbols * (1 + self.drift))

    @classmethod
    def joined(cls, parts: list["Places"]) -> "Places":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def root_raised_cosine(frequency: np.ndarray, rolloff: float) -> np.ndarray:
    """The filter's gain, which is 1 at the frequency 0."""
    beyond = 0.5 + (np.abs(frequency) - 0.5) / max(rolloff, 1e-12)
    return np.cos(np.pi / 2 * beyond.clip(0, 1))


def tail_of(rolloff: float) -> int:
    """The symbols after which the pulse has died away."""
    return math.ceil(TAIL / max(rolloff, TAIL / LONGEST_TAIL))


def shaped(
    symbols: np.ndarray, first: float, count: int, rate: float, rolloff: float
) -> np.ndarray:
    """``count`` samples of ``[length, T]`` in pulses, ``rate`` a symbol from ``first`` on."""
    if rate == 1:
        return symbols[round(first) :][:count]
    length = fft.next_fast_len(len(symbols) + tail_of(rolloff))
    half = int(length * (1 + rolloff) / 2)
    bins = np.arange(-half, half + 1)
    gains = root_raised_cosine(bins / length, rolloff) * np.exp(2j * np.pi * bins / length * first)
    spectrum = fft.fft(symbols.T, length)[:, bins % length] * gains / length
    values = _summing(len(bins), count, 1 / (length * rate))(spectrum)
    return (values * np.exp(-2j * np.pi * half / length * np.arange(count) / rate)).T


@dataclass(frozen=True)
class Signal:
    """The samples ``[length]`` or ``[length, R]`` of a recording, as a function of time.

    Attributes:
        oversampling: Samples a symbol. At 1 they have passed the matched filter already.
        mixes_last: Without oversampling, the band that is interpolated is the receiver's own, and
            not the one round the sender's carrier.
    """

    samples: MappedFrames
    oversampling: float = 1.0
    rolloff: float = 0.0
    mixes_last: bool = False

    @property
    def duration(self) -> float:
        return len(self.samples) / self.oversampling

    @property
    def antennas(self) -> int:
        return math.prod(self.samples.shape[1:])

    @property
    def gain(self) -> float:
        """Of the filter at the frequency 0. White noise keeps its variance."""
        return math.sqrt(self.oversampling)

    def other_band(self) -> "Signal":
        return replace(self, mixes_last=not self.mixes_last)

    def at(self, places: Places, count: int, slope: bool = False) -> np.ndarray:
        """``[F, R, count]``, each with the phase 0 at its start; or their derivative in time."""
        values = np.empty((len(places.start), self.antennas, count), complex)
        step = max(1, int(SAMPLES_AT_ONCE / (count + 2 * LONGEST_TAIL) / self.oversampling))
        for drift in np.unique(places.drift):
            (alike,) = np.nonzero(places.drift == drift)
            for some in np.split(alike, range(step, len(alike), step)):
                values[some] = self._resampled(places.part(some), count, float(drift), slope)
        return values

    def _resampled(self, places: Places, count: int, drift: float, slope: bool) -> np.ndarray:
        rate, frequency = self.oversampling, places.frequency[:, None, None]
        first = np.floor(places.start * rate).astype(int)
        turn = np.exp(-2j * np.pi * frequency * np.arange(count) * (1 + drift))
        if rate == 1 and not (drift or slope or (first != places.start).any()):
            return self._read(first, count, places.dc) * turn
        tail = math.ceil(rate * tail_of(self.rolloff))
        length = fft.next_fast_len(math.ceil(count * rate * (1 + drift)) + 2 * tail)
        window = self._read(first - tail, length, places.dc) * tukey(length, 2 * tail / length)
        lead = (places.start - (first - tail) / rate)[:, None, None]
        if not self.mixes_last:
            window *= np.exp(-2j * np.pi * frequency * (np.arange(length) / rate - lead))
        # The band's bins, which a chirp z-transform sums at instants that are any step apart.
        half = min((length - 1) // 2, math.ceil(length / rate * (1 + self.rolloff) / 2))
        bins = np.arange(-half - (2 * half + 2 == length), half + 1)
        band = bins * rate / length
        spectrum = fft.fft(window)[..., bins] * np.exp(2j * np.pi * band * lead)
        spectrum *= self.gain / length * (2j * np.pi * band if slope else 1)
        if rate != 1:
            spectrum *= root_raised_cosine(band, self.rolloff)
        values = _summing(len(bins), count, rate / length * (1 + drift))(spectrum)
        values *= np.exp(2j * np.pi * band[0] * np.arange(count) * (1 + drift))
        return values * turn if self.mixes_last else values

    def _read(self, first: np.ndarray, length: int, dc: np.ndarray) -> np.ndarray:
        """``[F, R, length]``, with zeros for samples that are missing or no numbers."""
        index = first[:, None] + np.arange(length)
        inside = index.clip(0, len(self.samples) - 1)
        values = self.samples[inside].reshape(*index.shape, -1).astype(complex)
        known = (index == inside)[..., None] & np.isfinite(values)
        return np.where(known, values - dc[:, None], 0).swapaxes(1, 2)

    def dc_between(self, begin: float, end: float) -> np.ndarray:
        """``[R]``: the mean, in which quiet stretches count for more than loud ones."""
        blocks = self._blocks(int(max(begin, 0) * self.oversampling), int(end * self.oversampling))
        if not (variance := blocks.var(1)).any():
            return blocks.sum((0, 1)) / max(len(blocks) * blocks.shape[1], 1)
        # Blocks without any noise were filled in, and never met the mixer.
        weights = (variance > 0) / np.maximum(variance, 1e-6 * variance.mean())
        return (weights * blocks.mean(1)).sum(0) / weights.sum(0).clip(1e-300)

    def _blocks(self, first: int, end: int) -> np.ndarray:
        size = math.ceil(BLOCK * self.oversampling)
        values = self.samples[first:end].astype(complex)
        blocks = values[: len(values) // size * size].reshape(-1, size, self.antennas)
        return blocks[np.isfinite(blocks).all((1, 2))]

    @cached_property
    def survey(self) -> tuple[float, list[tuple[int, int]]]:
        """The least level of any block that is not silent, and the runs of NaN samples."""
        floor, runs = math.inf, list[tuple[int, int]]()
        for first in range(0, len(self.samples), SAMPLES_AT_ONCE):
            levels = self._blocks(first, first + SAMPLES_AT_ONCE).var(1).mean(-1)
            floor = min(floor, levels[levels > 0].min(initial=math.inf))
            values = self.samples[first : first + SAMPLES_AT_ONCE]
            bad = ~np.isfinite(values).reshape(len(values), -1).all(1)
            edges = first + np.flatnonzero(np.diff(bad, prepend=False, append=False))
            for begin, end in edges.reshape(-1, 2).tolist():
                runs.append((runs.pop()[0] if runs and runs[-1][1] == begin else begin, end))
        return floor, runs


@lru_cache(maxsize=8)
def _summing(bins: int, count: int, step: float) -> CZT:
    return CZT(bins, count, np.exp(2j * np.pi * step))


@dataclass(frozen=True)
class Resampled:
    """Frames ``[F, N]`` or ``[F, R, N]`` that are made when they are indexed."""

    signal: Signal
    places: Places
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.signal.samples.shape[1:], self.size)

    def __len__(self) -> int:
        return len(self.places.start)

    def __getitem__(self, frames: slice | np.ndarray) -> np.ndarray:
        return self.signal.at(self.places.part(frames), self.size).reshape(-1, *self.shape[1:])
