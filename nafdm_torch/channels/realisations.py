"""A user's channel realisations, from the named arrays of a .mat or .npz file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import numeric, read_arrays

SECONDS = {"delays_s": 1.0, "delays_us": 1e-6, "delays_ns": 1e-9}
DELAYS, DOPPLERS = ("delays", *SECONDS), ("dopplers", "dopplers_hz")
COMPLEX = ("gains", "taps", "a")
VARIABLES = (*COMPLEX, "tau", *DELAYS, *DOPPLERS, "sample_rate_hz")
# Beyond this many paths a realisation, a matrix with fewer rows than columns may well be turned.
PLAUSIBLE_PATHS = 32


@dataclass(frozen=True)
class Realisations:
    """R realisations of P paths or taps.

    Attributes:
        gains: ``[R, P, T]``, at T samples in time. T is 1 for a static or a Doppler-shifted path.
        delays: ``[R, P]``, in seconds if ``in_seconds`` and else in samples.
        dopplers: ``[R, P]``, in hertz if ``in_hertz`` and else in cycles a frame; or None.
    """

    gains: np.ndarray
    delays: np.ndarray
    in_seconds: bool
    dopplers: np.ndarray | None = None
    in_hertz: bool = False


def read_variables(path: Path) -> dict[str, np.ndarray]:
    """The variables that hold the channel, whatever else is in the file."""
    arrays, names, _ = read_arrays(path, VARIABLES, lenient=VARIABLES)
    # A workspace may well have a number called a or taps.
    forms = [
        form
        for form, present in (
            ("gains", "gains" in arrays),
            ("taps", "taps" in arrays and arrays["taps"].size > 1),
            ("a", "a" in arrays and "tau" in arrays),
        )
        if present
    ]
    if len(forms) != 1:
        raise InputError(
            f"{path} must hold one of: gains with delays and dopplers; taps; or a with tau, as "
            f"numeric arrays. It holds {', '.join(names) or 'nothing'}"
        )
    used = {"gains": ("gains", *DELAYS, *DOPPLERS), "taps": ("taps", *DELAYS), "a": ("a", "tau")}
    wanted = [name for name in (*used[forms[0]], "sample_rate_hz") if name in arrays]
    try:
        return {name: numeric(name, arrays[name], name in COMPLEX) for name in wanted}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def content_digest(arrays: Mapping[str, np.ndarray]) -> str:
    """The same for the same numbers, whether they were saved as .mat or .npz."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        values = np.ascontiguousarray(array.squeeze(), complex if name in COMPLEX else float)
        digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()[:16]


def arrange(arrays: Mapping[str, np.ndarray], size: int, frame_axis: str | None) -> Realisations:
    """Work out the layout, for frames of ``size`` samples."""
    if "a" in arrays:
        found = _from_sionna(arrays["a"], arrays["tau"], size)
    else:
        name = _the_one(arrays, DELAYS, needed="gains" in arrays)
        delays = None if name is None else arrays[name].astype(float) * SECONDS.get(name, 1)
        if "taps" in arrays:
            gains, delays = _taps(arrays["taps"], delays, size, frame_axis)
            found = Realisations(gains, delays, name in SECONDS)
        else:
            shifts = _the_one(arrays, DOPPLERS, needed=True)
            assert delays is not None and shifts is not None
            gains, delays, dopplers = _paths(arrays["gains"], delays, arrays[shifts], frame_axis)
            found = Realisations(
                gains[..., None], delays, name in SECONDS, dopplers, "hz" in shifts
            )
    checks.whole_number("number of paths or taps", found.gains.shape[1], 1, checks.MAX_PATHS)
    return found


def _the_one(arrays: Mapping[str, np.ndarray], names: tuple[str, ...], needed: bool) -> str | None:
    present = [name for name in names if name in arrays]
    if len(present) > 1 or (needed and not present):
        raise InputError(f"it must hold exactly one of {', '.join(names)}")
    return present[0] if present else None


def _ambiguous(name: str, array: np.ndarray) -> InputError:
    return InputError(
        f"{name} has the shape {list(array.shape)}, which is ambiguous; say where the realisations "
        "run with channel.frame_axis=rows (the first axis) or columns (the last)"
    )


def _paths(
    gains: np.ndarray, delays: np.ndarray, dopplers: np.ndarray, frame_axis: str | None
) -> list[np.ndarray]:
    given = [
        np.atleast_2d(array if array.ndim <= 2 else array.squeeze())
        for array in (gains, delays, dopplers)
    ]
    readings = {}
    for side in [frame_axis] if frame_axis else ["rows", "columns"]:
        first, *rest = (array.T if side == "columns" else array for array in given)
        # A vector has no orientation: it is the paths' values for all realisations.
        rest = [array.reshape(1, -1) if array.size == first.shape[-1] else array for array in rest]
        if first.ndim == 2 and all(a.shape in (first.shape, first[:1].shape, (1, 1)) for a in rest):
            readings[side] = [np.broadcast_to(array, first.shape) for array in (first, *rest)]
    if not readings:
        shapes = [list(array.shape) for array in (gains, delays, dopplers)]
        raise InputError(f"gains, delays and dopplers must each be [R, P] or [P], but are {shapes}")
    if len(readings) == 1:
        return readings.popitem()[1]
    # Paths differ in delay, and usually come in its order.
    steps = {side: np.diff(reading[1]) for side, reading in readings.items()}
    ordered = [side for side, step in steps.items() if (step >= 0).all() and step.any()]
    rows, columns = given[0].shape
    if ordered == ["columns"] and (rows > 2 or not steps["rows"].any()):
        return readings["columns"]
    if ordered != ["rows"] and (columns > max(rows, PLAUSIBLE_PATHS) or ordered):
        raise _ambiguous("gains", gains)
    return readings["rows"]


def _taps(
    taps: np.ndarray, delays: np.ndarray | None, size: int, frame_axis: str | None
) -> tuple[np.ndarray, np.ndarray]:
    if taps.ndim > 3 or (delays is not None and delays.size != max(delays.shape, default=1)):
        raise InputError("taps must be [R, L, N] or, if static, [R, L]; and delays beside it [L]")
    if taps.ndim < 3:
        matrix = np.atleast_2d(taps)
        readings = {"rows": [matrix[..., None]], "columns": [matrix.T[..., None]]}
    else:
        readings = {
            "rows": [taps, taps.transpose(0, 2, 1)],
            "columns": [taps.transpose(2, 1, 0), taps.transpose(2, 0, 1)],
        }
    fitting = [
        reading
        for side in ([frame_axis] if frame_axis else readings)
        for reading in readings[side]
        # Nearly any axis is longer than a frame, so only the documented one may be.
        if (
            reading.shape[2] in (1, size)
            or (reading.shape[2] > size and (frame_axis or reading is taps))
        )
        and (delays is None or reading.shape[1] == delays.size)
    ]
    if not fitting:
        count = "L" if delays is None else delays.size
        raise InputError(
            f"taps has the shape {list(taps.shape)}, but must be [R, {count}, {size}] for frames "
            f"of {size} samples, or [R, {count}] if it is static"
        )
    fitting = [reading for reading in fitting if reading.shape[2] == size] or fitting
    # The taps' axis is the shortest, unless there are only a few realisations.
    chosen, fewest = fitting[0], min(reading.shape[1] for reading in fitting)
    as_documented = (
        chosen.shape[1] == np.atleast_2d(taps).shape[1] and chosen.shape[1] <= PLAUSIBLE_PATHS
    )
    if (
        not frame_axis
        and chosen.shape[1] > fewest
        and not (as_documented and chosen.shape[1] != size)
    ):
        raise _ambiguous("taps", taps)
    lags = np.arange(chosen.shape[1], dtype=float) if delays is None else delays.ravel()
    return chosen[..., -size:], np.broadcast_to(lags, chosen.shape[:2])


def _from_sionna(a: np.ndarray, tau: np.ndarray, size: int) -> Realisations:
    """``a`` is ``[..., P, T]``, and every pair of antennas in it is a realisation."""
    # tau lacks the antenna axes where it is the same for all, and MATLAB drops a last axis of 1.
    spread = [tau, tau[..., None, :, None, :]] if tau.ndim in (3, 4) else [tau]
    for gains, delays in product((a, a[..., None]), spread):
        shape = gains.shape[:-1]
        if delays.size == max(delays.shape, default=1) and shape[-1:] == (delays.size,):
            delays = delays.reshape([1] * (len(shape) - 1) + [-1])
        same_rank = delays.ndim == len(shape) > 0 and delays.shape[-1] == shape[-1]
        if same_rank and all(d in (1, g) for d, g in zip(delays.shape, shape, strict=True)):
            break
    else:
        raise InputError(
            f"a must be [..., paths, time] and tau [..., paths], as Sionna gives them, but are "
            f"{list(a.shape)} and {list(tau.shape)}"
        )
    if 1 < gains.shape[-1] < size:
        raise InputError(
            f"a has {gains.shape[-1]} time steps, but needs one for each of the frame's {size} "
            "samples, or just one if it is static"
        )
    delays = np.broadcast_to(delays, shape).reshape(-1, shape[-1]).astype(float)
    gains = gains[..., -size:].reshape(*delays.shape, -1)
    # The ray tracer pads with paths at the delay -1.
    return Realisations(gains * (delays >= 0)[..., None], delays.clip(0), in_seconds=True)
