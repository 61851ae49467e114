"""The ways to read an array's axes, when frames may run along the first or the last."""

from collections.abc import Container

import numpy as np

from nafdm_torch.errors import InputError
from nafdm_torch.files.axes import Arranged, on_side, readings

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


def matrices(array: np.ndarray, frame_axis: str | None) -> list[Arranged]:
    """Each way to read a variable that has no axes for antennas."""
    sides, has_one = {"rows": ["FN"], "columns": ["NF"]}, array.size == max(array.shape, default=1)
    matrix = array if array.ndim == 2 else np.atleast_2d(array.squeeze())
    found = readings(matrix, on_side(sides, None if has_one else frame_axis), "FN")
    return found[:1] if array.size == 1 else found


def arrangements(
    array: np.ndarray, kind: str, frame_axis: str | None, **lengths: Container[int]
) -> list[Arranged]:
    """Each way to read a variable of an array of antennas, in the documented order of rows."""
    sides, vector = ORDERS[kind], array.size == max(array.shape, default=1)
    return readings(
        array, on_side(sides, None if vector else frame_axis), sides["rows"][0], **lengths
    )
