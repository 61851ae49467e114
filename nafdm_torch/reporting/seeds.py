"""Runs that differ in a seed alone: evaluations add their frames, and trainings give a band."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

from nafdm_torch.description import without_keys
from nafdm_torch.digests import digest
from nafdm_torch.reporting.curves import Curve
from nafdm_torch.reporting.settings import BOOKKEEPING, has_command_config
from nafdm_torch.reporting.style import RATES, SNR_AXES
from nafdm_torch.reporting.tables import Row
from nafdm_torch.simulation import Results
from nafdm_torch.simulation.pooling import pool, why_not_pooled


def pooled(runs: Mapping[str, Results]) -> dict[str, Results]:
    """Evaluations that differ in their seed alone, as one, unless their labels differ."""
    sets: list[dict[str, Results]] = []
    for name, run in runs.items():
        for others in sets:
            members = [*others.values(), run]
            if _own_words(members[0]) == _own_words(run) and not why_not_pooled(members):
                others[name] = run
                break
        else:
            sets.append({name: run})
    found: dict[str, Results] = {}
    for same in sets:
        name, run = next(iter(same.items()))
        if len(same) > 1:
            run = replace(pool(list(same.values())), label=_without_seed(run.label))
            name = run.label if run.label and run.label not in {*runs, *found} else name
        found[name] = run
    return found


def _without_seed(label: str) -> str:
    return ", ".join(part for part in label.split(", ") if not re.fullmatch(r"seed=\d+", part))


def _own_words(run: Results) -> tuple[str, object]:
    """What the user says of a run, beyond its description."""
    config = {} if has_command_config(run) else run.config
    return _without_seed(run.label), without_keys(config, ("seed", *BOOKKEEPING))


def training_kind(run: Results, name: str) -> tuple[str, int] | None:
    """What a curve shares with those of other trainings, and the seed of its own."""
    if (training := run.summary.get("trainings", {}).get(name)) is None:
        return None
    shared = without_keys(
        {"link": run.link, "detector": run.detectors[name]}, ("weights", "values")
    )
    return digest([shared, training["settings"]]), training["seed"]


def training_sets(kinds: Sequence[tuple[str, int] | None]) -> list[list[int]]:
    """The numbers of the curves, in sets that are of one kind and differ in the seed."""
    sets: dict[object, list[int]] = {}
    for index, kind in enumerate(kinds):
        seeds = [other[1] for other in kinds if kind and other and other[0] == kind[0]]
        together = kind and len(set(seeds)) == len(seeds)
        sets.setdefault(kind[0] if kind and together else index, []).append(index)
    return list(sets.values())


def shared_name(names: Sequence[str]) -> str:
    """``net`` for ``net_seed0`` and ``net_seed1``."""
    if len(set(names)) == 1:
        return names[0]
    stems = {re.sub(r"[\W_]*(seed)?[\W_]*\d+$", "", name) for name in names}
    return stems.pop() if len(stems) == 1 and all(stems) else "/".join(names)


def band(label: str, curves: Sequence[Sequence[Row]], style: Mapping[str, Any], y: str) -> Curve:
    """The median of the trainings that have each point, between their least and their most."""
    label += f", median and range of {len(curves)} trainings"
    rows = [row for curve in curves for row in curve if y in row]
    points = sorted({row["snr_db"] for row in rows})
    middles = (_middle([row for row in rows if row["snr_db"] == snr], y) for snr in points)
    return Curve(label, [row | {"label": label} for row in middles], style, band=True)


def _middle(rows: Sequence[Row], y: str) -> Row:
    values = [row[y] for row in rows]
    # A point without errors has only a bound.
    highest = max(row[y] or row[f"{y}_high"] for row in rows) if y in RATES else max(values)
    found = {key: rows[0][key] for key in ("detector", *SNR_AXES)} | {"trainings": len(rows)}
    if settling := [row["frames_to_settle"] for row in rows if "frames_to_settle" in row]:
        found["frames_to_settle"] = max(settling)
    return found | {y: median(values), f"{y}_low": min(values), f"{y}_high": highest}
