"""From sections of a config to objects, with errors that name the key."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import hydra
import torch
from torch import nn

from nafdm_torch import checks
from nafdm_torch.channels import Antennas, ImperfectCSI
from nafdm_torch.cli.app import Config, resolve
from nafdm_torch.cli.configs import ConfigCatalog, merged
from nafdm_torch.cli.radios import is_on
from nafdm_torch.cli.stages import (
    has_stage,
    in_stages,
    stage_keys,
    variants,
    warn_of_idle_stage_keys,
)
from nafdm_torch.cli.targets import build, has_target, instantiate, target_of
from nafdm_torch.cli.transmitter import build_transmitter
from nafdm_torch.detectors.common import weights
from nafdm_torch.detectors.common.pretrained import pretrained
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.errors import InputError, section, suggest
from nafdm_torch.hardware.chain import KINDS, Hardware
from nafdm_torch.link import Link
from nafdm_torch.pilots import Pilot
from nafdm_torch.receivers.stage import nested
from nafdm_torch.streams import drawing_first_weights

DETECTOR_KEYS = ("weights", "training")
#: Those of the section ``loss`` that go with any.
LOSS_KEYS = ("from_layer", "papr_penalty")
Part = TypeVar("Part")


def build_loss(node: Any) -> Any:
    """A class such as ``torch.nn.BCEWithLogitsLoss`` is built; a function gets its options."""
    target, options = target_of(node, "loss", 0, (*LOSS_KEYS, "_partial_"))
    return instantiate("loss", target, _partial_=not inspect.isclass(target), **options)


def build_callbacks(nodes: Any) -> list[Any]:
    if has_target(nodes):
        return [build(nodes, "callbacks")]
    if not isinstance(nodes or {}, Mapping):
        raise InputError("callbacks must map names to sections with a _target_")
    return [build(node, f"callbacks.{name}") for name, node in (nodes or {}).items() if node]


def build_trainer_options(options: Config) -> Config:
    """An option with a ``_target_``, such as a logger or a profiler, is built."""
    return {k: build(v, f"trainer.{k}") if has_target(v) else v for k, v in options.items()}


def build_section(config: Mapping[str, Any], name: str, cls: Callable[..., Part]) -> Part:
    """From a section that always has the same class, and so no ``_target_``."""
    with section(name):
        return cls(**config[name])


def build_pilot(config: Mapping[str, Any]) -> Pilot | None:
    return build(config["pilot"], "pilot") if "pilot" in config else None


def build_hardware(config: Mapping[str, Any]) -> dict[str, Any]:
    """The blocks that are on. A user's draws the same first weights under every seed."""
    blocks = {}
    for name in (name for name in Hardware._fields if is_on(config, name)):
        node = config[name]
        with drawing_first_weights(0):
            blocks[name] = (
                instantiate(name, KINDS[name], **{k: v for k, v in node.items() if v is not None})
                if name in KINDS
                else build(node, name)
            )
    return blocks


def build_link(config: Mapping[str, Any]) -> Link:
    channel, pilot = build(config["channel"], "channel"), build_pilot(config)
    antennas = build_section(config, "antennas", Antennas)
    waveform, qam = build_transmitter(config, channel, pilot, antennas.transmit)
    csi = build_section(config, "csi", ImperfectCSI)
    link = Link(
        waveform, qam, channel, csi, pilot=pilot, antennas=antennas, **build_hardware(config)
    )
    return link.with_code(build(config["code"], "code", link.frame_bits)).to(device_of(config))


def build_detector(
    node: Mapping[str, Any], name: str, link: Link, described: Config, seed: int
) -> nn.Module:
    """A detector with its weights, warning where they were not trained for the described link."""
    waveform, qam = link.waveform, link.constellation
    cls, options = target_of(node, name, 2, (*DETECTOR_KEYS, *stage_keys(node)))
    source = node.get("weights")
    with section(name), drawing_first_weights(seed):
        if source is None:
            detector = cls(waveform, qam, **options)
        elif source == "pretrained":
            detector = pretrained(cls, waveform, qam, described, **options)
        else:
            stored = [*nested(weights.StoredDetector.read(source))][-1]
            detector = stored.build(waveform, qam, cls, **options)
            stored.warn_if_away(described | link.transmitter.describe() if described else {})
            options = {k: v for k, v in stored.detector.items() if k != "class"} | options
    # A plain nn.Module gets what Detector records for itself, so that it can be saved too.
    recorded = {"waveform": waveform, "constellation": qam, "options": options}
    for attribute, value in recorded.items():
        if not hasattr(detector, attribute):
            setattr(detector, attribute, value)
    return detector.to(waveform.device).eval()


def build_staged(
    node: Config, link: Link, described: Config, seed: int = 0, shipped: bool = True
) -> nn.Module:
    """The section ``detector``, in its stages."""
    detector = build_detector(node, "detector", link, described, seed)
    detector = in_stages(detector, node, "detector", link, seed, shipped)
    warn_of_idle_stage_keys("detector", node, [detector])
    return detector


def build_untrained(node: Config, recipe: Recipe, link: Link, seed: int) -> nn.Module:
    """From the recipe's start values, or from ``weights`` if that names a file.

    A stage starts from its hand-set values, round the shipped detector.
    """
    if node.get("weights") is None or (node["weights"] == "pretrained" and not has_stage(node)):
        node = recipe.start_options(link.constellation) | node | {"weights": None}
    return build_staged(node, link, {}, seed, shipped=False)


def build_detectors(config: Mapping[str, Any], link: Link) -> dict[str, nn.Module]:
    nodes = config.get("detectors") or {}
    chosen = [name for name, node in nodes.items() if has_target(node)]
    if not chosen:
        raise InputError("detectors names nothing; choose some, as in 'detectors=[mmse,soft_id]'")
    for name in nodes.keys() - set(chosen):
        raise InputError(
            f"detectors.{name} has options, but is not among 'detectors=[{','.join(chosen)}]'; "
            f"add it there, or {suggest(name, chosen)}"
        )
    described, seed = link.describe(), checks.seed(config["seed"])
    built: dict[str, nn.Module] = {}
    for name in chosen:
        key = f"detectors.{name}"
        detector = build_detector(nodes[name], key, link, described, seed)
        own = {
            full: in_stages(detector, node, key, link, seed, shipped=True)
            for full, node in variants(name, nodes[name])
        }
        for twice in own.keys() & built.keys():
            raise InputError(f"two detectors have the name {twice}; rename one")
        warn_of_idle_stage_keys(key, nodes[name], list(own.values()))
        built |= own
    return built


def device_of(config: Mapping[str, Any]) -> torch.device:
    return checks.device("device", config["device"], "device=cpu")


class EvaluationComposer:
    """What the paper's figures need of Hydra."""

    merged = staticmethod(merged)
    link = staticmethod(build_link)
    detectors = staticmethod(build_detectors)

    def __init__(self, catalog: ConfigCatalog) -> None:
        self.catalog = catalog

    def compose(self, settings: Config) -> Config:
        name = self.catalog.experiment(settings, "run")
        return resolve(hydra.compose("evaluate", [f"experiment={name}"]), self.catalog)

    def executor(self, config: Config) -> Any:
        return build(config["executor"], "executor")
