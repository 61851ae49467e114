"""The one number by which a sweep ranks a training or an evaluation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any

from nafdm_torch.cli.sweeps import Score
from nafdm_torch.simulation import Results

if TYPE_CHECKING:
    from nafdm_torch.training.fit import TrainingOutcome

LINK_PARTS = ("waveform", "modulation", "channel", "csi", "pilot", "code")
# One burst of errors. Added to each point, it keeps the logarithm of a clean one finite.
BURST_BITS = 4


def training_score(outcome: "TrainingOutcome", folder: Path) -> Score | None:
    """That of the kept weights on the validation set, or of the best so far in a stopped run.

    The checkpoint knows the set that they were scored on, which need not be the one in the config.
    """
    from nafdm_torch.training.best import KeepBest
    from nafdm_torch.training.checkpoints import stored_in

    if not outcome.history or (stored := stored_in(folder)) is None:
        return None
    run, state = stored["run"], stored["callbacks"].get(KeepBest().state_key)
    if state is None or state["best"] is None:
        return None
    last = asdict(outcome.history[-1])
    kept_last = outcome.finished and outcome.kept_step != state["best"]["step"]
    kept = _history_row(last if kept_last else state["best"])
    basis = {part: run.get(part) for part in (*LINK_PARTS, "seed")}
    basis |= {"validation": state["scored_on"], "data": run["data"].get("ranges") or {}}
    value, step = kept.pop("score"), kept.pop("step")
    columns = {"kept_step": step, "steps": outcome.steps, "finished": outcome.finished} | kept
    history = [_history_row(asdict(validation)) for validation in outcome.history]
    return Score(value, str(folder), basis, columns, history)


def _history_row(validation: dict[str, Any]) -> dict[str, Any]:
    rates = {f"ber_{name.replace(' ', '_')}": ber for name, ber in validation["ber"].items()}
    return {key: validation[key] for key in ("step", "score", "loss")} | rates


def evaluation_score(
    results: Results, names: Iterable[str], axis: str, points: Sequence[float], folder: Path
) -> Score:
    """The geometric mean of the BER over these detectors and points, whatever else the run holds.

    A point that was skipped after a clean one counts as that one.
    """
    rates = []
    for name in names:
        for point in points:
            rows = [row for row in results.curve(name) if row[axis] <= point + 1e-6]
            for row in rows[-1:]:
                # Weighted frames reach far below one burst.
                known = results.is_weighted and row["ber"]
                rates.append(
                    row["ber"] if known else (row["bit_errors"] + BURST_BITS) / row["bits"]
                )
    basis = results.link | {"seed": results.seed, axis: sorted(points)}
    return Score(geometric_mean(rates) if rates else math.nan, str(folder), basis)
