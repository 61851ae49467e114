"""Which axis of a file's gains counts the realisations, which the paths, and which the time.

A layout has the gains as ``[R, P, T]``, with each pair of antennas as a realisation of its own.
Where the shapes allow two readings, it asks.
"""

import math
import re
from typing import Any

import numpy as np

from nafdm_torch import checks
from nafdm_torch.channels.channel_file import QUADRIGA_AXES, ChannelFile
from nafdm_torch.channels.path_order import (
    PLAUSIBLE_PATHS,
    are_snapshots,
    by_delay,
    by_power,
    share_an_array,
    side_of_matrix,
)
from nafdm_torch.channels.realisations import Realisations
from nafdm_torch.errors import InputError
from nafdm_torch.files.axes import as_named, on_side, readings

# Sionna puts receiver, its antenna, transmitter and its antenna before the last two axes.
SIONNA_RANK = 6
# The mean squared step between neighbours, over the variance. Independent ones have 2.
SMOOTH = 0.2
AXES = (
    "name each axis in channel.axes, with R for realisations, L for taps or paths, T for time, and "
    "A and S for receive and transmit antennas, as in channel.axes=RLT"
)
MATRIX = {"rows": ("RL",), "columns": ("LR",)}
OVER_TIME = {"rows": ("RLT", "RTL"), "columns": ("TLR", "LTR")}
#: Gains, delays and Dopplers, as the file has them.
Paths = tuple[np.ndarray, np.ndarray, np.ndarray]


def check_axes(axes: Any) -> str:
    letters = str(axes).upper()
    if not re.fullmatch("[RLTAS]+", letters) or max(map(letters.count, "LT")) > 1:
        raise InputError(f"axes={axes} is unknown; {AXES}. L and T may come only once")
    return letters


def arrange(file: ChannelFile, size: int, frame_axis: str | None, axes: str | None) -> Realisations:
    """Work out the layout, for frames of ``size`` samples."""
    gains, tau = file.arrays[file.form], file.delays if file.form == "a" else None
    if pair := file.form != "gains" and _is_pair(gains, tau):
        if gains.ndim == SIONNA_RANK and file.path.suffix.lower() == ".npz":
            file.warn(
                "a has no axis of time. If it is the ray tracer's paths.a, its phases lack the "
                "carrier's turn over each delay; save what paths.cir() returns"
            )
        gains = gains[0] + 1j * gains[1]
    if file.form == "taps" or file.delays is None:
        found = _tap_layout(gains, file, size, frame_axis, axes)
    else:
        paths, is_open = (gains, file.delays, file.dopplers), not (axes or frame_axis)
        if is_open and not file.axes and (snapshots := _quadriga_layout(paths)):
            found = snapshots
        elif file.form == "a":
            found = _sionna_layout(*paths)
        else:
            found = _path_layout(paths, frame_axis, file.axes if is_open else axes)
    checks.whole_number("number of paths or taps", found.gains.shape[1], 1, checks.MAX_PATHS)
    if pair:
        found.notes.append(f"{file.form} as its real and imaginary parts")
        found.identity["first_axis"] = "real and imaginary"
    found.settle_dopplers(file)
    found.cut_into_frames(file.form, size)
    found.clear_padding(file)
    return found


def _quadriga_layout(paths: Paths) -> Realisations | None:
    """Its paths come before its snapshots. None unless the delays show that."""
    gains, delays, _ = paths
    if gains.ndim != 4 or min(gains.shape[2:]) < 2 or delays.size == max(delays.shape, default=1):
        return None
    if (theirs := _named_paths(paths, QUADRIGA_AXES)) is None:
        return None
    theirs.notes.append("its axes as QuaDRiGa's, with the paths before the snapshots")
    if (ours := _named_paths(paths, "RASL")) is None:
        return theirs
    if not share_an_array(each := ours.delays.reshape(gains.shape)):
        return None
    if are_snapshots(each):
        return theirs
    if by_delay(ours.delays) or by_power(ours.gains):
        return None
    if by_delay(theirs.delays):
        return theirs
    raise InputError(
        f"the gains have the shape {list(gains.shape)}, which is ambiguous; if they are "
        f"QuaDRiGa's, save them as coeff and delay. Or else {AXES}"
    )


def _path_layout(paths: Paths, frame_axis: str | None, axes: str | None) -> Realisations:
    gains = paths[0]
    if axes is None and gains.squeeze().ndim <= 2:
        found = _matrix_of_paths(paths, frame_axis)
        if gains.ndim == 4 and gains.shape[-1] == found.gains.shape[1]:
            found.letters, found.shape = "RAS", gains.shape[:3]
        return found
    if axes is not None and "T" in axes:
        raise InputError(f"channel.axes={axes} has T, but gains over time must be called taps")
    known = axes or (gains.ndim == 4 and frame_axis != "columns")
    layout = _named_paths(paths, axes or "RASL") if known else None
    rival = None if axes or frame_axis else _named_paths(paths, "LSAR")
    turned = layout and rival and (by_delay(rival.delays) or not by_delay(layout.delays))
    if layout and rival and by_power(layout.gains) and not by_power(rival.gains):
        turned = False
    if layout is None or turned:
        shapes = [list(array.shape) for array in paths]
        wanted = f"do not fit channel.axes={axes}" if axes else "are not [R, P] or [R, A, S, P]"
        raise InputError(
            f"gains, delays and dopplers have the shapes {shapes}, which "
            f"{'are ambiguous' if turned else wanted}; {AXES}. Delays and Dopplers may lack the "
            "axes of the antennas, or be one vector"
        )
    return layout


def _named_paths(paths: Paths, axes: str) -> Realisations | None:
    if (gains := as_named(paths[0], axes, "LT")) is None:
        return None
    delays, dopplers = (_beside_gains(values, axes, gains.shape[:-1]) for values in paths[1:])
    if delays is None or dopplers is None:
        return None
    return Realisations(gains, delays, dopplers, axes)


def _beside_gains(values: np.ndarray, axes: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """In ``shape``, which the gains have once their paths are on the last axis."""
    if values.size == max(values.shape, default=1) and values.size in (1, shape[-1]):
        return np.broadcast_to(values.ravel(), shape)
    letters = axes.replace("L", "")
    antennas = [place for place, letter in enumerate(letters) if letter in "AS"]
    for own, absent in ((re.sub("[AS]", "", axes), antennas), (axes, [])):
        if values.ndim <= max(2, len(own)) and (named := as_named(values, own, "LT")) is not None:
            named = np.expand_dims(named[..., 0], absent)
            if all(n in (1, m) for n, m in zip(named.shape, shape, strict=True)):
                return np.broadcast_to(named, shape)
    return None


def _matrix_of_paths(paths: Paths, frame_axis: str | None) -> Realisations:
    given = [np.atleast_2d(array if array.ndim <= 2 else array.squeeze()) for array in paths]
    fitting = {}
    for side in [frame_axis] if frame_axis else MATRIX:
        first, *rest = (array.T if side == "columns" else array for array in given)
        if first.ndim == 2 and (spread := _for_each_path(first.shape, *rest)):
            fitting[side] = Realisations(first[..., None], spread[0], spread[1], "R")
    if not fitting:
        shapes = [list(array.shape) for array in paths]
        raise InputError(f"gains, delays and dopplers must each be [R, P] or [P], but are {shapes}")
    if len(fitting) == 1:
        return fitting.popitem()[1]
    if (chosen := side_of_matrix(fitting)) is None:
        raise InputError(
            f"gains has the shape {list(paths[0].shape)}, which is ambiguous; say where the "
            "realisations run with channel.frame_axis=rows (the first axis) or columns (the last)"
        )
    return fitting[chosen]


def _for_each_path(shape: tuple[int, ...], *arrays: np.ndarray) -> list[np.ndarray]:
    """Each array in the shape ``[R, P]``; nothing unless all fit."""
    # A vector has no orientation: it is the paths' values for all realisations.
    rows = [array.reshape(1, -1) if array.size in (1, shape[1]) else array for array in arrays]
    fit = all(array.shape in (shape, (1, shape[1]), (1, 1)) for array in rows)
    return [np.broadcast_to(array, shape) for array in rows] if fit else []


def _tap_layout(
    taps: np.ndarray, file: ChannelFile, size: int, frame_axis: str | None, axes: str | None
) -> Realisations:
    delays, dopplers = file.delays, file.dopplers
    if delays is not None and delays.size != max(delays.shape, default=1):
        raise InputError(f"the delays beside taps must be [L], but are {list(delays.shape)}")
    count = None if delays is None else delays.size
    named = axes or _usual_tap_axes(taps, count, size, frame_axis)
    gains = as_named(taps, named, "LT") if named else _inferred_taps(taps, count, size, frame_axis)
    if gains is None:
        raise InputError(f"taps has the shape {list(taps.shape)}, but channel.axes={named}; {AXES}")
    if count not in (None, gains.shape[-2]):
        raise InputError(
            f"taps has {gains.shape[-2]} taps when its axes are {named}, but {count} delays; {AXES}"
        )
    if gains.shape[-1] == 1:
        dopplers = _tap_dopplers(dopplers, gains.shape[:-1], axes)
    lags = np.arange(gains.shape[-2]) if delays is None else delays.ravel()
    return Realisations(gains, np.broadcast_to(lags, gains.shape[:-1]), dopplers, named or "R")


def _usual_tap_axes(taps: np.ndarray, count: int | None, size: int, frame_axis: str | None) -> str:
    """For frames of ``size`` samples; or none. ``count`` is L, where the file's delays tell it."""
    if taps.ndim >= SIONNA_RANK:
        return _sionna_axes(taps) + "TL"
    if taps.ndim != 5 or taps.shape[-1] != size or frame_axis == "columns":
        return ""
    if frame_axis is None and len(taps) == size and count in (None, taps.shape[1]):
        raise InputError(f"taps has the shape {list(taps.shape)}, which is ambiguous; {AXES}")
    return "RASLT"


def _inferred_taps(
    taps: np.ndarray, count: int | None, size: int, frame_axis: str | None
) -> np.ndarray:
    start = f"taps has the shape {list(taps.shape)}"
    given, sides = np.atleast_2d(taps), MATRIX if taps.ndim < 3 else OVER_TIME
    every = readings(given, on_side(sides, frame_axis), "RLT") if taps.ndim <= 3 else []
    fitting = [
        reading
        for reading, order in every
        # Nearly any axis is longer than a frame, so only the documented one may be.
        if (
            reading.shape[2] in (1, size)
            or (reading.shape[2] > size and (frame_axis or order == "RLT"))
        )
        and count in (None, reading.shape[1])
    ]
    if not fitting:
        raise InputError(
            f"{start}, but must be [R, {count or 'L'}, {size} or more] for frames of {size} "
            f"samples, or [R, {count or 'L'}] if it is static; or else {AXES}"
        )
    fitting = [reading for reading in fitting if reading.shape[2] == size] or fitting
    chosen = fitting[0]
    if frame_axis:
        return chosen
    realisations, length, steps = chosen.shape
    if length == 1 < realisations and steps >= 2 * size and count is None:
        raise InputError(
            f"{start}, which is ambiguous; set channel.axes=LRT if it is one trace of "
            f"{realisations} taps, or channel.axes=RLT if it is {realisations} flat channels"
        )
    if steps == 1 and realisations >= 2 * size and _is_smooth(chosen):
        static = "".join("R" if n == realisations else "L" for n in taps.shape if n > 1)
        raise InputError(
            f"{start}, which is ambiguous, since it changes smoothly along its {realisations} "
            f"values; set channel.axes={static.replace('R', 'T')} if they are samples in time, or "
            f"channel.axes={static} if they are static realisations"
        )
    # The taps' axis is the shortest, unless there are only a few realisations.
    as_documented = length == np.atleast_2d(taps).shape[1] <= PLAUSIBLE_PATHS and length != size
    too_long = count is None and length >= 2 * max(size, PLAUSIBLE_PATHS)
    if too_long or (length > min(reading.shape[1] for reading in fitting) and not as_documented):
        raise InputError(
            f"{start}, which is ambiguous; say where the realisations run with "
            f"channel.frame_axis=rows (the first axis) or columns (the last), or {AXES}"
        )
    return chosen


def _is_smooth(gains: np.ndarray) -> bool:
    gains = np.nan_to_num(gains).astype(complex)
    return bool(0 < np.mean(abs(np.diff(gains, axis=0)) ** 2) < SMOOTH * gains.var(0).mean())


def _tap_dopplers(dopplers: np.ndarray, full: tuple[int, ...], axes: str | None) -> np.ndarray:
    """One for each of the static taps ``[..., L]``."""
    if axes is not None and set(axes) & set("AS"):
        named = _beside_gains(dopplers, axes.replace("T", ""), full)
        if named is not None:
            return named
    shape = math.prod(full[:-1]), full[-1]
    for turned in (dopplers, dopplers.squeeze(), dopplers.squeeze().T):
        if spread := _for_each_path(shape, turned):
            return spread[0]
    raise InputError(
        f"the Dopplers beside taps must be {list(shape)} or [{shape[1]}], but are "
        f"{list(dopplers.shape)}"
    )


def _is_pair(gains: np.ndarray, tau: np.ndarray | None) -> bool:
    """Whether the first axis has the real and the imaginary part, as the ray tracer's does."""
    if np.iscomplexobj(gains) or gains.shape[:1] != (2,):
        return False
    if tau is None:
        return gains.ndim > SIONNA_RANK
    as_pair, as_real = (_sionna_reading(a, tau) is not None for a in (gains[0], gains))
    if as_pair and as_real and gains.ndim < SIONNA_RANK:
        raise InputError(
            f"a is real and has the shape {list(gains.shape)}, which is ambiguous; save "
            "a[0] + 1j * a[1] if those are its two parts, or a + 0j if they are two channels"
        )
    return as_pair


def _sionna_layout(a: np.ndarray, tau: np.ndarray, dopplers: np.ndarray) -> Realisations:
    """From ``a`` as ``[..., P, T]``."""
    if (reading := _sionna_reading(a, tau)) is None:
        raise InputError(
            f"a must be [..., paths, time] and tau [..., paths], as Sionna gives them, but are "
            f"{list(a.shape)} and {list(tau.shape)}"
        )
    gains, delays = reading
    shape = gains.shape[:-1]
    # Gains over time need no Dopplers, whatever their shape.
    alike = gains.shape[-1] > 1 or dopplers.size == 1
    shifts = np.broadcast_to(dopplers.flat[0], shape) if alike else _like_tau(dopplers, shape)
    if shifts is None:
        raise InputError(
            f"the Dopplers must have the shape of tau, {list(tau.shape)}, but have "
            f"{list(dopplers.shape)}"
        )
    return Realisations(gains, delays, shifts, _sionna_axes(gains))


def _sionna_axes(array: np.ndarray) -> str:
    """Before the last two, it has any batch, receiver, its antenna, transmitter and its antenna."""
    return "R" * (array.ndim - 2) if array.ndim < SIONNA_RANK else "R" * (array.ndim - 5) + "ASS"


def _sionna_reading(a: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    # MATLAB drops a last axis of 1.
    for gains in (a, a[..., None]):
        if (delays := _like_tau(tau, gains.shape[:-1])) is not None:
            return gains, delays
    return None


def _like_tau(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """A value for each path of ``[..., P]``. Axes of antennas are absent where all are alike."""
    if values.size == max(values.shape, default=1) and shape[-1:] == (values.size,):
        return np.broadcast_to(values.ravel(), shape)
    for spread in [values, values[..., None, :, None, :]] if values.ndim in (3, 4) else [values]:
        same_rank = spread.ndim == len(shape) > 0 and spread.shape[-1] == shape[-1]
        if same_rank and all(n in (1, m) for n, m in zip(spread.shape, shape, strict=True)):
            return np.broadcast_to(spread, shape)
    return None
