"""How long a run is taking: one bar for terminals and notebooks. A log file gets none."""

import sys

from tqdm import tqdm

# A run that may take longer says so.
LONG_SECONDS = 2 * 3600


def duration(seconds: float) -> str:
    """Such as ``3 hours``."""
    units = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if seconds >= 1.5 * unit[1]), ("seconds", 1))
    return f"{max(2, seconds / size):,.0f} {name}"


def is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress_bar(total: float, shown: bool = True, done: float = 0) -> tqdm:
    return tqdm(
        total=total,
        initial=done,
        disable=not (shown and is_watched()),
        leave=False,
        miniters=0,
        dynamic_ncols=True,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}",
    )
