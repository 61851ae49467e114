"""The theory that an evaluation draws beside its counts, if it is asked for."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from nafdm_torch import checks
from nafdm_torch.analysis import Baseline, diversity_order, evolution, exit_chart, patterns
from nafdm_torch.analysis.bounds import trusted
from nafdm_torch.link import Link

KINDS = ("state_evolution", "union_bound", "exit")


def chosen_theory(theory: Any) -> list[str]:
    given = theory if isinstance(theory, list | tuple) else [] if theory is None else [theory]
    return [checks.one_of("theory", kind, KINDS) for kind in given]


def work_out(
    kinds: Sequence[str],
    link: Link,
    detectors: Mapping[str, nn.Module],
    points: Sequence[float],
    seed: int,
) -> tuple[list[Baseline], dict[str, Any]]:
    """Curves against the SNR, and what else goes into ``Results.theory``."""
    curves: list[Baseline] = []
    rest: dict[str, Any] = {}
    if "union_bound" in kinds:
        curves += trusted(
            "Union bound on ML", points, *patterns.bound_with_error(link, points, seed)
        )
        if link.channel.is_rayleigh():
            rest["diversity_order"] = diversity_order(link, seed)
    if "state_evolution" in kinds:
        rates, errors = evolution.evolve(link, points, evolution.LAYERS_TO_SETTLE, seed)
        curves += trusted("State evolution of VAMP", points, rates[:, -1], errors[:, -1])
        by_point = zip(points, rates.tolist(), strict=True)
        rest["layers"] = [{"snr_db": snr, "ber": own} for snr, own in by_point]
    if "exit" in kinds:
        rest["exit"] = exit_chart(link, detectors, points, seed=seed)
    return curves, rest
