"""From a file of frames to tensors."""

import json
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from nafdm_torch import checks
from nafdm_torch.channels import Pulse
from nafdm_torch.description import differences
from nafdm_torch.errors import InputError, MisfitWarning, SettingWarning, no_effect
from nafdm_torch.files import sigmf
from nafdm_torch.files.arrays import Format, read_arrays
from nafdm_torch.files.samples import SampleFile, open_samples
from nafdm_torch.frames import Frames
from nafdm_torch.hardware import Hardware
from nafdm_torch.link import Link
from nafdm_torch.recordings.axes import AmbiguousShapeError
from nafdm_torch.recordings.conventions import CHOICES, PATH_KEYS, Convention, SlotSymbols
from nafdm_torch.recordings.cutting import Cut, Cutting, frame_lengths
from nafdm_torch.recordings.fit import diagnose
from nafdm_torch.recordings.layout import CHANNEL_VARIABLES, GRID_VARIABLES, VARIABLES, Recording
from nafdm_torch.recordings.pilot_search import keys_for_width, pilot_problem
from nafdm_torch.recordings.scale import UNIT_POWERS, transmitter_scale
from nafdm_torch.recordings.shapes import BitCountError

ENDS = ("receive", "transmit")


class Variables(NamedTuple):
    """A file of frames.

    Attributes:
        arrays: The variables that we read.
        names: Those of all its variables.
        link: What an export says of its link.
        format: For the answer.
        samples: The file, if it holds samples alone.
        folder: Where the files are that ``link`` names.
    """

    source: Path
    arrays: dict[str, np.ndarray]
    names: list[str]
    link: dict[str, Any] | None
    format: Format
    samples: SampleFile | None = None
    folder: Path = Path()

    @property
    def has_channel(self) -> bool:
        return "gains" in self.arrays or self.arrays.get("taps", np.empty(0)).size > 1

    @property
    def misfits_by_design(self) -> bool:
        """As an export with imperfect channel knowledge or with real radios does."""
        link = self.link or {}
        return bool(link.get("csi", {}).get("kappa") or link.keys() & set(Hardware._fields))

    def named_file(self, key: str) -> Path | None:
        """The ``"bits"`` or the ``"weights"`` that ``nafdm-transmit`` wrote, if they are there."""
        name = (self.link or {}).get(key)
        path = self.folder / Path(str(name)).name
        return path if name is not None and path.is_file() else None

    def with_sent_bits(self) -> "Variables":
        if "bits" in self.arrays or (path := self.named_file("bits")) is None:
            return self
        return self._replace(arrays=self.arrays | read_arrays(path, ["bits"])[0])

    def needed(self, channel: bool) -> dict[str, np.ndarray]:
        """The arrays for a detector, or without ``channel`` for a receiver."""
        arrays, needed = self.arrays, ["received"]
        if channel:
            needed += ["noise_var", *([] if "taps" in arrays else ["gains", "delays", "dopplers"])]
        if missing := [name for name in needed if name not in arrays]:
            way = " (or taps in place of the paths)" if "gains" in missing else ""
            hint = ". Frames with a pilot need no channel" * (channel and not self.has_channel)
            raise InputError(
                f"{self.source} lacks {', '.join(missing)}{way}; it holds "
                f"{', '.join(self.names) or 'nothing'}{hint}"
            )
        return {k: v for k, v in arrays.items() if channel or k not in CHANNEL_VARIABLES}


def read_variables(source: Any, raw_type: str | None = None, beside: Any = None) -> Variables:
    """From a file, an array of samples, or arrays by name. ``beside`` has what that lacks."""
    samples = None
    if isinstance(source, str | os.PathLike):
        source = checks.path("input", source)
        samples = open_samples(source, raw_type)
    elif not isinstance(source, Mapping):
        samples = SampleFile(_array(source), "an array", from_radio=False)
        source = Path("the array")
    if samples is None:
        source, arrays, names, kind = _named_arrays(source, VARIABLES)
    else:
        arrays, names, kind = {"received": samples.values}, ["samples alone"], Format.NPZ
    if raw_type is not None and not (samples and samples.kind.startswith("raw")):
        no_effect("samples.type", f"on {source}, which says what it holds")
    if beside is not None:
        beside, more, its_names, _ = _named_arrays(beside, set(VARIABLES) - arrays.keys())
        for name in sorted(arrays.keys() & set(its_names)):
            no_effect(f"{name} in {beside}", f"since {source} has its own")
        if not more:
            no_effect(f"variables={beside}", f"since it adds none of ours to {source}")
        arrays, names = arrays | more, names + [f"{name} (in {beside})" for name in its_names]
    # In a user's workspace, taps may be their number, and link anything at all.
    link = _exported_link(source, arrays.pop("link", None))
    if samples and samples.sent is not None:
        link = _exported_link(source, np.array(json.dumps(samples.sent)), sigmf.SENT)
    folder = (beside if beside is not None and not (samples and samples.sent) else source).parent
    if "gains" in arrays and "taps" in arrays and arrays["taps"].size == 1:
        del arrays["taps"]
    if "taps" in arrays and "gains" in arrays:
        raise InputError(f"{source} holds both taps and gains; keep the one that is the channel")
    return Variables(source, arrays, names, link, kind, samples, folder)


def _named_arrays(
    source: Any, wanted: Collection[str]
) -> tuple[Path, dict[str, np.ndarray], list[str], Format]:
    if isinstance(source, Mapping):
        arrays = {name: _array(value) for name, value in source.items() if name in wanted}
        return Path("the arrays"), arrays, list(source), Format.NPZ
    source = checks.path("variables", source)
    return source, *read_arrays(source, wanted, ("link", "taps", *GRID_VARIABLES))


def _array(value: Any) -> np.ndarray:
    return value.numpy(force=True) if torch.is_tensor(value) else np.asarray(value)


def _exported_link(
    source: Path, text: np.ndarray | None, name: str = "link"
) -> dict[str, Any] | None:
    is_ours = text is not None and text.size == 1 and str(text.item()).startswith('{"waveform"')
    if text is None or not (is_ours or name == sigmf.SENT):
        return None
    try:
        link = json.loads(str(text.item()))
        if isinstance(link["waveform"]["class"], str) and link["modulation"]["order"]:
            return link
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{source}: {name} is not the text that an export writes; remove it")


def refuse_clashes(variables: Variables, link: dict[str, Any], keys: Sequence[str] = ("",)) -> None:
    """Where an export says that something else was sent than on the described link."""

    def sent(described: dict[str, Any]) -> dict[str, Any]:
        ends = {end: (described.get("antennas") or {}).get(end, 1) for end in ENDS}
        pilot = {k: v for k, v in (described.get("pilot") or {}).items() if k != "spread"}
        parts = {key: described.get(key) for key in ("waveform", "modulation")}
        return parts | {"pilot": pilot or None, "antennas": ends}

    sent_along = variables.samples and variables.samples.sent
    found = differences(sent(variables.link), sent(link)) if variables.link else []
    if clashes := [line for line in found if line.startswith(tuple(keys))]:
        raise InputError(
            f"{variables.source} was exported with {', '.join(clashes)}; set those values, or "
            f"drop the file's {sigmf.SENT if sent_along else 'variable link'}"
        )


@dataclass(frozen=True)
class Reading:
    """How to read a file of frames.

    Attributes:
        frame_axis: ``"rows"`` or ``"columns"``, where the shapes leave it open.
        convention: That of the transmitter which wrote it.
        pulse: For paths between samples.
        cutting: For a long vector of samples.
        carrier_offset: In bins; it is taken out of the frames.
        unit_power: What the transmitter gives the power 1: the ``"frame"``, or its ``"data"``.
            None goes by the file.
        for_training: Messages then name only the keys that a training has.
        distorted: The frames are known to come from real radios, and so to fit only roughly.
    """

    frame_axis: str | None = None
    convention: Convention = field(default_factory=Convention)
    pulse: Pulse | None = None
    cutting: Cutting = field(default_factory=Cutting)
    carrier_offset: float = 0.0
    unit_power: str | None = None
    for_training: bool = False
    distorted: bool = False

    def __post_init__(self) -> None:
        offset = checks.real_number("carrier_offset", self.carrier_offset)
        object.__setattr__(self, "carrier_offset", offset)
        if self.unit_power is not None:
            checks.one_of("unit_power", self.unit_power, UNIT_POWERS)
        if offset and self.convention.domain == "symbols":
            raise InputError("carrier_offset needs time samples, not convention.domain=symbols")

    def cutting_for(self, variables: Variables) -> Cutting:
        """A radio's frames have their prefix, unless the keys say otherwise."""
        if self.cutting.prefix is None and variables.samples and variables.samples.from_radio:
            return replace(self.cutting, prefix=True)
        return self.cutting

    def recording(self, variables: Variables, link: Link, channel: bool = True) -> Recording:
        """Under our convention and at unit scale, with a warning if the frames do not fit."""
        arrays, source = variables.needed(channel), variables.source
        if self.convention.domain == "symbols" and link.waveform.prefixed_slots:
            # They have fewer symbols than samples, so they are put into time as they are cut.
            in_time = replace(self.convention, domain="time")
            reading = replace(self, cutting=SlotSymbols(**vars(self.cutting)), convention=in_time)
            return reading.recording(variables, link, channel)
        try:
            given = self._as_written(arrays, variables, link).without_offset(self.carrier_offset)
            given = replace(given, pulse=self._pulse_for(given)).at_unit_scale()
            recording = given.converted(self.convention, link.waveform)
            if channel and not variables.misfits_by_design:
                offset = None if self.for_training else self.carrier_offset
                parts = self.convention, link.waveform, link.constellation, link.framing
                problem = diagnose(given, *parts, offset is not None, self.distorted)
                if problem and link.pilot is not None:
                    problem = pilot_problem(recording, link, None, offset) or problem
                if problem:
                    warnings.warn(f"{source}: {problem}", MisfitWarning, stacklevel=2)
        except InputError as error:
            text = str(error)
            if self.for_training:
                text = text.replace(" frame_axis=", " data.frame_axis=")
                text = text.replace(" from samples.start=0", "")
            raise InputError(f"{source}: {text}") from error
        return recording

    def _as_written(
        self, arrays: dict[str, np.ndarray], variables: Variables, link: Link
    ) -> Recording:
        """Cut into frames, and with the channel that a transmitter of our power would see."""
        cutting, samples = self.cutting_for(variables), variables.samples
        if samples:
            arrays = arrays | {"received": samples.of_antennas(link.antennas.receive)}
        given = self._in_rows(arrays, link, cutting, exported=variables.link is not None)
        assert given.cut is not None
        _warn_of_loose_ends(variables, given.cut, cutting.start, self.for_training)
        if self.unit_power is not None and link.framing is None:
            no_effect("unit_power", "without a pilot or zero padding")
        unit_power = self.unit_power or ("frame" if variables.link else None)
        scale, of_scale = transmitter_scale(given, link, unit_power)
        kind = "Took pairs of real numbers for I and Q." * (len(given.cut.parts) == 2)
        if samples and samples.from_radio:
            turns = f", of {link.antennas.receive} antennas in turn" * (link.antennas.receive > 1)
            kind = f"Read the samples as {samples.kind}{turns}."
        told = (kind, given.cut.told, *given.told, "" if variables.link else of_scale)
        return replace(
            given.channel_divided_by(scale), gain_scale=scale, told=tuple(filter(None, told))
        )

    def _in_rows(
        self, arrays: dict[str, np.ndarray], link: Link, cutting: Cutting, exported: bool
    ) -> Recording:
        def read(frame_axis: str | None) -> Recording:
            rest = frame_axis, link.frame_bits, cutting, link.antennas
            return Recording.from_arrays(arrays, link.waveform, link.constellation, *rest)

        keys = _other_antennas(arrays, link)
        try:
            given = read(self.frame_axis)
        except AmbiguousShapeError:
            if not (exported and link.antennas.is_array):
                raise
            return read("rows")
        except InputError as error:
            if keys:
                raise InputError(f"{error}. If it has axes for antennas, set {keys}") from None
            if prefix := _other_prefix(arrays["received"], link, error):
                raise InputError(f"{error}; that fits waveform.prefix={prefix}") from None
            if isinstance(error, BitCountError) and (keys := keys_for_width(link, error.width)):
                raise InputError(f"{error}; that many bits fit {keys}") from None
            raise
        if keys and not link.antennas.is_array:
            message = (
                f"received has the shape {list(arrays['received'].shape)}, and is read as "
                f"{len(given)} frames of one antenna; if it is one frame of several, set {keys}"
            )
            warnings.warn(message, SettingWarning, stacklevel=5)
        return given

    def _pulse_for(self, recording: Recording) -> Pulse | None:
        if "taps" not in recording.channel:
            return self.pulse
        changed = [key for key in PATH_KEYS if getattr(self.convention, key) != CHOICES[key][0]]
        for setting in [f"convention.{k}" for k in changed] + ["channel.pulse"] * bool(self.pulse):
            no_effect(setting, "on a file that holds taps in place of paths")
        return None


def _other_antennas(arrays: dict[str, np.ndarray], link: Link) -> str:
    """The keys for the antennas that the documented axes show, if those are not the link's."""
    received = arrays["received"]
    frame = [n in frame_lengths(link.waveform) for n in received.shape]
    if received.ndim != 3 or not np.iscomplexobj(received) or not (frame[0] or frame[2]):
        return ""
    found, step = {"receive": received.shape[1]}, 1 if frame[2] else -1
    for name, rank in (("gains", 4), ("taps", 5)):
        if name in arrays and arrays[name].ndim == rank:
            found["transmit"] = arrays[name].shape[::step][2]
    if all(getattr(link.antennas, end) == count for end, count in found.items()):
        return ""
    return " ".join(f"antennas.{end}={count}" for end, count in found.items())


def _other_prefix(received: np.ndarray, link: Link, error: InputError) -> str:
    """The layout of OTFS that the number of samples or of bits points to, if any."""
    waveform = link.waveform
    if not (grid := waveform.delay_doppler_grid()) or not waveform.frame_prefix:
        return ""
    size, extra = waveform.num_subcarriers, grid.doppler_bins * waveform.cp_length
    if isinstance(error, BitCountError):
        return "zeros" if error.width * size == link.frame_bits * (size - extra) else ""
    return "slot" if size + extra in received.shape else ""


def _warn_of_loose_ends(variables: Variables, cut: Cut, start: int, for_training: bool) -> None:
    """Samples that fill no frame, and marks that fall inside one."""
    marks = variables.samples.marks if variables.samples and cut.period else ()
    end = start + cut.period * len(cut.parts[0])
    inside = [mark for mark in marks if start < mark < end and (mark - start) % cut.period]
    if inside:
        message = (
            f"a capture or an annotation begins at sample {inside[0]}, inside a frame; if frames "
            f"begin there, set samples.start={inside[0]}, and samples.frames to their number"
        )
    elif cut.left_over:
        keys = "" if for_training else "samples.start, samples.prefix and "
        message = (
            f"the last {cut.left_over} samples are no whole frame of {cut.period}, and were left "
            f"out; if that is a surprise, check {keys}waveform.cp_length"
        )
    else:
        return
    warnings.warn(f"{variables.source}: {message}", SettingWarning, stacklevel=4)


def read_frames(source: Path, link: Link, reading: Reading | None = None) -> Frames:
    """All the frames in a file, with their true bits, in single precision."""
    variables = read_variables(source)
    if "bits" not in variables.needed(channel=True):
        raise InputError(f"{source} lacks bits, which a detector learns from")
    refuse_clashes(variables, link.describe())
    recording = replace(reading or Reading(), for_training=True).recording(variables, link)
    received, channel, noise_var = recording.observation(torch.complex64)
    bits = torch.from_numpy(np.array(recording.bits, dtype=np.int8, order="C"))
    channel = link.waveform.behind_prefix(channel)
    return Frames(bits, bits, received, channel, noise_var, link.framing)
