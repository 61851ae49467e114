"""The rate that a decoder can get from a detector's logits, at their best scale.

At the scale s, a bit b with the logit L is worth 1 - log2(1 + exp(-s (2 b - 1) L)). The best scale
is known only at the end, so losses are kept for a grid of scales. They are whole numbers, which
add up alike however a run is split, and they are kept for groups of frames, whose scatter gives
the interval.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from nafdm_torch.simulation.crossing import Estimate

#: The rate settles long before a low BER does, so only the first frames of a point count.
MOST_FRAMES = 2**15
# Changing any of the rest needs a new results format version.
GROUPS = 16
SCALES = 2 ** (np.arange(-20, 13) / 2)
# Logits are rounded to 8 steps an octave between these powers of 2, and losses to 2^-16 bits.
LOWEST, HIGHEST, STEP_BITS = -12, 16, 3
UNIT = 2**16
# A frame of the weight 1 counts this many times. Only a ratio is read off the sums.
WEIGHT_UNIT = 2**14
BINS = (HIGHEST - LOWEST) << STEP_BITS

#: For each group: its bits, and their loss at each scale.
Losses = tuple[tuple[int, ...], ...]


@cache
def _loss_table() -> np.ndarray:
    """``[2 BINS, 1 + scales]``: the logits of the right sign, and then those of the wrong one."""
    octave, step = np.divmod(np.arange(BINS), 2**STEP_BITS)
    sizes = 2.0 ** (LOWEST + octave) * (1 + (step + 0.5) / 2**STEP_BITS)
    losses = np.logaddexp(0, np.concatenate([-sizes, sizes])[:, None] * SCALES) / math.log(2)
    # No sum overflows with this, and a scale at which it is reached is far from the best.
    whole = np.rint(UNIT * np.minimum(losses, 2**12)).astype(np.int64)
    return np.pad(whole, ((0, 0), (1, 0)), constant_values=1)


def losses_of(
    logits: Tensor, bits: Tensor, numbers: Tensor, weights: Tensor | None = None
) -> Losses:
    """For frames ``[B, ...]``. Those with the same one of the ``numbers`` ``[B]`` share a group."""
    sizes = logits.float().abs().clamp_(2.0**LOWEST, 2.0**HIGHEST * (1 - 1e-6))
    # A float's leading bits are its octave and the step within that.
    bins = (sizes.view(torch.int32) >> (23 - STEP_BITS)).sub_((LOWEST + 127) << STEP_BITS)
    bins = bins.add_((logits > 0) != bits, alpha=BINS).flatten(1)
    bins += (numbers % GROUPS * 2 * BINS).to(bins)[:, None]
    if weights is not None:
        weights = (weights * WEIGHT_UNIT).round().repeat_interleave(bins.shape[1])
    counts = bins.flatten().cpu().bincount(weights, GROUPS * 2 * BINS).long().view(GROUPS, -1)
    return tuple(map(tuple, (counts.numpy() @ _loss_table()).tolist()))


def bit_metric_rate(losses: Losses) -> Estimate:
    """What one bit is worth, from 0 to 1, with its 95 % interval."""
    table = np.array([group for group in losses if group[0]], float)
    bits, by_scale = table[:, 0], table[:, 1:] / UNIT
    total = by_scale.sum(0)
    best = int(total.argmin())
    own = by_scale[:, best]
    if 0 < best < len(SCALES) - 1:
        # The lowest point of a parabola through the three best scales.
        before, here, after = total[best - 1 : best + 2]
        at = (before - after) / (2 * max(before - 2 * here + after, 1e-300))
        weights = at * (at - 1) / 2, 1 - at**2, at * (at + 1) / 2
        own = by_scale[:, best - 1 : best + 2] @ weights
    loss, count = own.sum() / bits.sum(), len(bits)
    margin = 1.0
    if count > 1:
        error = math.sqrt(((own - loss * bits) ** 2).sum() * count / (count - 1)) / bits.sum()
        margin = stdtrit(count - 1, 0.975) * error
    rate = float(np.clip(1 - loss, 0, 1))
    return Estimate(rate, float(max(rate - margin, 0)), float(min(rate + margin, 1)))
