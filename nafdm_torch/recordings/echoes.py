"""Paths that a receiver does not allow for, and a receiver that does."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.pilots.framing import Spread
from nafdm_torch.receivers.receiver import ESTIMATORS
from nafdm_torch.receivers.stage import Stage, stage_for
from nafdm_torch.receivers.unknowns import Unknowns
from nafdm_torch.recordings.judge import Judge, Measured, Verdict
from nafdm_torch.state import twin
from nafdm_torch.waveforms.ici import squared_magnitude

# Dopplers are looked for up to this many bins beyond the bound, in steps of a half.
FURTHER, MOST_FRAMES = 4, 8
# An echo counts if it is this share of what is left, and this share of the strongest such echo.
WORTH, AMONG_OTHERS = 0.05, 0.3
# A path counts from this share of the noise on, and counts no more beyond the second.
FAINT, PLAIN = 0.2, 4.0
# The share of the paths that may lie beyond either end of their delays or Dopplers.
STRAY = 0.02


def echoes_beyond(judge: Judge, verdict: Verdict, frames: np.ndarray) -> np.ndarray:
    """The delays and the offsets in bins ``[2, E]`` at which what is left resembles the frames."""
    chosen = torch.from_numpy(np.flatnonzero(frames)[-MOST_FRAMES:])
    sent, left = verdict.sent[chosen], verdict.left[chosen]
    size, (delays, doppler) = judge.size, judge.spread
    longest = min(max(judge.link.waveform.cp_length, delays[-1]), size // 4)
    lags = np.arange(min(delays[0], delays[-1] - longest) - 1, longest + 1)
    reach = min(math.ceil(2 * (doppler + FURTHER)), size - 1)
    steps = np.arange(-reach, reach + 1)
    # The verdict's noise has a floor, below which rounding would pass for echoes.
    usual = torch.from_numpy(size * verdict.noise / verdict.power)[chosen].sqrt()
    left = left / usual.to(left.real)[:, None, None]
    products = (left[:, :, None] * sent.roll(int(lag), -1).conj()[:, None] for lag in lags)
    spectra = [torch.fft.fft(product, 2 * size)[..., steps] for product in products]
    excess = squared_magnitude(torch.stack(spectra)).mean((1, 2, 3)).cpu().numpy() - 1
    excess[np.isin(lags, delays)[:, None] & (np.abs(steps) <= 2 * doppler)] = 0
    looks = left.shape[:2].numel() * sent.shape[1]
    # Noise alone gives the mean of so many exponentials, which passes this once in a million.
    least = max(10 / looks + 5 / looks**0.5, WORTH * size / sent.shape[1])
    rows, columns = np.nonzero(excess > max(least, AMONG_OTHERS * excess.max()))
    # Of the half steps round an echo, the peak alone.
    beside = np.pad(excess, ((0, 0), (1, 1)))
    peak = excess[rows, columns] >= np.maximum(beside[rows, columns], beside[rows, columns + 2])
    return np.stack([lags[rows], steps[columns] / 2])[:, peak]


def extents(measured: Measured, plain: float = PLAIN) -> np.ndarray | None:
    """The least and the largest delay, and likewise frequency, of the paths: ``[2, 2]``."""
    clarity, *columns = measured.paths.swapaxes(0, 1).reshape(3, -1)
    if not (weights := np.minimum(clarity, plain) * (clarity > FAINT)).any():
        return None

    def ends(values: np.ndarray) -> np.ndarray:
        shares = weights[values.argsort()].cumsum() / weights.sum()
        return np.sort(values)[np.searchsorted(shares, [STRAY, 1 - STRAY])]

    return np.stack([ends(values) for values in columns])


def allowing(judge: Judge, longest: int, doppler: float) -> Judge:
    """A judge for such paths, as far as the user has left the bounds to us."""
    link, (delays, bound) = judge.link, judge.spread
    assert link.pilot is not None
    if link.pilot.max_delay is None:
        delays = range(delays[0], max(delays[-1], min(longest, link.waveform.cp_length)) + 1)
    if link.pilot.max_doppler is None and doppler > bound:
        bound = math.ceil(2 * doppler + 0.5) / 2
    estimating, spread = stage_for("estimation", judge.lender), Spread(delays, bound)
    # A learned estimator is built for its number of taps, and a profile is the user's word.
    fixed = type(estimating.estimator) not in ESTIMATORS.values()
    if spread == judge.spread or fixed or estimating.options["power_profile"]:
        return judge
    # What was sent stays as it is, though the pilot's guards would follow the spread.
    wider = twin(link, layout=replace(link.layout, spread=spread))  # type: ignore[type-var]
    try:
        return Judge(judge.signal, wider, _on_link(judge.lender, wider), judge.period)
    except InputError:  # More unknowns than can be estimated.
        return judge


def _on_link(module: nn.Module, link: Link) -> nn.Module:
    """The same stages with the same weights, for the link's spread."""
    if not isinstance(module, Stage):
        return module
    changes = {"layout": link.layout, "detector": _on_link(module.detector, link)}
    if module.role == "estimation":
        unknowns = Unknowns(link)
        return twin(module, **changes, unknowns=unknowns, basis=unknowns.basis)
    return twin(module, **changes)
