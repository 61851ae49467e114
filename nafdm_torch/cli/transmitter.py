"""The sections ``waveform``, ``precoder`` and ``modulation``, and what a weights file adds."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from hydra.core.hydra_config import HydraConfig
from torch import nn

from nafdm_torch import checks
from nafdm_torch.channels import ChannelModel, DoublySelectiveChannel
from nafdm_torch.cli.configs import read_yaml
from nafdm_torch.cli.effects import typed_keys
from nafdm_torch.cli.targets import build, target_of
from nafdm_torch.constellation import APSK, PSK, QAM, Constellation
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError, section
from nafdm_torch.files.bundled import CONF
from nafdm_torch.pilots import GapPilot, Pilot
from nafdm_torch.stock import is_ours
from nafdm_torch.waveforms import NAFDM, Precoded, Waveform
from nafdm_torch.waveforms.precoded import from_a_link

log = logging.getLogger("nafdm_torch")

FAMILIES: dict[str, Callable[[int], Constellation]] = {
    "psk": PSK,
    "apsk": APSK,
    "pretrained": Constellation.pretrained,
    "pretrained_awgn": lambda order: Constellation.pretrained(order, "awgn"),
}
USUAL_ORDER = 4


def build_transmitter(
    config: Mapping[str, Any], channel: ChannelModel | None, pilot: Pilot | None, streams: int
) -> tuple[Waveform, Constellation]:
    """A weights file with a learned precoder or alphabet gives each section that was left alone.

    What comes from there stays as it is in a training, unless the config makes it learnable.
    """
    plain = build_waveform(config["waveform"], channel, pilot, streams)
    precoder, qam = config["precoder"], build_constellation(config["modulation"])
    if (stored := _with_learned_transmitter(config)) is None:
        return build(precoder, "precoder", plain) or plain, qam
    left, sent = _left_alone(config, stored), dict(stored.trained_for["waveform"])
    learned = sent.pop("precoder", None)
    if "waveform" in left and is_ours(sent["class"]):
        plain = from_a_link(sent)
    if "modulation" in left:
        qam, learns = stored.transmitter.rebuilt("constellation"), config["modulation"]["learnable"]
        fixed = qam.learned_positions() is None
        qam = Constellation(qam, True) if learns and fixed else qam.requires_grad_(learns)
    waveform = build(precoder, "precoder", plain) or plain
    if "precoder" in left and learned and is_ours(learned["class"]):
        with section("precoder"):
            waveform = Precoded(plain, learned["seed"], learned.get("learnable", False))
        waveform.requires_grad_(False)
    # Before any detector is built, so that shipped weights do not bring their own.
    stored.transmitter.give_learned(nn.Module(), [waveform, qam])
    if left:
        log.warning("Taken from %s: %s.", stored.path, ", ".join(left))
    return waveform, qam


def _with_learned_transmitter(config: Mapping[str, Any]) -> StoredDetector | None:
    """The first such among the detectors' files."""
    nodes = (config.get("detectors") or {"": config.get("detector")}).values()
    files = (node.get("weights") for node in nodes if isinstance(node, Mapping))
    for stored in (StoredDetector.read(f) for f in files if f not in (None, "pretrained")):
        sent = stored.trained_for
        parts = sent.get("waveform", {}).get("precoder", {}), sent.get("modulation", {})
        if any("values" in part for part in parts):
            return stored
    return None


def _left_alone(config: Mapping[str, Any], stored: StoredDetector) -> list[str]:
    """Naming the file's own order, or making its points learnable, chooses no other alphabet."""
    node, agreeing = dict(config["modulation"], learnable=False), ["modulation.learnable"]
    if node["order"] == stored.trained_for["modulation"]["order"]:
        node["order"], agreeing = USUAL_ORDER, [*agreeing, "modulation.order"]
    keys = typed_keys() if HydraConfig.initialized() else []
    typed = {key.partition(".")[0] for key in keys if key not in agreeing}
    as_usual = {
        "waveform": config["waveform"] == read_yaml(CONF / "waveform/nafdm.yaml"),
        "precoder": config["precoder"] == read_yaml(CONF / "precoder/none.yaml"),
        "modulation": node == read_yaml(CONF / "evaluate.yaml")["modulation"],
    }
    return [name for name, usual in as_usual.items() if usual and name not in typed]


def build_constellation(node: Mapping[str, Any]) -> Constellation:
    points, order, labels = node["points"], node["order"], node["labels"]
    with section("modulation"):
        if points == "qam":
            qam: Constellation = QAM(order, labels)
        elif labels != "default":
            raise InputError(f"labels={labels} is for modulation.points=qam; leave it out")
        elif isinstance(points, str) and points in FAMILIES:
            qam = FAMILIES[points](checks.whole_number("order", order))
        elif (
            isinstance(points, str)
            and "." not in points
            and not checks.path("points", points).exists()
        ):
            known = ", ".join(["qam", *FAMILIES])
            raise InputError(f"points={points} is unknown; choose from {known}, or name a file")
        else:
            qam = Constellation(points)
            if checks.whole_number("order", order) not in (USUAL_ORDER, qam.order):
                raise InputError(f"order={order}, but there are {qam.order} points; leave it out")
        return Constellation(qam, True) if checks.flag("learnable", node["learnable"]) else qam


def build_waveform(
    node: Mapping[str, Any], channel: ChannelModel | None, pilot: Pilot | None, streams: int
) -> Waveform:
    """``c1: null`` is matched to the channel, or else to the paper's. A pilot may widen it."""
    target, options = target_of(node, "waveform", 0, ("fill",))
    channel = channel or DoublySelectiveChannel()
    with section("waveform"):
        matches = options.get("c1") is None and target is NAFDM
        waveform = NAFDM.matched(channel, pilot, **options) if matches else target(**options)
        if not checks.flag("fill", node.get("fill", False)):
            return waveform
        if not hasattr(waveform, "filled"):
            raise InputError(f"fill=true is for nAFDM and SEFDM, not for {waveform.name}")
        if isinstance(pilot, GapPilot):
            return waveform.filled(pilot.gap_needed(waveform, channel, streams))
        return waveform.filled()
