"""The link and the detector for a file of frames."""

from typing import Any

from torch import nn

from nafdm_torch.channels import DoublySelectiveChannel, Pulse
from nafdm_torch.cli import build
from nafdm_torch.cli.app import Config
from nafdm_torch.cli.effects import typed_keys
from nafdm_torch.cli.loops import has_passes, in_loops, loop_settings, warn_of_idle_loop_keys
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.weights import rebuild
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link, describe_transmitter
from nafdm_torch.receivers.assumed import AssumedChannel, described_link
from nafdm_torch.recordings.reading import Variables, transmitter_clashes
from nafdm_torch.waveforms import Waveform


def build_recorded_link(config: Config, variables: Variables, pulse: Pulse | None) -> Link:
    """An exported file says what was sent. Settings that contradict it are refused."""
    pilot, qam, exported = (
        build.build_pilot(config),
        build.build_constellation(config),
        variables.link,
    )
    waveform, device = (
        build.build_waveform(config["waveform"], pilot=pilot),
        build.device_of(config),
    )
    if (
        exported is None
        or not _is_ours(exported["waveform"])
        or not _is_ours(exported.get("pilot"))
    ):
        paper, margin = (
            DoublySelectiveChannel(),
            0 if pulse is None or pilot is None else pulse.margin,
        )
        longest = 0 if pilot is None else pilot.max_delay
        if longest is None:
            longest = min(paper.prefix_needed(waveform.num_subcarriers), waveform.cp_length)
        channel = AssumedChannel((-margin, longest + margin), paper.max_doppler())
        link, every_key = Link(waveform, qam, channel, pilot=pilot), True
    else:
        try:
            sent = rebuild(exported["waveform"], Waveform), QAM(**exported["modulation"])
            link = described_link(*sent, exported.get("pilot"))
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{variables.source}: link is damaged ({error}); remove it") from error
        every_key = False
    if exported is not None:
        typed = typed_keys()
        ours = describe_transmitter(waveform, qam) | {"pilot": pilot and pilot.describe()}
        theirs = {k: v for k, v in exported.get("pilot", {}).items() if k != "spread"} or None
        every_key |= "experiment" in typed
        clashes = transmitter_clashes(exported | {"pilot": theirs}, ours)
        if clashes := [line for line in clashes if every_key or line.startswith(tuple(typed))]:
            raise InputError(
                f"{variables.source} was exported with {', '.join(clashes)}; "
                "drop those settings, or the file's variable link"
            )
    return link.to(device)


def _is_ours(described: dict[str, Any] | None) -> bool:
    """A data file must not choose what gets imported."""
    name = "nafdm_torch.Pilot" if described is None else str(described.get("class"))
    return name.startswith("nafdm_torch.")


def build_recorded_detector(node: Config, variables: Variables, link: Link) -> nn.Module:
    """Frames with a pilot and no channel get joint estimation, unless another is set."""
    if has_passes(node):
        raise InputError("detector.passes needs a code, and nafdm-detect does not decode")
    if link.pilot and not variables.has_channel and "estimation" not in loop_settings(node):
        node = node | {"estimation": "joint"}
    trained = variables.link or describe_transmitter(link.waveform, link.constellation)
    detector = build.build_detector(node, "detector", link.waveform, link.constellation, trained)
    detector = in_loops(detector, node, "detector", link)
    warn_of_idle_loop_keys("detector", node, [detector])
    return detector
