"""From sections of a config to objects, with errors that name the key."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.errors import InstantiationException
from torch import nn

from nafdm_torch import checks
from nafdm_torch.channels import ChannelModel, DoublySelectiveChannel, ImperfectCSI
from nafdm_torch.checks import check_keys
from nafdm_torch.cli.app import Config, resolve
from nafdm_torch.cli.configs import ConfigCatalog, merged
from nafdm_torch.cli.effects import typed_keys
from nafdm_torch.constellation import QAM
from nafdm_torch.description import accepted_options, locate
from nafdm_torch.detectors import weights
from nafdm_torch.detectors.recipes import Recipe
from nafdm_torch.errors import InputError, section, suggest
from nafdm_torch.link import Link, describe_transmitter
from nafdm_torch.recordings import Convention
from nafdm_torch.recordings.reading import transmitter_clashes
from nafdm_torch.streams import FIRST_WEIGHTS, Stream, generator_for, lending_global_generators
from nafdm_torch.waveforms import NAFDM, Waveform
from nafdm_torch.waveforms.nafdm import matched_c1

DETECTOR_KEYS = ("weights", "training")


def target_of(
    node: Any, name: str, positional: int = 0, extra: tuple[str, ...] = ()
) -> tuple[Any, dict[str, Any]]:
    """The class that a section names, and its options with their keys checked."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{name} needs a _target_, the class to build")
    options = {key: value for key, value in node.items() if key not in ("_target_", *extra)}
    if node["_target_"] is None:
        check_keys(options, (), name)
        return None, options
    target = locate(node["_target_"])
    known = list(accepted_options(target))[positional:]
    if inspect.isfunction(target) and inspect.isclass(made := target.__annotations__.get("return")):
        known += accepted_options(made)
    check_keys(options, [*known, *extra], name)
    return target, options


def build(node: Any, name: str, *arguments: Any) -> Any:
    target, options = target_of(node, name, len(arguments))
    return None if target is None else _instantiate(name, target, *arguments, **options)


def build_partial(node: Any, name: str, positional: int, extra: tuple[str, ...] = ()) -> Any:
    """The class or function with its options bound, for the library to call."""
    target, options = target_of(node, name, positional, (*extra, "_partial_"))
    return _instantiate(name, target, _partial_=True, **options)


def _instantiate(key: str, target: Any, /, *arguments: Any, **options: Any) -> Any:
    """Through Hydra, so that an option may have a ``_target_`` of its own."""
    with section(key):
        try:
            return hydra.utils.instantiate(
                {"_target_": target}, *arguments, _convert_="all", **options
            )
        except InstantiationException as error:
            cause = error.__cause__ or error
            raise (
                cause if isinstance(cause, InputError | OSError) else InputError(f"{key}: {cause}")
            ) from None


def build_loss(node: Any) -> Any:
    """A class such as ``torch.nn.BCEWithLogitsLoss`` is built; a function gets its options."""
    target, options = target_of(node, "loss", 0, ("from_layer", "_partial_"))
    return _instantiate("loss", target, _partial_=not inspect.isclass(target), **options)


def build_callbacks(nodes: Any) -> list[Any]:
    if isinstance(nodes, Mapping) and "_target_" in nodes:
        return [build(nodes, "callbacks")]
    if not isinstance(nodes or {}, Mapping):
        raise InputError("callbacks must map names to sections with a _target_")
    return [build(node, f"callbacks.{name}") for name, node in (nodes or {}).items() if node]


def build_trainer_options(options: Config) -> Config:
    """An option with a ``_target_``, such as a logger or a profiler, is built."""
    return {
        key: build(value, f"trainer.{key}")
        if isinstance(value, dict) and "_target_" in value
        else value
        for key, value in options.items()
    }


def build_waveform(node: Mapping[str, Any], channel: ChannelModel | None = None) -> Waveform:
    """``c1: null`` is matched to the channel; to the paper's if there is none."""
    target, options = target_of(node, "waveform")
    with section("waveform"):
        if target is NAFDM and options.get("c1") is None:
            size = checks.whole_number("num_subcarriers", options.get("num_subcarriers", 32), 1)
            options["c1"] = matched_c1(
                size, (channel or DoublySelectiveChannel()).sized(size).max_doppler()
            )
        return target(**options)


def build_constellation(config: Mapping[str, Any]) -> QAM:
    with section("modulation"):
        return QAM(**config["modulation"])


def build_convention(config: Config) -> Convention:
    with section("convention"):
        return Convention(**config["convention"])


def build_link(config: Mapping[str, Any]) -> Link:
    channel = build(config["channel"], "channel")
    waveform, qam = build_waveform(config["waveform"], channel), build_constellation(config)
    with section("csi"):
        csi = ImperfectCSI(**config["csi"])
    code = build(config["code"], "code", waveform.num_subcarriers * qam.bits_per_symbol)
    return Link(waveform, qam, channel, csi, code).to(device_of(config))


def build_recorded_transmitter(
    config: Config, source: Path, link: dict[str, Any] | None
) -> tuple[Waveform, QAM, dict[str, Any]]:
    """An exported file says what was sent. Settings that contradict it are refused."""
    waveform, qam = build_waveform(config["waveform"]), build_constellation(config)
    if link is None:
        return waveform, qam, describe_transmitter(waveform, qam)
    # A data file must not choose what gets imported.
    built_in = link["waveform"]["class"].startswith("nafdm_torch.")
    try:
        sent = weights.rebuild(link["waveform"], Waveform) if built_in else waveform
        alphabet = QAM(**link["modulation"])
    except (ValueError, TypeError) as error:
        raise InputError(f"{source}: link is damaged ({error}); remove it") from error
    typed = typed_keys()
    clashes = [
        line
        for line in transmitter_clashes(link, describe_transmitter(waveform, qam))
        if not built_in or "experiment" in typed or any(line.startswith(key) for key in typed)
    ]
    if clashes:
        raise InputError(
            f"{source} was exported with {', '.join(clashes)}; "
            "drop those settings, or the file's variable link"
        )
    return sent, alphabet, link


def build_detector(
    node: Mapping[str, Any],
    name: str,
    waveform: Waveform,
    qam: QAM,
    link: dict[str, Any] | None = None,
    seed: int = 0,
) -> nn.Module:
    """A detector with its weights, warning where they were not trained for the described link."""
    cls, options = target_of(node, name, 2, DETECTOR_KEYS)
    source = node.get("weights")
    # Torch's layers draw their first weights from the global generator.
    first_weights = generator_for(Stream.TRAINING, seed, key=FIRST_WEIGHTS).initial_seed()
    with section(name), lending_global_generators(first_weights):
        if source is None:
            detector = cls(waveform, qam, **options)
        else:
            shipped = source == "pretrained"
            stored = (
                weights.closest_shipped(cls, waveform, qam)
                if shipped
                else weights.StoredDetector.read(source)
            )
            detector = stored.build(waveform, qam, cls, **options)
            stored.warn_if_away(link or {})
            options = {k: v for k, v in stored.detector.items() if k != "class"} | options
    # A plain nn.Module gets what Detector records for itself, so that it can be saved too.
    for attribute, value in {
        "waveform": waveform,
        "constellation": qam,
        "options": options,
    }.items():
        if not hasattr(detector, attribute):
            setattr(detector, attribute, value)
    return detector.to(waveform.device).eval()


def build_untrained(node: Config, recipe: Recipe, link: Link, seed: int) -> nn.Module:
    """From the recipe's start values, or from ``weights`` if that names a file."""
    if node.get("weights") in (None, "pretrained"):
        node = recipe.start_options(link.constellation) | node | {"weights": None}
    return build_detector(node, "detector", link.waveform, link.constellation, seed=seed)


def build_detectors(config: Mapping[str, Any], link: Link) -> dict[str, nn.Module]:
    nodes = config.get("detectors") or {}
    chosen = [name for name, node in nodes.items() if isinstance(node, dict) and "_target_" in node]
    if not chosen:
        raise InputError("detectors names nothing; choose some, as in 'detectors=[mmse,soft_id]'")
    for name in nodes.keys() - set(chosen):
        raise InputError(
            f"detectors.{name} has options, but is not among 'detectors=[{','.join(chosen)}]'; "
            f"add it there, or {suggest(name, chosen)}"
        )
    parts = link.waveform, link.constellation, link.describe(), checks.seed(config["seed"])
    return {name: build_detector(nodes[name], f"detectors.{name}", *parts) for name in chosen}


def device_of(config: Mapping[str, Any]) -> torch.device:
    try:
        # Chirp phases need float64, which not every device has.
        probe = torch.zeros(1, dtype=torch.float64, device=str(config["device"]))
        probe.item()
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(
            f"device={config['device']} cannot be used ({cause}); try device=cpu"
        ) from None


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
