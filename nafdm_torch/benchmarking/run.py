"""The whole benchmark, from Python or behind ``nafdm-benchmark``."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import nn

from nafdm_torch import checks
from nafdm_torch.benchmarking.entries import RIVALS, Attempt, Entry
from nafdm_torch.benchmarking.links import LINKS, BenchmarkLink
from nafdm_torch.benchmarking.scores import Score, Scores
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.files.safe import owning
from nafdm_torch.simulation import LocalExecutor, RayExecutor

Links = Sequence[str | BenchmarkLink] | str | BenchmarkLink | None


def benchmark(
    networks: Mapping[str, Callable[..., nn.Module]],
    links: Links = None,
    output_dir: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    rerun: bool | Sequence[str] = False,
    recipes: Mapping[str, Recipe] | None = None,
    executor: LocalExecutor | RayExecutor | None = None,
    device: str = "cpu",
    overwrite: bool = False,
) -> Scores:
    """Train each network on each link as the rivals were, and score it on their test frames.

    A link that a network cannot take gets the reason in place of a score.

    Args:
        networks: By name. Each is called as ``(waveform, constellation)``, so a class serves.
        links: Names such as ``"paper"``, or links of your own; by default all that are shipped.
        output_dir: Gets the tables, the plots and each training. The same call resumes.
        seed: Of the trainings. The test frames are always the same.
        rerun: The rivals to train and count again, or True for all. The others' counts are shipped.
        recipes: By a network's name, in place of its class's. Only the loss, the clipping and the
            first learning rate to try are taken.
        executor: Where each network runs on each link; in this process by default.
        device: For training and counting. Times are always taken on one core of the CPU.
        overwrite: Start anew, and replace the runs of these networks in ``output_dir``.
    """
    own, chosen = _entries(networks, recipes or {}), _links(links)
    again, seed = _rivals_to_run(rerun), checks.seed(seed)
    device = str(checks.device("device", device, "device=cpu"))
    folder = None if output_dir is None else checks.path("output_dir", output_dir).resolve()
    on = partial(
        Attempt, folder=folder, device=device, overwrite=checks.flag("overwrite", overwrite)
    )
    found, attempts = _shipped(chosen, again), []
    for link in chosen:
        counted = {score.detector for score in found if score.link == link.name}
        rivals = (RIVALS[name] for name in link.rivals if name not in counted)
        attempts += [on(entry, link) for entry in (*own, *rivals)]
    executor = executor or LocalExecutor()
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(owning(folder))
        stack.enter_context(executor.connected())
        code = [getattr(entry.make, "func", entry.make) for entry in own]
        code += [type(part) for link in chosen for part in link.link.modules()]
        homes = {one.home().name: one.home() for one in attempts}
        tried = executor.each([one.trials for one in homes.values()], code)
        trials = dict(zip(homes, tried, strict=True))
        calls = [partial(one.score, trials[one.home().name], seed) for one in attempts]
        for score in executor.each(calls, code):
            found.append(score)
            if score.reason and score.detector in networks:
                message = f"{score.detector} has no score on {score.link}: {score.reason}"
                warnings.warn(message, ResultWarning, stacklevel=2)
        scores = _gathered(chosen, found, list(networks))
        if folder is not None:
            from nafdm_torch.benchmarking.report import report

            report(scores, folder)
    return scores


def _entries(networks: Any, recipes: Mapping[str, Recipe]) -> list[Entry]:
    if not isinstance(networks, Mapping):
        raise InputError('networks must map names to classes, as in {"mine": MyNet}')
    checks.check_keys(recipes, networks, "recipes")
    for name, make in networks.items():
        if checks.folder_name("a network's name", name).lower() in RIVALS:
            raise InputError(f"{name} is the name of a rival; give your network another")
        if isinstance(make, nn.Module) or not callable(make):
            raise InputError(
                f"{name} is built anew for each link, so pass its class, or a function of "
                f"(waveform, constellation), and not a {type(make).__name__}"
            )
    return [Entry(name, make, recipes.get(name)) for name, make in networks.items()]


def _links(links: Links) -> list[BenchmarkLink]:
    given = [links] if isinstance(links, str | BenchmarkLink) else LINKS if links is None else links
    chosen: dict[str, BenchmarkLink] = {}
    for one in given:
        link = one if isinstance(one, BenchmarkLink) else LINKS[checks.one_of("links", one, LINKS)]
        if LINKS.get(link.name, link) is not link or chosen.setdefault(link.name, link) is not link:
            raise InputError(f"another link has the name {link.name}; give yours one of its own")
        for name in link.rivals:
            checks.one_of("rivals", name, RIVALS)
        if link.rates_from is not None:
            checks.one_of("rates_from", link.rates_from, LINKS)
    if not chosen:
        raise InputError(f"links names nothing; choose from {', '.join(LINKS)}")
    return list(chosen.values())


def _rivals_to_run(rerun: Any) -> set[str]:
    if isinstance(rerun, bool):
        return set(RIVALS) if rerun else set()
    names = rerun if isinstance(rerun, list | tuple | set) else [rerun]
    return {checks.one_of("rerun", name, RIVALS) for name in names}


def _shipped(links: Sequence[BenchmarkLink], again: set[str]) -> list[Score]:
    names = LINKS.keys() & {link.name for link in links}
    scores = Scores.read().scores if names and again != RIVALS.keys() else []
    return [score for score in scores if score.link in names and score.detector not in again]


def _gathered(links: Sequence[BenchmarkLink], found: list[Score], own: list[str]) -> Scores:
    by_name = {(score.link, score.detector): score for score in found}
    return Scores(
        {on.name: on.describe() for on in links},
        [by_name[on.name, name] for on in links for name in (*own, *on.rivals)],
        own,
    )
