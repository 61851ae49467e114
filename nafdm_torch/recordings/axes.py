"""The ways to read an array's axes, when frames may run along the first or the last."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from nafdm_torch.errors import InputError

#: On an array of antennas: F frames, R antennas, T streams, N samples, L taps, P paths and the B
#: bits of a stream. The first order of each side is the documented one.
ORDERS: dict[str, dict[str, tuple[str, ...]]] = {
    "received": {"rows": ("FRN", "FNR"), "columns": ("NRF", "RNF")},
    "taps": {"rows": ("FRTLN", "FRTNL"), "columns": ("NLTRF", "RTLNF")},
    "paths": {"rows": ("FRTP",), "columns": ("PTRF", "RTPF")},
    "bits": {"rows": ("FTB",), "columns": ("BTF",)},
}


class AmbiguousShapeError(InputError):
    def __init__(self, name: str, array: np.ndarray) -> None:
        super().__init__(
            f"{name} has the shape {list(array.shape)}, which is ambiguous; say where the frames "
            "run with frame_axis=rows (the first axis) or frame_axis=columns (the last)"
        )


class Arranged(NamedTuple):
    """``values`` has the documented order of rows; ``order`` is the one that the file had."""

    values: np.ndarray
    order: str


def matrices(array: np.ndarray, frame_axis: str | None) -> list[Arranged]:
    """Each way to read a variable that has no axes for antennas."""
    matrix = array if array.ndim == 2 else np.atleast_2d(array.squeeze())
    if matrix.ndim != 2:
        return []
    both = {"rows": Arranged(matrix, "FN"), "columns": Arranged(matrix.T, "NF")}
    if matrix.size == 1:
        return [both["rows"]]
    return [both[frame_axis]] if frame_axis and 1 not in matrix.shape else list(both.values())


def arrangements(
    array: np.ndarray, kind: str, frame_axis: str | None, **lengths: Sequence[int]
) -> list[Arranged]:
    """Each way to read a variable of an array of antennas.

    ``lengths`` has those that each axis may have, but for one that takes what is left. Axes of
    length 1 may be missing, since MATLAB drops the last ones; but where all are there, their
    places count.
    """
    sides, usual = ORDERS[kind], ORDERS[kind]["rows"][0]
    vector = array.size == max(array.shape, default=1)
    orders = [o for side in sides if frame_axis in (None, side) or vector for o in sides[side]]
    fits = []
    for order, chosen in product(orders, dict.fromkeys(product(*lengths.values()))):
        known = dict(zip(lengths, chosen, strict=True))
        shape = tuple(known.get(axis, array.size // math.prod(chosen)) for axis in order)
        if tuple(n for n in shape if n > 1) == array.squeeze().shape:
            fits.append((order, shape))
    return [
        Arranged(array.reshape(shape).transpose([order.index(axis) for axis in usual]), order)
        for order, shape in [fit for fit in fits if fit[1] == array.shape] or fits
    ]
