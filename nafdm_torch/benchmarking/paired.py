"""Comparing detectors that saw the same frames, by a bootstrap over lots of those frames.

Every curve is drawn again from the same lots, so a fade that hurts two detectors alike drops out of
their difference.
"""

from functools import cache, lru_cache

import numpy as np

from nafdm_torch.simulation.crossing import Estimate
from nafdm_torch.simulation.tally import LOTS
from nafdm_torch.simulation.weighted import TAIL

DRAWS = 2000
# Added to the merit of a curve that misses the target, so that it ranks behind all that reach it.
MISSED = 1e4


@lru_cache(maxsize=256)
def merits(
    points: tuple[tuple[float, int], ...], lots: tuple[tuple[int, ...], ...], target: float
) -> np.ndarray:
    """``[1 + DRAWS]``: that of the curve as counted, and of each draw. Lower is better.

    It is the SNR at which the curve first falls to the target, or else follows its lowest BER.

    Args:
        points: Each one's SNR and its number of bits.
        lots: Each one's bit errors, lot by lot.
    """
    snr_db, bits = np.array(points).T
    errors = np.stack([_draws(point) @ own for point, own in enumerate(lots)], 1)
    # A point without errors counts as half of one.
    above = np.log10(np.maximum(errors, 0.5) / bits / target)
    reached, draws = above <= 0, np.arange(len(above))
    after = reached.argmax(1)
    before = np.maximum(after - 1, 0)
    high, low = above[draws, before], above[draws, after]
    share = high / np.where(after > 0, high - low, 1)
    at = snr_db[before] + (snr_db[after] - snr_db[before]) * share
    # One that is there from the first point on is ahead of the rest by its BER at that point.
    return np.where(reached.any(1), np.where(after > 0, at, snr_db[0] + low), MISSED + above.min(1))


@cache
def _draws(point: int) -> np.ndarray:
    """``[1 + DRAWS, LOTS]``: how often each lot is taken. The first line takes each once."""
    drawn = np.random.default_rng(point).multinomial(LOTS, [1 / LOTS] * LOTS, DRAWS)
    return np.vstack([np.ones(LOTS), drawn])


def difference(ours: np.ndarray, theirs: np.ndarray) -> Estimate:
    """With its 95 % interval, which is open at an end where a curve may miss the target."""
    value, *drawn = ours - theirs
    low, high = np.quantile(drawn, [TAIL, 1 - TAIL])
    ends = (end if abs(end) < MISSED / 2 else np.copysign(np.inf, end) for end in (low, high))
    return Estimate(float(value), *map(float, ends))


def is_lower(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return bool((ours >= theirs)[1:].mean() < TAIL)
