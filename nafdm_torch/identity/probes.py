"""The fingerprints of an evaluation's link and detectors."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch.frames import Frames
from nafdm_torch.identity.fingerprints import Fingerprint, take_fingerprint
from nafdm_torch.link import Link
from nafdm_torch.receivers import receive
from nafdm_torch.state import in_eval_mode, keeping_modes, undisturbed
from nafdm_torch.streams import Stream, generator_for, lending_global_generators

# Changing this, or how the frames are drawn, makes every stored run another run.
PROBE_FRAMES = 5


def evaluation_fingerprint(
    link: Link, detectors: Mapping[str, nn.Module], points: Sequence[float]
) -> dict[str, Any]:
    """By the name of each part, beside the SNRs that they were probed at."""
    return {"snr_db": list(points), "link": link_fingerprint(link, points)} | {
        f"detectors.{name}": take_fingerprint(one, partial(_logits, one, link, points))
        for name, one in detectors.items()
    }


def probe_frames(link: Link, snr_db: float) -> Frames:
    with lending_global_generators(0), keeping_modes(link):
        return link.eval()(PROBE_FRAMES, snr_db, generator_for(Stream.ANALYSIS, 0, key=snr_db))


def link_fingerprint(link: Link, points: Sequence[float]) -> Fingerprint:
    @torch.no_grad()
    def probe() -> dict[str, Tensor]:
        tables: dict[str, Tensor] = {}
        for snr in points:
            frames = probe_frames(link, snr)
            parts = {"payload": frames.payload, "bits": frames.bits, "received": frames.received}
            parts |= {"taps": frames.channel.taps, "noise_var": frames.noise_var}
            tables |= {f"{name} at {snr:g} dB": part for name, part in parts.items()}
        return tables

    return take_fingerprint(link, probe, always=True)


def _logits(detector: nn.Module, link: Link, points: Sequence[float]) -> dict[str, Tensor]:
    with undisturbed(link), in_eval_mode(detector):
        return {
            f"logits at {snr:g} dB": receive(detector, link, probe_frames(link, snr)).logits
            for snr in points
        }
