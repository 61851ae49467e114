"""Phase noise with a measured spectrum."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

#: Pairs of an offset in hertz and a level in dBc/Hz.
Mask = tuple[tuple[float, float], ...]
# A frame is cut from a stretch this many times as long, so that its two ends are not joined.
STRETCH = 4
GRID_POINTS = 2**14


@lru_cache(maxsize=8)
def line_powers(mask: Mask, rate: float, size: int) -> tuple[np.ndarray, float]:
    """The phase's variance at each frequency of a stretch, and that of its slope in a sample.

    The level L(f) is the two-sided density of the phase. It runs straight between the points on a
    logarithmic plot, and stays level beyond them. Each line stands for the frequencies round it,
    so that slow ones keep their mean squared slope. Those below the first line are the slope.
    """
    offsets, levels = np.array(mask).T
    count = STRETCH * size
    edges = np.minimum(np.arange(count // 2 + 1) + 0.5, count / 2) * rate / count
    fine = np.geomspace(min(offsets[0], edges[0]) / 100, rate / 2, GRID_POINTS)
    grid = np.union1d(fine, edges)
    moment = grid**2 * 10 ** (np.interp(np.log(grid), np.log(offsets), levels) / 10)
    below = np.append(0, np.cumsum(np.diff(grid) * (moment[1:] + moment[:-1]) / 2))
    parts = 2 * np.diff(np.interp(edges, grid, below), prepend=0)
    lines = parts[1:] / (np.arange(1, len(parts)) * rate / count) ** 2
    return np.append(0, lines), float(parts[0]) * (2 * math.pi / rate) ** 2


def variances(mask: Mask, rate: float, size: int) -> tuple[float, float]:
    """Of the phase about its mean over a frame, and of its step from one sample to the next."""
    lines, slope = line_powers(mask, rate, size)
    angles = np.pi * np.arange(1, len(lines)) / (STRETCH * size)
    in_mean = (np.sin(size * angles) / (size * np.sin(angles))) ** 2
    about_mean = lines[1:] @ (1 - in_mean) + slope * (size**2 - 1) / 12
    return float(about_mean), float(lines[1:] @ (2 * np.sin(angles)) ** 2 + slope)


def drawn(mask: Mask, rate: float, shape: torch.Size, generator: torch.Generator) -> Tensor:
    """Phases ``[..., N]`` in radians and in double precision."""
    size, device = shape[-1], generator.device
    lines, slope = line_powers(mask, rate, size)
    each = (*shape[:-1], len(lines), 2)
    parts = torch.randn(each, dtype=torch.float32, generator=generator, device=device).double()
    ramp = parts[..., 0, :1] * math.sqrt(slope) * torch.arange(size, device=device)
    if not shape.numel():
        return ramp
    spectrum = torch.view_as_complex(parts) * torch.from_numpy(np.sqrt(lines)).to(device)
    return ramp + torch.fft.ifft(spectrum, STRETCH * size, norm="forward")[..., :size].real
