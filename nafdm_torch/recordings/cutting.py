"""From samples as a file holds them, perhaps as I and Q or in one long vector, to frames."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nafdm_torch import checks
from nafdm_torch.channels import Antennas
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.files.arrays import is_mapped, numeric, release
from nafdm_torch.files.axes import Arranged
from nafdm_torch.files.samples import RAW_TYPES
from nafdm_torch.recordings.axes import arrangements, matrices
from nafdm_torch.waveforms import Waveform

SAMPLES_AT_ONCE = 2**18
ROLLOFF, MOST_OVERSAMPLING = 0.25, 1000

#: The samples themselves, or their I and their Q.
Parts = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class MappedFrames:
    """Frames ``[F, ...]`` that stay in their file until some are indexed, then pass ``steps``."""

    parts: Parts
    steps: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice | np.ndarray) -> np.ndarray:
        samples = np.array(_joined(tuple(part[frames] for part in self.parts)))
        release(self.parts[0])
        for step in self.steps:
            samples = step(samples)
        return samples


Received = np.ndarray | MappedFrames


def changed(received: Received, step: Callable[[np.ndarray], np.ndarray]) -> Received:
    """``step(received)``, which frames in a file put off until they are read."""
    if isinstance(received, MappedFrames):
        return replace(received, steps=(*received.steps, step))
    return step(received)


class Cut(NamedTuple):
    """One way to read the samples as frames.

    Attributes:
        parts: ``[F, N]``, or ``[F, R, N]`` on an array, without the prefix.
        in_columns: Whether the file has one frame to a column.
        told: How a long vector was cut.
        period: Samples from one frame to the next in a long vector; else 0.
        left_over: Samples after that vector's last whole frame.
        order: Of the file's axes, if it has one for the antennas beside that of the frames.
    """

    parts: Parts
    in_columns: bool
    told: str = ""
    period: int = 0
    left_over: int = 0
    order: str = ""

    def received(self) -> Received:
        """With every sample checked, so that a bad one stops the run before it begins."""
        frames = MappedFrames(self.parts)
        step = max(1, SAMPLES_AT_ONCE // math.prod(frames.shape[1:]))
        for first in range(0, len(frames), step):
            some = frames[first : first + step]
            if not (finite := np.isfinite(some).reshape(len(some), -1).all(1)).all():
                raise InputError(
                    "received holds NaN or infinite values, the first in frame "
                    f"{first + finite.argmin()} (from 0)"
                )
        at_hand = isinstance(self.parts[0], np.ndarray) and not is_mapped(self.parts[0])
        return _joined(self.parts) if at_hand else frames


@dataclass(frozen=True)
class Cutting:
    """The keys under ``samples``.

    Attributes:
        type: Of a raw file, such as ``"ci16"``; None goes by its ending.
        start: The sample of a long vector, from 0, at which the first frame begins.
        frames: How many to read from there; None is all.
        prefix: Whether each comes with its prefix. None goes by the vector's length.
        oversampling: Samples a symbol, which need not be whole. Above 1 they pass a matched filter.
        rolloff: Of that filter, a root-raised cosine. None is 0.25.
    """

    type: str | None = None
    start: int = 0
    frames: int | None = None
    prefix: bool | None = None
    oversampling: float = 1.0
    rolloff: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", checks.whole_number("start", self.start))
        if self.type is not None:
            checks.one_of("type", self.type, RAW_TYPES)
        if self.frames is not None:
            object.__setattr__(self, "frames", checks.whole_number("frames", self.frames, 1))
        if self.prefix is not None:
            checks.flag("prefix", self.prefix)
        rate, rolloff = checked_pulse(self.oversampling, self.rolloff)
        object.__setattr__(self, "oversampling", rate)
        object.__setattr__(self, "rolloff", rolloff if rate > 1 else None)

    def cuts(
        self,
        received: np.ndarray,
        waveform: Waveform,
        frame_axis: str | None,
        antennas: Antennas | None = None,
    ) -> list[Cut]:
        """Every reading of a matrix; or those of a long vector, the likeliest first."""
        antennas = antennas or Antennas()
        lengths, count = frame_lengths(waveform), antennas.receive
        parts, whole = (
            _parts(received, lengths),
            (self.start, self.frames, self.oversampling) == (0, None, 1),
        )
        if count == len(parts) == 2 and received.ndim == 4 and received.shape[::3] == (2, 2):
            raise InputError(
                f"received is real and has the shape {list(received.shape)}, so that I and Q could "
                "be on its first or its last axis; save it as complex numbers"
            )
        vectors = _vectors(parts, antennas)
        if vectors and not (whole and len(vectors[0]) in lengths):
            in_columns = parts[0].ndim == 2 and parts[0].shape[1] == count
            return list(self._of_vector(vectors, lengths, in_columns))
        if not whole:
            raise InputError(
                "samples.start, samples.frames and samples.oversampling are for one long vector, "
                f"but received has the shape {list(received.shape)}"
            )

        def readings(part: np.ndarray) -> list[Arranged]:
            if antennas.is_array:
                return arrangements(part, "received", frame_axis, R=[count], N=lengths)
            return [one for one in matrices(part, frame_axis) if one.values.shape[1] in lengths]

        cuts = []
        for same in zip(*map(readings, parts), strict=True):
            frames, order = tuple(one.values[..., -lengths[1] :] for one in same), same[0].order
            cuts.append(Cut(frames, order.endswith("F"), order=order if antennas.is_array else ""))
        # A single frame fits several orders, to the same effect.
        return cuts[:1] if vectors and count not in lengths else cuts

    def periods(self, length: int, lengths: tuple[int, int]) -> list[int]:
        """The likeliest first, for a vector of that length, and frames with and without prefix."""
        if self.prefix is not None:
            return [lengths[0] if self.prefix else lengths[1]]
        whole = [n for n in lengths if self.frames is None and (length - self.start) % n == 0]
        whole = whole if self.oversampling == 1 else []
        return list(dict.fromkeys([*whole, lengths[0]]))

    def _of_vector(self, parts: Parts, lengths: tuple[int, int], in_columns: bool) -> Iterator[Cut]:
        total, size = len(parts[0]) - self.start, lengths[1]
        for period in self.periods(len(parts[0]), lengths):
            count, left_over = divmod(max(total, 0), period)
            if count < (self.frames or 1):
                raise InputError(
                    f"received has {len(parts[0]):,} samples, too few for {self.frames or 1} "
                    f"frames of {period} (waveform.num_subcarriers, and any waveform.cp_length) "
                    f"from samples.start={self.start}"
                )
            if self.frames is not None:
                count, left_over = self.frames, 0
            shape = (count, period, *parts[0].shape[1:])
            rows = (part[self.start :][: count * period].reshape(shape) for part in parts)
            prefix = f"a prefix of {period - size}" if period > size else "no prefix"
            told = f"Cut {count:,} frames of {size} samples with {prefix}, from sample {self.start}"
            if period > size and self.frames is None and total % size == 0:
                told += " (samples.prefix=false would cut frames without a prefix)"
            frames = tuple(np.moveaxis(r[:, -size:], 1, -1) for r in rows)
            yield Cut(frames, in_columns, f"{told}.", period, left_over)


def checked_pulse(oversampling: float, rolloff: float | None) -> tuple[float, float]:
    """The samples a symbol, and the roll-off, which is 0 where there is no filter."""
    rate = checks.real_number("oversampling", oversampling, 1, MOST_OVERSAMPLING)
    if rate == 1:
        if rolloff is not None:
            no_effect("samples.rolloff", "at samples.oversampling=1, where there is no filter")
        return rate, 0.0
    rolloff = checks.real_number("rolloff", ROLLOFF if rolloff is None else rolloff, 0, 1)
    if rate < 1 + rolloff - 1e-9:
        raise InputError(
            f"oversampling={rate:g} is too little for a pulse with samples.rolloff={rolloff:g}, "
            f"which would alias; set a roll-off of {rate - 1:.3g} or less, or sample faster"
        )
    return rate, rolloff


def frame_lengths(waveform: Waveform) -> tuple[int, int]:
    """With the prefix, and without."""
    return waveform.num_samples + waveform.frame_prefix, waveform.num_samples


def long_vector(
    received: np.ndarray, waveform: Waveform, antennas: Antennas
) -> MappedFrames | None:
    """The samples ``[length]`` or ``[length, R]``, unless they are cut into frames already."""
    lengths = frame_lengths(waveform)
    vectors = _vectors(_parts(received, lengths), antennas)
    return MappedFrames(vectors) if vectors and len(vectors[0]) > lengths[0] else None


def _vectors(parts: Parts, antennas: Antennas) -> Parts:
    """``[samples]``, or ``[samples, R]`` on an array; nothing if there are other axes too."""
    count, shape = antennas.receive, parts[0].squeeze().shape
    total = parts[0].size // count
    if sorted(shape) != sorted(n for n in (count, total) if n > 1):
        return ()
    turned = count > 1 and shape[-1] != count
    wanted = (total, count) if antennas.is_array else (total,)
    return tuple((part.T if turned else part).squeeze().reshape(wanted) for part in parts)


def _parts(array: np.ndarray, lengths: tuple[int, int]) -> Parts:
    """Real numbers are I and Q, along an axis of 2 or in turns, unless they fill frames as such."""
    fields = tuple(array[name] for name in array.dtype.names or ())
    if len(fields) == 2 and all(part.dtype.kind in "iuf" for part in fields):
        return fields
    if array.dtype.kind not in "iufc" or not array.size:
        return (numeric("received", array, True),)
    if array.dtype.kind == "c" or not array.ndim:
        return (array,)
    for axis in (-1, 0):
        if array.ndim > 1 and array.shape[axis] == 2:
            return tuple(np.moveaxis(array, axis, 0))
    if not set(array.shape) & set(lengths):
        for axis, length in reversed(list(enumerate(array.shape))):
            if length % 2 == 0 and (length == array.size or length // 2 in lengths):
                return tuple(array[(slice(None),) * axis + (slice(k, None, 2),)] for k in (0, 1))
    if array.size == max(array.shape) and array.size not in lengths:
        raise InputError(f"received has {array.size} real numbers, which make no pairs of I and Q")
    return (array,)


def _joined(parts: Parts) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    kind = parts[0].dtype
    samples = np.empty(parts[0].shape, np.result_type(kind, np.complex64))
    samples.real, samples.imag = parts
    if kind.kind == "u":
        samples -= 2.0 ** (8 * kind.itemsize - 1) * (1 + 1j)
    return samples
