"""Timing on a noisy machine: rivals take turns, and each keeps its best."""

import platform
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import torch

from nafdm_torch.reporting.tables import Table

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
        f"{names[0] if names else platform.processor()}, "
        f"{torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads, torch {torch.__version__}"
    )


@torch.no_grad()
def print_tables(*parts: Callable[[], Iterator[Table]]) -> None:
    """Run the parts that the command line names, or else all, and print Markdown."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for table in part():
                print(f"{table.title}\n\n{table.markdown()}", flush=True)
