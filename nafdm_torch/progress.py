"""One progress bar for terminals and notebooks. A log file gets none."""

import sys

from tqdm import tqdm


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
