"""How often each depth of fade is drawn at one point, from a trial that is not counted."""

from collections.abc import Sequence

import numpy as np
import torch

from nafdm_torch.analysis.fades import PLAIN_SHARE, Mixture
from nafdm_torch.simulation.blocks import Job
from nafdm_torch.streams import TRIAL_KEY, Stream, generator_for, network_seed

FEWEST_FRAMES, MOST_FRAMES = 256, 2048
# A trial misses the rare errors in shallower fades, which weigh much. So each depth's share runs on
# to the shallower ones, falling by the first factor, and the second part of it goes evenly to all.
TAPER, EVEN_PART = 0.55, 0.05
STEPS = 60


@torch.no_grad()
def chosen_mixture(job: Job, snr_db: float, names: Sequence[str]) -> Mixture:
    """The one with which these detectors together need the fewest frames for any precision."""
    assert job.fades is not None
    even, key = job.fades.even_mixture(snr_db), snr_db + TRIAL_KEY
    total = min(MOST_FRAMES, max(FEWEST_FRAMES, job.largest_block // 4))
    size, densities, errors = min(total, job.largest_block), [], []
    for number in range(total // size):
        given = job.fades.draw(size, even, generator_for(Stream.ANALYSIS, job.seed, number, key))
        frames, seed = job.frames_from(given, size, snr_db), network_seed(Stream.ANALYSIS, job.seed)
        densities.append(job.fades.densities(given.gains, even))
        errors.append(torch.stack([job.detect(name, frames, seed).wrong.sum(-1) for name in names]))
    depths, shares = np.array(even).T
    best = _best_shares(torch.cat(densities).numpy(), torch.cat(errors, 1).cpu().numpy(), shares)
    return [[d, share] for d, share in zip(depths.tolist(), best.tolist(), strict=True) if share]


def _best_shares(densities: np.ndarray, errors: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Minimise the sum of the detectors' relative variances, which is convex in the shares.

    Args:
        densities: ``[B, depths]``, over the true one.
        errors: ``[detectors, B]``.
        drawn: The shares in the trial.
    """
    if not (wrong := errors.any(0)).any():
        return drawn
    densities, errors = densities[wrong], errors[errors.any(1)][:, wrong]
    weights = 1 / (densities @ drawn)
    moments = ((errors / (errors @ weights)[:, None]) ** 2).sum(0) * weights
    plain, free = np.eye(len(drawn))[0] * PLAIN_SHARE, np.full(len(drawn), 1 / len(drawn))
    for _ in range(STEPS):
        free *= np.sqrt(moments / (densities @ (plain + (1 - PLAIN_SHARE) * free)) ** 2 @ densities)
        free /= free.sum()
    number = np.arange(len(free))
    tapered, even = np.triu(TAPER ** abs(number - number[:, None])), np.tri(len(free)).T
    spread = (1 - EVEN_PART) * tapered / tapered.sum(0) + EVEN_PART * even / even.sum(0)
    shares = (1 - PLAIN_SHARE) * spread @ free
    # Down, so that the plain share does not fall under its bound.
    shares = np.floor(1e3 * shares) / 1e3
    shares[0] = round(1 - shares[1:].sum(), 3)
    return shares
