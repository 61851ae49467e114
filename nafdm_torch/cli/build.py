"""From sections of a config to objects, with errors that name the key."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from nafdm_torch import checks
from nafdm_torch.block import accepted_options, locate
from nafdm_torch.channels import ChannelModel, DoublySelectiveChannel, ImperfectCSI
from nafdm_torch.cli.configs import check_keys
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors import weights
from nafdm_torch.errors import InputError, suggest
from nafdm_torch.link import Link
from nafdm_torch.waveforms import NAFDM, Waveform
from nafdm_torch.waveforms.nafdm import matched_c1

DETECTOR_KEYS = ("weights", "training")


@contextmanager
def section(name: str) -> Iterator[None]:
    """Turn ``alpha=2 is ...`` from a constructor into ``waveform.alpha=2 is ...``."""
    try:
        yield
    except InputError as error:
        if re.match(r"\w+=", str(error)) and not str(error).startswith(f"{name}="):
            error.args = (f"{name}.{error}",)
        raise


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
    if inspect.isfunction(target):
        known += accepted_options(inspect.signature(target).return_annotation)
    check_keys(options, [*known, *extra], name)
    return target, options


def build(node: Any, name: str, *arguments: Any) -> Any:
    target, options = target_of(node, name, len(arguments))
    with section(name):
        return None if target is None else target(*arguments, **options)


def build_waveform(node: Mapping[str, Any], channel: ChannelModel | None = None) -> Waveform:
    """``c1: null`` is matched to the channel; to the paper's if there is none."""
    target, options = target_of(node, "waveform")
    with section("waveform"):
        if target is NAFDM and options.get("c1") is None:
            size = checks.whole_number("num_subcarriers", options.get("num_subcarriers", 32), 1)
            options["c1"] = matched_c1(size, (channel or DoublySelectiveChannel()).max_doppler())
        return target(**options)


def build_constellation(config: Mapping[str, Any]) -> QAM:
    with section("modulation"):
        return QAM(config["modulation"]["order"])


def build_link(config: Mapping[str, Any]) -> Link:
    channel = build(config["channel"], "channel")
    waveform, qam = build_waveform(config["waveform"], channel), build_constellation(config)
    with section("csi"):
        csi = ImperfectCSI(**config["csi"])
    code = build(config["code"], "code", waveform.num_subcarriers * qam.bits_per_symbol)
    return Link(waveform, qam, channel, csi, code).to(device_of(config))


def build_detector(
    node: Mapping[str, Any],
    name: str,
    waveform: Waveform,
    qam: QAM,
    link: dict[str, Any] | None = None,
) -> nn.Module:
    """A detector with its weights, warning where they were not trained for the described link."""
    cls, options = target_of(node, name, 2, DETECTOR_KEYS)
    source = node.get("weights")
    with section(name):
        if source is None:
            detector = cls(waveform, qam, **options)
        else:
            shipped = source == "pretrained"
            stored = (
                weights.closest_shipped(cls, waveform, qam)
                if shipped
                else weights.StoredDetector.read(Path(str(source)).expanduser())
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
    parts = link.waveform, link.constellation, link.describe()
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


def seed_of(config: Mapping[str, Any]) -> int:
    return checks.whole_number("seed", config["seed"], 0, 2**63)
