"""Timing on a noisy machine: rivals take turns, and each keeps its best."""

import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch

# Frames handled, and the call that handles them.
Trial = tuple[int, Callable[[], object]]
MIN_SECONDS = 0.15


def best_rates(trials: Mapping[str, list[Trial]], rounds: int = 5) -> dict[str, tuple[float, int]]:
    """For each name, the most frames a second that any of its trials reached, and at what batch."""
    best = dict.fromkeys(trials, (0.0, 0))
    for alternatives in trials.values():
        alternatives[0][1]()
    for _ in range(rounds):
        for name, alternatives in trials.items():
            for count, call in alternatives:
                calls, started = 0, time.perf_counter()
                while (elapsed := time.perf_counter() - started) < MIN_SECONDS:
                    call()
                    calls += 1
                best[name] = max(best[name], (count * calls / elapsed, count))
    return best


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads, torch {torch.__version__}"
    )
