"""Whether a detector is for the link that it is about to meet."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from nafdm_torch.constellation import Constellation
from nafdm_torch.description import differences
from nafdm_torch.detectors.common.base import Detector
from nafdm_torch.detectors.common.blueprints import learned_digest
from nafdm_torch.detectors.common.origin import origin_of
from nafdm_torch.errors import InputError, LinkMismatchWarning
from nafdm_torch.link import Link
from nafdm_torch.waveforms import Waveform

# A mismatch 80 dB below the signal, such as the rounding of a setting, moves no curve.
TOLERANCE = 1e-4


def refuse_mismatch(name: str, detector: Any, link: Link, only_warn: bool = False) -> None:
    """Refuse a detector or receiver that was built for another transmitter."""
    if not isinstance(detector, nn.Module):
        raise InputError(f"the detector {name} must be an nn.Module, but is {detector!r}")
    for layer in detector.modules():
        if isinstance(layer, Detector):
            layer.check_link(link.antennas.receive, link.antennas.transmit)
    found = [
        *_mismatches(detector, "waveform", link.waveform, Waveform, _same_waveform),
        *_mismatches(detector, "modulation", link.constellation, Constellation, _same_alphabet),
    ]
    stages: list[Any] = [one for one in detector.modules() if getattr(one, "is_stage", False)]
    found += dict.fromkeys(line for stage in stages for line in stage.mismatches(name, link))
    loaded = {origin_of(layer).transmitter for layer in detector.modules()} - {""}
    now = loaded and learned_digest(link.waveform, link.constellation)
    if now and loaded != {now} and not found:
        message = f"the transmitter has changed since {name} was loaded with its learned values"
        warnings.warn(message, LinkMismatchWarning, stacklevel=4)
    if found:
        message = f"the detector {name} was built for another link, with {', '.join(found)}"
        if not only_warn:
            raise InputError(
                f"{message}; build it on link.waveform and link.constellation, or pass "
                "allow_mismatch=True to study the mismatch"
            )
        warnings.warn(message, LinkMismatchWarning, stacklevel=4)


def _mismatches(
    detector: nn.Module, key: str, sent: Any, kind: type, same: Callable[[Any, Any], bool]
) -> list[str]:
    """A network may hold further waveforms for its own ends, so one that fits is enough."""
    held: list[Any] = [layer for layer in detector.children() if isinstance(layer, kind)]
    held = held or [layer for layer in detector.modules() if isinstance(layer, kind)]
    held = [layer for layer in held if not any(layer in other.children() for other in held)]
    if not held or any(layer is sent or same(layer, sent) for layer in held):
        return []
    found = differences(held[0].describe(), sent.describe(), key)
    return [line.replace("(now ", "(the link has ") for line in found] or [f"another {key}"]


@torch.no_grad()
def _same_waveform(ours: Waveform, sent: Waveform) -> bool:
    """By what they do, since presets and users' classes name one waveform in many ways."""
    if (ours.num_subcarriers, ours.num_samples) != (sent.num_subcarriers, sent.num_samples):
        return False
    first, second = (waveform.probed()[0].cpu() for waveform in (ours, sent))
    return bool((first - second).norm() <= TOLERANCE * second.norm())


@torch.no_grad()
def _same_alphabet(ours: Constellation, sent: Constellation) -> bool:
    first, second = (qam.points.to("cpu", torch.complex128) for qam in (ours, sent))
    return ours.order == sent.order and torch.allclose(first, second, 0, TOLERANCE)
