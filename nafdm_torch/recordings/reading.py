"""From a file of frames to tensors."""

import json
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from nafdm_torch.channels import Channel, Pulse
from nafdm_torch.description import differences
from nafdm_torch.errors import InputError, MisfitWarning, no_effect
from nafdm_torch.files.arrays import Format, read_arrays
from nafdm_torch.link import Frames, Link
from nafdm_torch.recordings.conventions import CHOICES, PATH_KEYS, Convention
from nafdm_torch.recordings.fit import diagnose
from nafdm_torch.recordings.layout import CHANNEL_VARIABLES, VARIABLES, Recording


class Variables(NamedTuple):
    """A file of frames.

    Attributes:
        arrays: The variables that we read.
        names: Those of all its variables.
        link: What an export says of its link.
    """

    source: Path
    arrays: dict[str, np.ndarray]
    names: list[str]
    link: dict[str, Any] | None
    format: Format

    @property
    def has_channel(self) -> bool:
        return "gains" in self.arrays or self.arrays.get("taps", np.empty(0)).size > 1

    def needed(self, channel: bool) -> dict[str, np.ndarray]:
        """The arrays for a detector, or without ``channel`` for a receiver."""
        arrays, needed = self.arrays, ["received"]
        if channel:
            needed += ["noise_var", *([] if "taps" in arrays else ["gains", "delays", "dopplers"])]
        if missing := [name for name in needed if name not in arrays]:
            way = " (or taps in place of the paths)" if "gains" in missing else ""
            raise InputError(
                f"{self.source} lacks {', '.join(missing)}{way}; it holds "
                f"{', '.join(self.names) or 'nothing'}"
                + (
                    ""
                    if self.has_channel or not channel
                    else ". Frames with a pilot need no channel"
                )
            )
        return {k: v for k, v in arrays.items() if channel or k not in CHANNEL_VARIABLES}


def read_variables(source: Path) -> Variables:
    arrays, names, kind = read_arrays(source, VARIABLES, lenient=("link", "taps"))
    # In a user's workspace, taps may be their number, and link anything at all.
    link = _exported_link(source, arrays.pop("link", None))
    if "gains" in arrays and "taps" in arrays and arrays["taps"].size == 1:
        del arrays["taps"]
    if "taps" in arrays and "gains" in arrays:
        raise InputError(f"{source} holds both taps and gains; keep the one that is the channel")
    return Variables(source, arrays, names, link, kind)


def _exported_link(source: Path, text: np.ndarray | None) -> dict[str, Any] | None:
    if text is None or text.size != 1 or not str(text.item()).startswith('{"waveform"'):
        return None
    try:
        link = json.loads(str(text.item()))
        if isinstance(link["waveform"]["class"], str) and link["modulation"]["order"]:
            return link
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{source}: link is not the text that an export writes; remove it")


def transmitter_of(link: Link) -> dict[str, Any]:
    """The parts of the link's description that say what is sent."""
    described = link.describe()
    return {key: described.get(key) for key in ("waveform", "modulation", "pilot")}


def transmitter_clashes(exported: dict[str, Any], transmitter: dict[str, Any]) -> list[str]:
    return differences({key: exported.get(key) for key in transmitter}, transmitter)


@dataclass(frozen=True)
class Reading:
    """How to read a file of frames.

    Attributes:
        frame_axis: ``"rows"`` or ``"columns"``, where the shapes leave it open.
        convention: That of the transmitter which wrote it.
        pulse: For paths between samples.
    """

    frame_axis: str | None = None
    convention: Convention = field(default_factory=Convention)
    pulse: Pulse | None = None

    def recording(self, variables: Variables, link: Link, channel: bool = True) -> Recording:
        """Under our convention and at unit scale, with a warning if the frames do not fit."""
        arrays, source, parts = (
            variables.needed(channel),
            variables.source,
            (link.waveform, link.constellation),
        )
        try:
            given = Recording.from_arrays(arrays, *parts, self.frame_axis, link.frame_bits)
            given = replace(given, pulse=self._pulse_for(given)).at_unit_scale()
            recording = given.converted(self.convention, link.waveform)
            # An export with imperfect channel knowledge misfits by design.
            by_design = (variables.link or {}).get("csi", {}).get("kappa")
            if (
                channel
                and not by_design
                and (problem := diagnose(given, self.convention, *parts, link.framing))
            ):
                warnings.warn(f"{source}: {problem}", MisfitWarning, stacklevel=2)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        return recording

    def _pulse_for(self, recording: Recording) -> Pulse | None:
        if "taps" not in recording.channel:
            return self.pulse
        changed = [key for key in PATH_KEYS if getattr(self.convention, key) != CHOICES[key][0]]
        for setting in [f"convention.{key}" for key in changed] + ["channel.pulse"] * bool(
            self.pulse
        ):
            no_effect(setting, "on a file that holds taps in place of paths")
        return None


def read_frames(source: Path, link: Link, reading: Reading | None = None) -> Frames:
    """All the frames in a file, with their true bits, in single precision."""
    variables = read_variables(source)
    if "bits" not in variables.needed(channel=True):
        raise InputError(f"{source} lacks bits, which a detector learns from")
    if variables.link and (clashes := transmitter_clashes(variables.link, transmitter_of(link))):
        raise InputError(f"{source} was exported with {', '.join(clashes)}; set those values")
    recording = (reading or Reading()).recording(variables, link)
    received, channels, noise_var = zip(*recording.batches(torch.complex64), strict=True)
    bits = torch.from_numpy(np.array(recording.bits, dtype=np.int8, order="C"))
    channel = link.waveform.behind_prefix(Channel.cat(channels))
    return Frames(bits, bits, torch.cat(received), channel, torch.cat(noise_var), link.framing)
