"""Detecting a file of frames, behind ``nafdm-detect``."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from nafdm_torch import checks
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.networks import detect_with, evaluating
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import Format, format_for
from nafdm_torch.recordings import Recording
from nafdm_torch.simulation import Tally
from nafdm_torch.waveforms import Waveform


def detect_recording(
    recording: Recording, detector: nn.Module, waveform: Waveform, qam: QAM, device: torch.device
) -> tuple[dict[str, Any], str]:
    """The arrays to write, in the recording's orientation, and a line that sums them up."""
    with evaluating(detector):
        found = [
            detect_with(
                detector,
                qam,
                received.to(device),
                waveform.behind_prefix(channel.to(device)),
                noise_var.to(device),
            )
            for received, channel, noise_var in recording.batches()
        ]
    outputs = {
        name: torch.cat([getattr(part, name).cpu() for part in found]).numpy()
        for name in ("bits", "symbols", "logits")
    }
    written: dict[str, Any] = {k: v.T if recording.in_columns else v for k, v in outputs.items()}
    summary = f"{len(recording.received)} frames"
    if recording.bits is not None:
        tally = Tally.of(torch.from_numpy((outputs["bits"] != recording.bits).sum(-1)))
        ber, (low, high) = (
            tally.bit_errors / recording.bits.size,
            tally.ber_interval(recording.bits.shape[1]),
        )
        written |= {
            "ber": ber,
            "ber_low": low,
            "ber_high": high,
            "bit_errors": float(tally.bit_errors),
        }
        summary += f", {tally.bit_errors} bit errors: BER {ber:.4e} (95 %: {low:.2e} to {high:.2e})"
    if hits := sum(int(part.budget_hit.sum()) for part in found if part.budget_hit is not None):
        summary += f"; the search ran out of nodes on {hits}"
    return written, summary


def output_file(
    source: Path, kind: Format, output: Any, output_dir: Any, overwrite: bool
) -> tuple[Path, Format]:
    """Where to write, and in which format."""
    folder = None if output_dir is None else checks.path("output_dir", output_dir)
    if output is None:
        ending = ".npz" if kind is Format.NPZ else ".mat"
        target = (folder or source.parent) / f"{source.stem}_detected{ending}"
    else:
        target = (folder or Path()) / checks.path("output", output)
        kind = format_for(target, "7.3" if kind is Format.MAT_73 else "5")
    if target.exists():
        if target.samefile(source):
            raise InputError(f"output={target} is the input file; choose another")
        if not checks.flag("overwrite", overwrite):
            raise InputError(f"{target} exists; choose another output, or set overwrite=true")
    return target, kind
