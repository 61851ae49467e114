"""Which of the true bits belong to the frames that a search has found."""

from typing import Any

import numpy as np

from nafdm_torch.recordings.judge import BITS, Judge
from nafdm_torch.recordings.tracking import Burst

# Frames are the same if no more than this share of their bits differs.
SAME = 0.25
FIRST_FRAMES = 4


def frames_of_bits(bits: np.ndarray | None, width: int) -> np.ndarray | None:
    """``[F, width]``, if they can be read so."""
    if bits is None or not bits.size or bits.size % width or bits.dtype.kind not in "biuf":
        return None
    in_columns = bits.ndim > 1 and bits.shape[-1] != width and bits.shape[0] != bits.size // width
    return (bits.T if in_columns else bits).reshape(-1, width)


def rows_for(packed: np.ndarray, bits: np.ndarray, sure: Any = False) -> np.ndarray | None:
    """The row of ``bits`` for each frame whose first bits are ``packed``.

    A radio plays its file in a loop, and a recording holds any part of that. A frame that is like
    no row takes the one that its neighbour suggests, so that its errors count. If that is so
    for all, or for one whose bits are ``sure``, these are not their bits, and the answer is None.
    """
    sent, rows, row = np.packbits(bits[:, :BITS] != 0, axis=1), np.full(len(packed), -1), -1
    most = SAME * min(BITS, bits.shape[1])
    for frame, decided in enumerate(packed):
        row = (row + 1) % len(sent)
        if _differing(decided, sent[row]) > most:
            distances = _differing(decided, sent)
            row = int(distances.argmin()) if distances.min() <= most else row
        rows[frame] = row if _differing(decided, sent[row]) <= most else -1
    if not len(known := np.flatnonzero(rows >= 0)) or ((rows < 0) & sure).any():
        return None
    nearest = known[(np.searchsorted(known, np.arange(len(rows)), "right") - 1).clip(0)]
    return (rows[nearest] + np.arange(len(rows)) - nearest) % len(sent)


def with_right_twin(burst: Burst, judge: Judge, bits: np.ndarray) -> Burst:
    """At that of its places at which the frames hold the true bits."""
    if not burst.twins or rows_for(burst.bits[:FIRST_FRAMES], bits) is not None:
        return burst
    for late, higher in burst.twins:
        places = burst.places.later(late)._replace(frequency=burst.places.frequency + higher)

        def decided(frames: slice) -> np.ndarray:
            found = judge(places.part(frames), float(np.median(burst.noise)))  # noqa: B023
            return np.packbits(found.bits[:, :BITS].cpu().numpy() != 0, axis=1)

        if rows_for(decided(slice(FIRST_FRAMES)), bits) is not None:
            every = [decided(slice(at, at + BITS)) for at in range(0, len(burst.bits), BITS)]
            return burst._replace(places=places, bits=np.concatenate(every))
    return burst


def _differing(one: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.unpackbits(one ^ others, axis=-1).sum(-1)
