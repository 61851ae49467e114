"""From a file of frames to tensors."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nafdm_torch.channels import Channel
from nafdm_torch.description import differences
from nafdm_torch.errors import InputError
from nafdm_torch.files.arrays import read_arrays
from nafdm_torch.link import Frames, Link, describe_transmitter
from nafdm_torch.recordings.layout import VARIABLES, Recording


def require_variables(source: Path, names: list[str]) -> None:
    paths = ["gains", "delays", "dopplers"]
    if "taps" in names and "gains" in names:
        raise InputError(f"{source} holds both taps and gains; keep the one that is the channel")
    needed = ["received", "noise_var", *([] if "taps" in names else paths)]
    if missing := [name for name in needed if name not in names]:
        way = " (or taps in place of the paths)" if "gains" in missing else ""
        raise InputError(
            f"{source} lacks {', '.join(missing)}{way}; it holds {', '.join(names) or 'nothing'}"
        )


def exported_link(source: Path, text: np.ndarray) -> dict[str, Any]:
    """The description that an export leaves in the variable ``link``."""
    try:
        link = json.loads(str(text.item()))
        if isinstance(link["waveform"]["class"], str) and link["modulation"]["order"]:
            return link
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{source}: link is not the text that an export writes; remove it")


def transmitter_clashes(exported: dict[str, Any], transmitter: dict[str, Any]) -> list[str]:
    return differences({key: exported[key] for key in transmitter}, transmitter)


def read_frames(source: Path, link: Link, frame_axis: str | None = None) -> Frames:
    """All the frames in a file, with their true bits, in single precision."""
    arrays, names, _ = read_arrays(source, VARIABLES)
    require_variables(source, names)
    if "bits" not in names:
        raise InputError(f"{source} lacks bits, which a detector learns from")
    if "link" in arrays:
        transmitter = describe_transmitter(link.waveform, link.constellation)
        if clashes := transmitter_clashes(exported_link(source, arrays["link"]), transmitter):
            raise InputError(f"{source} was exported with {', '.join(clashes)}; set those values")
    try:
        recording = Recording.from_arrays(arrays, link.waveform, link.constellation, frame_axis)
        received, channels, noise_var = zip(*recording.batches(torch.complex64), strict=True)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    bits = torch.from_numpy(np.array(recording.bits, dtype=np.int8, order="C"))
    return Frames(bits, bits, torch.cat(received), Channel.cat(channels), torch.cat(noise_var))
