"""``nafdm-detect``."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig

from nafdm_torch import checks
from nafdm_torch.block import differences
from nafdm_torch.cli.app import Config, launch
from nafdm_torch.cli.build import build_constellation, build_detector, build_waveform, device_of
from nafdm_torch.cli.configs import Library
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.weights import describe_transmitter, rebuild
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import Format, format_for, read_arrays, write_arrays
from nafdm_torch.recordings import VARIABLES, Recording
from nafdm_torch.simulation import Tally
from nafdm_torch.waveforms import Waveform


def main() -> None:
    launch("detect", detect)


@torch.no_grad()
def detect(config: Config, _: Library) -> None:
    if config["input"] is None:
        raise InputError("input needs a value, as in input=frames.mat")
    source = Path(str(config["input"])).expanduser()
    arrays, names, kind = read_arrays(source, VARIABLES)
    _require_variables(source, names)
    target, kind = _target(config, source, kind)
    waveform, qam, link = _transmitter(config, source, arrays.get("link"))
    device = device_of(config)
    detector = build_detector(config["detector"], "detector", waveform.to(device), qam, link)
    try:
        recording = Recording.from_arrays(arrays, waveform, qam, config["frame_axis"])
        found = [detector(*(part.to(device) for part in batch)) for batch in recording.batches()]
    except InputError as error:
        raise InputError(f"{source}: {error}") from error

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
    if hits := sum(
        int(part.budget_hit.sum())
        for part in found
        if getattr(part, "budget_hit", None) is not None
    ):
        summary += f"; the search ran out of nodes on {hits}"
    write_arrays(target, written, kind)
    print(f"{summary}\nOutput: {target}")


def _require_variables(source: Path, names: list[str]) -> None:
    paths = ["gains", "delays", "dopplers"]
    if "taps" in names and "gains" in names:
        raise InputError(f"{source} holds both taps and gains; keep the one that is the channel")
    needed = ["received", "noise_var", *([] if "taps" in names else paths)]
    if missing := [name for name in needed if name not in names]:
        way = " (or taps in place of the paths)" if "gains" in missing else ""
        raise InputError(
            f"{source} lacks {', '.join(missing)}{way}; it holds {', '.join(names) or 'nothing'}"
        )


def _target(config: Config, source: Path, kind: Format) -> tuple[Path, Format]:
    """Where to write, and in which format."""
    folder = None if config["output_dir"] is None else Path(str(config["output_dir"])).expanduser()
    if config["output"] is None:
        ending = ".npz" if kind is Format.NPZ else ".mat"
        target = (folder or source.parent) / f"{source.stem}_detected{ending}"
    else:
        target = (folder or Path()) / Path(str(config["output"])).expanduser()
        kind = format_for(target, "7.3" if kind is Format.MAT_73 else "5")
    if target.exists():
        if target.samefile(source):
            raise InputError(f"output={target} is the input file; choose another")
        if not checks.flag("overwrite", config["overwrite"]):
            raise InputError(f"{target} exists; choose another output, or set overwrite=true")
    return target, kind


def _transmitter(
    config: Config, source: Path, text: np.ndarray | None
) -> tuple[Waveform, QAM, dict[str, Any]]:
    """An exported file says what was sent. Settings that contradict it are refused."""
    waveform, qam = build_waveform(config["waveform"]), build_constellation(config)
    if text is None:
        return waveform, qam, describe_transmitter(waveform, qam)
    try:
        link = json.loads(str(text.item()))
        if not link["waveform"]["class"].startswith("nafdm_torch."):
            # A data file must not choose what gets imported.
            sent = waveform
        else:
            sent = rebuild(link["waveform"], Waveform)
        alphabet = QAM(link["modulation"]["order"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{source}: link is not the text that an export writes; remove it"
        ) from error
    typed = [text.lstrip("+").partition("=")[0] for text in HydraConfig.get().overrides.task]
    clashes = [
        line
        for line in differences(
            {key: link[key] for key in ("waveform", "modulation")},
            describe_transmitter(waveform, qam),
        )
        if sent is waveform or "experiment" in typed or any(line.startswith(key) for key in typed)
    ]
    if clashes:
        raise InputError(
            f"{source} was exported with {', '.join(clashes)}; "
            "drop those settings, or the file's variable link"
        )
    return sent, alphabet, link
