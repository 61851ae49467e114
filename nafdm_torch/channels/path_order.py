"""Signs that an axis of a file counts paths, and not realisations or snapshots."""

import numpy as np

from nafdm_torch.channels.realisations import Realisations

# Beyond this many paths a realisation, a matrix with fewer rows than columns may well be turned.
PLAUSIBLE_PATHS = 32
# One path's delay moves by less than this share of the paths' spread between two snapshots, and
# between the antennas of an array.
CREEP = 0.05
# Along a track it moves evenly: its step changes by less than this share.
EVEN = 0.25
# Powers that were stored in single precision, or in dB, may be out of order by this share.
ROUNDING = 1e-4


def by_delay(delays: np.ndarray) -> bool:
    """Paths ``[..., P]`` differ in delay, and usually come in its order."""
    steps = delay_steps(delays)
    return bool((steps >= 0).all() and steps.any())


def by_power(gains: np.ndarray) -> bool:
    """DeepMIMO puts the strongest of the paths ``[R, P, 1]`` first."""
    sizes = np.nan_to_num(abs(gains[..., 0].astype(complex)))
    steps, slack = np.diff(sizes), ROUNDING * sizes[:, :-1]
    return bool((steps <= slack).all() and (steps < -slack).any())


def delay_steps(delays: np.ndarray, order: int = 1) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.diff(delays, order))


def are_snapshots(delays: np.ndarray) -> bool:
    """Whether the last axis of ``[..., P, S]`` follows each of P paths along a track."""
    if min(delays.shape[-2:]) < 2 or not np.isfinite(delays).all():
        return False
    step, bend = (abs(delay_steps(delays, order)).max(initial=0) for order in (1, 2))
    rounding = np.finfo(np.float32).eps * 4 * abs(delays).max()
    return bool(step < CREEP * np.ptp(delays, axis=-2).min() and bend <= EVEN * step + rounding)


def share_an_array(delays: np.ndarray) -> bool:
    """Whether the first two axes of ``[A, S, P, R]`` are antennas that see the same paths."""
    delays = np.nan_to_num(delays, posinf=0, neginf=0)
    return bool(np.ptp(delays, axis=(0, 1)).max() < CREEP * np.ptp(delays, axis=2).max())


def side_of_matrix(both: dict[str, Realisations]) -> str | None:
    """Where the realisations run, if the numbers show it."""
    delays = both["rows"].delays
    rows, columns = delays.shape
    for side, other in (("rows", "columns"), ("columns", "rows")):
        along = both[other].delays
        steps = abs(delay_steps(along))
        if along.shape[1] < 3 or not steps.any() or not are_snapshots(along):
            continue
        # Paths on a grid, at times of arrival that are far apart, look much the same.
        on_grid = np.ptp(steps) < 1e-3 * steps.max()
        tiny = steps.max() < CREEP / 10 * np.ptp(along)
        if not by_delay(along) or (tiny and not on_grid):
            return side
        if tiny or not on_grid:
            return None
    ordered = [side for side, reading in both.items() if by_delay(reading.delays)]
    strongest_first = [s for s, r in both.items() if r.gains.shape[1] > 2 and by_power(r.gains)]
    if strongest_first == ["rows"] and not (ordered == ["columns"] and rows > 2):
        return "rows"
    # Times of arrival are in order too, along a track that leads away from the transmitter.
    track = rows > max(columns, PLAUSIBLE_PATHS) and (delays[0] != 0).all()
    rows_are_level = not delay_steps(delays).any()
    if ordered == ["columns"] and (rows > 2 or rows_are_level) and not track:
        return None if strongest_first == ["rows"] else "columns"
    doubted = columns > max(rows, PLAUSIBLE_PATHS) or ordered or strongest_first == ["columns"]
    return None if ordered != ["rows"] and (doubted or are_snapshots(delays)) else "rows"
