"""The keys of a detector's section that put stages round it."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from itertools import product
from typing import Any

from torch import nn

from nafdm_torch import checks
from nafdm_torch.cli.targets import build, has_target
from nafdm_torch.description import accepted_options, locate
from nafdm_torch.detectors.common.origin import origin_of
from nafdm_torch.errors import InputError, SettingWarning, no_effect, section
from nafdm_torch.link import Link
from nafdm_torch.receivers import staging
from nafdm_torch.receivers.stage import stages_of
from nafdm_torch.streams import FIRST_WEIGHTS, Stream, generator_for, lending_global_generators

#: A list under one of these stands for several detectors, whose names end like this.
ENDINGS = {"compensation": "_{}", "estimation": "_{}", "passes": "_passes{}"}


def drawing_first_weights(seed: int) -> AbstractContextManager[None]:
    """Torch's layers draw theirs from the global generator."""
    generator = generator_for(Stream.TRAINING, seed, key=FIRST_WEIGHTS)
    return lending_global_generators(generator.initial_seed())


def stage_keys(node: Any) -> tuple[str, ...]:
    """Without those that the user's class has for its own arguments."""
    named = has_target(node) and node["_target_"] is not None
    own = accepted_options(locate(node["_target_"])) if named else {}
    return tuple(key for key in (*staging.KEYS, "frozen") if key not in own)


def stage_settings(node: Mapping[str, Any]) -> dict[str, Any]:
    return {key: node[key] for key in stage_keys(node) if node.get(key) is not None}


def has_passes(node: Mapping[str, Any]) -> bool:
    return stage_settings(node).get("passes", 1) != 1


def has_stage(node: Mapping[str, Any]) -> bool:
    settings = stage_settings(node)
    estimates = settings.get("estimation", "perfect") != "perfect"
    return has_passes(node) or estimates or settings.get("compensation", "none") != "none"


def variants(name: str, node: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """``estimation: [pilot, joint]`` gives the detectors ``<name>_pilot`` and ``<name>_joint``."""
    lists = {k: v for k, v in stage_settings(node).items() if k in ENDINGS and isinstance(v, list)}
    for key in (key for key, values in lists.items() if not values):
        raise InputError(f"detectors.{name}.{key}=[] names nothing")
    for values in product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        yield name + "".join(ENDINGS[k].format(v) for k, v in chosen.items()), {**node, **chosen}


def in_stages(
    detector: nn.Module, node: Mapping[str, Any], name: str, link: Link, seed: int, shipped: bool
) -> nn.Module:
    """Without ``shipped``, a stage has its hand-set values, which a training starts from."""
    source, keys = node.get("weights"), stage_settings(node)
    with section(name):
        if checks.flag("frozen", keys.pop("frozen", False)):
            learning = link.transmitter.learning()
            detector.requires_grad_(False)
            for table in learning.values():
                table.requires_grad_(True)
        if isinstance(keys.get("estimator"), Mapping):
            with drawing_first_weights(seed):
                keys["estimator"] = build(keys["estimator"], f"{name}.estimator")
        source = None if source == "pretrained" and not shipped else source
        detector = staging.staged(link, detector, source, name, **keys)
    if shipped and any(origin_of(stage).fallback for stage in stages_of(detector)):
        message = (
            f"{name}.compensation=learned is untrained; run nafdm-train with the same settings, "
            f"and give its weights.pt as {name}.weights"
        )
        warnings.warn(message, SettingWarning, stacklevel=2)
    return detector


def warn_of_idle_stage_keys(name: str, node: Mapping[str, Any], built: list[nn.Module]) -> None:
    """``built`` holds every variant of the section."""
    keys, stages = stage_settings(node), [stage for one in built for stage in stages_of(one)]
    roles = {stage.role for stage in stages}
    for key in () if "estimation" in roles else keys.keys() & set(staging.ESTIMATION_KEYS):
        no_effect(f"{name}.{key}", "with estimation=perfect")
    if "turns" in keys and all(stage.options.get("turns") != keys["turns"] for stage in stages):
        no_effect(f"{name}.turns", "unless compensation is classical or learned")
    if "memory" in keys and all("memory" not in stage.options for stage in stages):
        no_effect(f"{name}.memory", "unless compensation is learned")
    if "prior_scale" in keys and "passes" not in roles:
        no_effect(f"{name}.prior_scale", "with passes=1")
