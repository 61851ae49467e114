"""Evaluations that differ in their seed alone, as one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from nafdm_torch.compat.runs import differences
from nafdm_torch.errors import InputError
from nafdm_torch.identity.fingerprints import Findings
from nafdm_torch.simulation.tally import Tally

if TYPE_CHECKING:
    from nafdm_torch.simulation.results import Results


NO_PROBE = {"probe": None}


def why_not_pooled(runs: Sequence["Results"]) -> str:
    """Nothing if they are one experiment on independent frames."""
    seeds = [seed for run in runs for seed in run.summary.get("seeds", [run.seed])]
    if len(set(seeds)) < len(seeds):
        return "two have the same seed, and so the same frames"
    first, *others = runs
    for run in others:
        findings = Findings(
            differences(first.frames_identity | {"seed": run.seed}, run.frames_identity)
        )
        findings.changes += differences(first.detectors, run.detectors, "detectors")
        # Probes at other SNRs cannot be compared, but the code can.
        probes = (
            {} if first.fingerprint.get("snr_db") == run.fingerprint.get("snr_db") else NO_PROBE
        )
        for part in sorted(first.fingerprint.keys() & run.fingerprint.keys() - {"snr_db"}):
            if first.fingerprint[part] and run.fingerprint[part]:
                findings.compare(part, first.fingerprint[part], run.fingerprint[part] | probes)
        if findings.changes:
            return f"they differ in more than the seed: {', '.join(findings.changes)}"
    return ""


def pool(runs: Sequence["Results"]) -> "Results":
    if reason := why_not_pooled(runs) if runs else "there are none":
        raise InputError(f"the runs cannot be pooled, since {reason}")
    tallies: dict[tuple[str, float], Tally] = {}
    for run in runs:
        for point, tally in run.tallies.items():
            tallies[point] = tallies.get(point, Tally()) + tally
    seeds = sorted(seed for run in runs for seed in run.summary.get("seeds", [run.seed]))
    last_first = runs[::-1]
    return replace(
        runs[0],
        summary=runs[0].summary | {"seeds": seeds},
        tallies=tallies,
        baselines=list(
            {point[:2]: point for run in last_first for point in run.baselines}.values()
        ),
        multiplications={
            k: value for run in last_first for k, value in run.multiplications.items()
        },
        capacity={snr: value for run in last_first for snr, value in run.capacity.items()},
        mixtures={},
    )
