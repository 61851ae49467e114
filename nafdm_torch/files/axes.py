"""The ways to read the axes of a file's array. A letter stands for each axis."""

from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np


class Arranged(NamedTuple):
    """``values`` has the axes that were asked for; ``order`` is the one that the file had."""

    values: np.ndarray
    order: str


def readings(
    array: np.ndarray, orders: Iterable[str], wanted: str, **lengths: Container[int]
) -> list[Arranged]:
    """Each way to read ``array`` in one of the ``orders``, brought to the axes ``wanted``.

    ``lengths`` has those that an axis may have. Axes of length 1 may be missing or left over, since
    MATLAB drops the last ones and gives a vector a second; but where all are there, their places
    count. An axis that an order lacks gets the length 1.

    >>> [(one.values.shape, one.order) for one in readings(np.ones((8, 3)), ["FN", "NF"], "FRN")]
    [((8, 1, 3), 'FN'), ((3, 1, 8), 'NF')]
    >>> [one.order for one in readings(np.ones((8, 3)), ["FN", "NF"], "FN", N=[8])]
    ['NF']
    """
    long, fits = [n for n in array.shape if n != 1], []
    for order in orders:
        for places in combinations(order, len(long)):
            sizes = dict.fromkeys(wanted, 1) | dict(zip(places, long, strict=True))
            if all(sizes[axis] in allowed for axis, allowed in lengths.items()):
                fits.append((order, tuple(sizes[axis] for axis in order)))
    exact = [fit for fit in fits if fit[1] == array.shape]
    return [
        Arranged(_moved(array.reshape(shape), order, wanted), order)
        for order, shape in exact or fits
    ]


def on_side(sides: Mapping[str, Sequence[str]], frame_axis: str | None) -> list[str]:
    """The orders under ``"rows"`` or ``"columns"``, or all of them."""
    return [order for side in sides if frame_axis in (None, side) for order in sides[side]]


def as_named(array: np.ndarray, axes: str, last: str) -> np.ndarray | None:
    """An array whose ``axes`` are known, with those in ``last`` moved to the end.

    Other letters may come several times. None if there are too few letters.
    """
    named = array.squeeze() if array.ndim > len(axes) else array
    if named.ndim > len(axes):
        return None
    return _moved(named.reshape(*named.shape, *[1] * (len(axes) - named.ndim)), axes, last)


def _moved(array: np.ndarray, order: str, last: str) -> np.ndarray:
    letters = order + "".join(axis for axis in last if axis not in order)
    whole = array.reshape(*array.shape, *[1] * (len(letters) - len(order)))
    return np.moveaxis(whole, [letters.index(axis) for axis in last], range(-len(last), 0))
