"""Detecting a file of frames, behind ``nafdm-detect``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.functional import pad

from nafdm_torch import checks
from nafdm_torch.detectors import Detection
from nafdm_torch.detectors.networks import evaluating
from nafdm_torch.errors import InputError, MisfitWarning
from nafdm_torch.files.arrays import Format, format_for
from nafdm_torch.link import Frames, Link
from nafdm_torch.receivers import Receiver, receive
from nafdm_torch.recordings import Convention, Recording, estimates
from nafdm_torch.recordings.layout import TAP_VALUES_AT_ONCE
from nafdm_torch.simulation import Tally


def detect_recording(
    recording: Recording, detector: nn.Module, link: Link
) -> tuple[dict[str, Any], str]:
    """The arrays to write, in the recording's orientation, and a line that sums them up."""
    device, unknown = link.waveform.device, torch.empty(0)
    with evaluating(detector):
        found = []
        for received, channel, noise_var in recording.batches():
            known = link.waveform.behind_prefix(channel.to(device))
            seen = received.to(device), known, noise_var.to(device)
            found.append(receive(detector, link, Frames(unknown, unknown, *seen, link.framing)))
    return _summed_up(recording, found)


def estimate_recording(
    recording: Recording, receiver: Receiver, link: Link, convention: Convention, noise_given: bool
) -> tuple[dict[str, Any], str]:
    """Likewise for frames without their channel. The paths are written under ``convention``."""
    found, paths, fits = [], [], []
    step = max(1, TAP_VALUES_AT_ONCE // (receiver.basis.size * len(receiver.basis.delays)))
    with evaluating(receiver):
        for first in range(0, len(recording), step):
            received, noise_var = (
                torch.tensor(array[first : first + step].astype(kind), device=link.waveform.device)
                for array, kind in ((recording.received, complex), (recording.noise_var, float))
            )
            answer = receiver(received, noise_var if noise_given else None)
            paths.append(receiver.paths(answer))
            fits.append(estimates.unexplained(link, received, answer))
            found.append(replace(answer, channel=None))
    table, width = torch.cat(fits).cpu(), max(part.gains.shape[1] for part in paths)
    gains, delays, dopplers = (
        torch.cat([pad(part, (0, width - part.shape[1])) for part in same]).cpu().numpy()
        for same in zip(*paths, strict=True)
    )
    gains, dopplers = convention.their_paths(gains, delays, dopplers, link.waveform)
    channel = {"gains": gains, "delays": delays.astype(float), "dopplers": dopplers}
    written, summary = _summed_up(recording, found, **channel, noise_var=table[:, 1:2].numpy())
    snr_db = 10 * (table[:, 2].sum() / table[:, 1].sum()).log10()
    summary += f"; estimated {np.count_nonzero(gains) / len(gains):.1f} paths a frame"
    summary += "" if noise_given else f" and an SNR of {snr_db:.1f} dB"
    problem = estimates.misfit_problem(link, table, noise_given)
    if not problem and recording.bits is not None:
        symbols = torch.cat([part.symbols for part in found]).cpu().numpy()
        problem = estimates.labels_problem(link.constellation, symbols, recording.bits)
    if problem:
        warnings.warn(problem, MisfitWarning, stacklevel=2)
    return written, summary


def _summed_up(
    recording: Recording, found: list[Detection], **more: np.ndarray
) -> tuple[dict[str, Any], str]:
    outputs = {
        name: torch.cat([getattr(part, name).cpu() for part in found]).numpy()
        for name in ("bits", "symbols", "logits")
    } | more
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
