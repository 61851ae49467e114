"""The runs of a sweep, from the best to the worst."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nafdm_torch.errors import ResultWarning
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.reporting.settings import all_keys, differing, flattened
from nafdm_torch.reporting.tables import Table, print_table


def report_ranking(jobs: Sequence[Mapping[str, Any]], folder: Path) -> None:
    """Print the ranking, and write ``ranking.csv`` and the trainings' ``histories.csv``.

    Args:
        jobs: Each has its swept values as ``job``, and the fields of a ``Score``.
        folder: The sweep's.
    """
    jobs = sorted(jobs, key=lambda job: (math.isnan(job["value"]), job["value"], job["job"]))
    bases = [flattened(job["basis"]) for job in jobs]
    sets = [basis for index, basis in enumerate(bases) if basis not in bases[:index]]
    rows, histories = [], []
    for rank, (job, basis) in enumerate(zip(jobs, bases, strict=True), start=1):
        swept, place = _swept(job["job"]), {"folder": job["folder"]}
        head = {"rank": rank, "score": job["value"], "set": sets.index(basis) + 1}
        rows.append(head | swept | job["columns"] | place)
        histories += [swept | row | place for row in job["history"]]
    write_csv(folder / "ranking.csv", rows)
    apart = differing(bases)
    hidden = ("folder", *["set"] * (not apart))
    shown = [key for key in all_keys(rows) if key not in hidden]
    cells = [[_cell(row.get(key, "")) for key in shown] for row in rows]
    print_table(Table("The runs by score; lower is better", shown, cells))
    print(f"First: {jobs[0]['folder']}\nRanking: {folder / 'ranking.csv'}")
    if histories:
        write_csv(folder / "histories.csv", histories)
        print(f"Histories: {folder / 'histories.csv'}")
    if apart:
        why = "which gives other frames" if apart == ["seed"] else "so one has the easier task"
        warnings.warn(
            f"only scores with the same number under 'set' are comparable. The others were "
            f"measured with another {', '.join(apart)}, {why}",
            ResultWarning,
            stacklevel=2,
        )


def _swept(job: str) -> dict[str, Any]:
    """``{"optimizer.lr": 0.1}`` from ``optimizer.lr=0.1``."""
    _, *pieces = re.split(r"(?:^|,)([\w./@]+)=", job)
    return {key: _number(text) for key, text in zip(pieces[::2], pieces[1::2], strict=True)}


def _number(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3e}" if 0 < abs(value) < 1e-2 else f"{value:.4g}"
