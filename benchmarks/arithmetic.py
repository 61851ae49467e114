"""The machine's peak arithmetic rate, and the multiply-adds that each kernel spends on a frame."""

import time
from functools import partial

import numba
import numpy as np
import torch

from nafdm_torch import Frames, SoftID
from nafdm_torch.kernels.simd.lane_types import WIDTH
from nafdm_torch.kernels.simd.lanes import any_lane, lanes_like, mac
from nafdm_torch.kernels.simd.threads import run

CHAINS = 10


@partial(numba.njit, nogil=True)
def _multiply_add(queue: np.ndarray, numbers: np.ndarray, count: int) -> None:
    x, y = lanes_like(numbers, numbers[0]), lanes_like(numbers, numbers[1])
    a, b, c, d, e, f, g, h, i, j = x, x + 1, x + 2, x + 3, x + 4, x + 5, x + 6, x + 7, x + 8, x + 9
    for _ in range(count if queue[0] == 0 else 0):
        a, b, c, d, e = mac(y, a, x), mac(y, b, x), mac(y, c, x), mac(y, d, x), mac(y, e, x)
        f, g, h, i, j = mac(y, f, x), mac(y, g, x), mac(y, h, x), mac(y, i, x), mac(y, j, x)
    numbers[2] = any_lane(a + b + c + d + e + f + g + h + i + j > 0)


def peak_multiply_adds() -> float:
    """Single-precision fused multiply-adds a second, on all threads, from registers alone."""
    numbers, count, threads, times = (
        np.array([0.5, 1, 0], np.float32),
        20_000_000,
        torch.get_num_threads(),
        [],
    )
    for _ in range(8):
        started = time.perf_counter()
        run(_multiply_add, threads, numbers, count)
        times.append(time.perf_counter() - started)
    return threads * count * CHAINS * WIDTH / min(times)


def multiply_adds(detectors: dict[str, torch.nn.Module], frames: Frames) -> dict[str, float]:
    """Real multiply-adds in the products and factorisations. Demapping and copies count as none.

    A group of lanes iterates until its slowest frame is done, so those counts are measured.
    """
    size, taps = frames.received.shape[-1], len(frames.channel.delays)
    band, product, channel = 2 * (taps - 1), size**2 + 8 * size, 4 * size * taps
    equalizer = 2 * size * (taps * (taps + 1) + band * (band + 1) + 4 * band) + channel + product
    trace = 4 * size * band**2
    energies = taps * size * (3 * size + 2 * taps) + 2 * size * (size + 1) + 2 * size**2
    gram, third = 4 * taps * size**2 + 2 * size**2 * (size + 2), (2 * size) ** 3 / 3

    def slowest(per_frame: torch.Tensor) -> float:
        return per_frame.view(-1, WIDTH).amax(-1).float().mean().item()

    def passes(name: str) -> tuple[float, float]:
        detector = detectors[name]
        layers = detector(*frames.observation, trace=True).layers
        decided = torch.stack([detector.constellation.decide(layer.logits) for layer in layers])
        changing = (decided[1:-1] != decided[:-2]).any(-1).sum(0) + 2
        iterations = slowest(changing.clamp_max(detector.iterations))
        rounds = 1 + slowest((decided[-1] != decided[-2]).sum(-1))
        return iterations if type(detector) is SoftID else detector.iterations, rounds

    counts = {
        "mmse": equalizer + trace,
        "id": equalizer + trace + detectors["id"].iterations * product,
    }
    for name, extra in (("soft_id", 0), ("unfolded_soft_id", trace)):
        iterations, rounds = passes(name)
        counts[name] = (
            equalizer
            + extra
            + iterations * product
            + energies
            + rounds * (3 * product + 2 * channel)
        )
    iterations, rounds = passes("unfolded_pic")
    counts["unfolded_pic"] = (
        gram
        + 1.25 * third
        + 2 * product
        + iterations * 6 * size**2
        + rounds * 2 * (product + channel)
    )
    counts["unfolded_ep"] = (
        gram + product + detectors["unfolded_ep"].iterations * (third + 6 * size**2)
    )
    return counts
