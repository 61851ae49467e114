"""What a search of a long vector tells the user, and adds to the output."""

import math
import warnings
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from nafdm_torch.errors import MisfitWarning
from nafdm_torch.link import Link
from nafdm_torch.recordings.judge import Judge
from nafdm_torch.recordings.reading import Variables
from nafdm_torch.recordings.resampling import Places, Signal
from nafdm_torch.recordings.tracking import MOST_LEFT, Burst

MOST_LISTED, LEVELS = 4, 1500
# Two noise levels are the same if their logarithms differ by no more.
SAME_LEVEL = 0.25


class Findings(NamedTuple):
    """
    Attributes:
        told: Sentences.
        written: Variables for the output, as they are; and ``by_frame`` those that are ``[F, 1]``.
        signal: What was searched.
        period: The samples of the file that a frame takes.
        leaves_only_noise: Whether the bits leave of the frames just what the quietest gap holds.
    """

    told: tuple[str, ...] = ()
    written: Mapping[str, Any] = MappingProxyType({})
    by_frame: Mapping[str, np.ndarray] = MappingProxyType({})
    signal: Signal | None = None
    period: float = 0
    leaves_only_noise: bool = False

    def with_sentence(self, sentence: str) -> "Findings":
        return self._replace(told=(*self.told, sentence))

    def levels(self) -> np.ndarray:
        """The power along the recording, for a picture: ``[2, points]`` of samples and of dB."""
        assert self.signal is not None
        edges = np.unique(np.linspace(0, len(self.signal.samples), LEVELS + 1).astype(int))
        width = max(edges[1], math.ceil(self.period / 16))
        levels = [_level(self.signal, first, first + width) for first in edges[:-1]]
        return np.stack([edges[:-1] + width / 2, 10 * np.log10(np.maximum(levels, 1e-300))])


def told_of(
    variables: Variables,
    link: Link,
    judge: Judge,
    bursts: list[Burst],
    places: Places,
    sought: tuple[bool, bool],
) -> Findings:
    """For the ``places`` that are read. It warns too.

    ``sought`` says whether the start and the offset were.
    """
    signal, unit = judge.signal, judge.size / link.waveform.spacing_in_bins
    starts, offsets = places.start * signal.oversampling, np.round(places.frequency * unit, 3) + 0.0
    # A burst goes on while its frames follow each other at about one offset.
    apart = np.abs(np.diff(places.start) - judge.period) > len(judge.spread.delays)
    apart |= np.abs(np.diff(places.frequency)) * judge.size > max(judge.spread.max_doppler, 0.5)
    numbers = np.r_[0, apart.cumsum()]
    facts = [f"the first frame at sample {starts[0]:.0f}"] * sought[0]
    words = "bins" if unit == judge.size else "subcarrier spacings"
    facts += [f"a carrier offset of {offsets[0]:g} {words}"] * sought[1]
    period, noise = judge.period * signal.oversampling, np.median(Burst.joined(bursts).noise)
    left_out = _left_out(signal, starts, period, float(noise))
    told = [f"Found {', and '.join(facts)}."]
    if numbers[-1]:
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        each = [
            f"{np.sum(numbers == numbers[at])} from {starts[at]:.0f} at {offsets[at]:g}"
            for at in firsts[:MOST_LISTED]
        ]
        listed = _listed(each, len(firsts))
        told.append(f"There are {len(firsts):,} bursts, by frames, start and offset: {listed}.")
    told += _corrections(link, judge, places, float(noise))
    if len(left_out):
        each = [
            f"{first:.0f} to {end - 1:.0f} ({'a signal' if level > MOST_LEFT else 'quiet'})"
            for first, end, level in left_out[
                np.argsort(left_out[:, 2] <= MOST_LEFT, kind="stable")
            ]
        ]
        total = (left_out[:, 1] - left_out[:, 0]).sum()
        told.append(f"Left out {total:,.0f} samples that are in no frame: {_listed(each)}.")
    if breaks := variables.samples.breaks if variables.samples else ():
        told.append(f"The recording breaks before sample {_listed([*map(str, breaks)])}.")
    for doubt in _doubts(signal, bursts, unit, "bits" in variables.arrays):
        warnings.warn(f"{variables.source}: {doubt}", MisfitWarning, stacklevel=3)
    by_frame = {"frame_start": starts, "frame_carrier_offset": offsets, "frame_burst": numbers}
    written = {"start": float(round(starts[0])), "carrier_offset": float(offsets[0])}
    return Findings(
        tuple(told),
        written | {"left_out": left_out[:, :2]},
        {name: values[:, None].astype(float) for name, values in by_frame.items()},
        signal,
        period,
        bool(abs(math.log(max(left_out[:, 2].min(initial=math.inf), 1e-300))) < SAME_LEVEL),
    )


def _corrections(link: Link, judge: Judge, places: Places, noise: float) -> Iterator[str]:
    assert link.layout is not None
    signal, (delays, doppler) = judge.signal, link.layout.spread
    starts = places.start * signal.oversampling
    done = []
    if places.dc.any():
        level = np.square(np.abs(places.dc)).mean() * signal.gain**2 / noise
        done.append(f"took out a DC of {10 * math.log10(level):.0f} dB over the noise")
    if np.abs(starts - starts.round()).max() > 1e-6:
        done.append(f"sampled between the file's samples, from {starts[0]:.2f} on")
    if len(places.drift) > 1 and abs(ppm := 1e6 * np.median(places.drift)) >= 0.5:
        done.append(f"followed a drift of the clocks of {ppm:.0f} ppm")
    if judge.spread.delays != delays:
        done.append(f"allowed for echoes up to {judge.spread.delays[-1]} samples")
    if judge.spread.max_doppler != doppler:
        done.append(f"allowed for Dopplers up to {judge.spread.max_doppler:g}")
    if done:
        yield f"The front end {'; '.join(done)}."


def _doubts(signal: Signal, bursts: list[Burst], unit: float, has_bits: bool) -> Iterator[str]:
    if runs := signal.survey[1]:
        count = sum(end - first for first, end in runs)
        yield (
            f"{count:,} of its samples are NaN or infinite, the first being sample {runs[0][0]} "
            "(from 0); the frames that hold any were left out"
        )
    # The least offset is taken, which is beyond doubt only where there is none.
    doubtful = (b for b in bursts if b.twins and abs(b.places.frequency[0] * unit) > 0.5)
    if not has_bits and (burst := next(doubtful, None)):
        start, frequency = burst.places.start[0], burst.places.frequency[0]
        others = (
            f"samples.start={(start + late) * signal.oversampling:.0f} "
            f"carrier_offset={(frequency + higher) * unit:.3f}"
            for late, higher in burst.twins
        )
        yield f"the frames fit {' or '.join(others)} as well, and only true bits could tell"


def _left_out(signal: Signal, starts: np.ndarray, period: float, noise: float) -> np.ndarray:
    """Rows of the first sample, the one after the last, and the power over the noise."""
    edges = np.stack([np.r_[0, starts + period], np.r_[starts, len(signal.samples)]], 1).round()
    edges = edges[edges[:, 1] - edges[:, 0] > signal.oversampling]
    # The echoes of the frame before do not count.
    tails = np.minimum(period / 16, (edges[:, 1] - edges[:, 0]) / 2)
    levels = [
        _level(signal, a + tail, b - tail / 2) for (a, b), tail in zip(edges, tails, strict=True)
    ]
    return np.c_[edges, np.array(levels) / noise]


def _level(signal: Signal, first: float, end: float) -> float:
    """Without DC. Of a long stretch, samples from all over it stand for the rest."""
    values = signal.samples[int(first) : math.ceil(end) : max(1, int(end - first) // 4096)]
    values = np.where(np.isfinite(values), values, 0).astype(complex)
    return float(values.var(0).mean()) if len(values) else 0.0


def _listed(items: list[str], count: int = 0) -> str:
    more = (count or len(items)) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + f", and {more:,} more" * (more > 0)


def nothing_found(variables: Variables, link: Link, signal: Signal, span: float) -> str:
    """Why a vector is refused."""
    runs = signal.survey[1]
    return (
        f"{variables.source}: found no frame with the {link.pilot and link.pilot.name}, at any "
        f"start and any carrier offset up to {span:.3g} bins. "
        + (f"Its samples hold NaN or infinite values from {runs[0][0]} on. " if runs else "")
        + "Check the waveform, the pilot, samples.oversampling and samples.prefix; or set "
        "samples.start and carrier_offset to detect it anyway"
    )
