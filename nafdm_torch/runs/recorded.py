"""Detecting frames that a user brings, from Python or behind ``nafdm-detect``."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.channels import Channel, Pulse
from nafdm_torch.description import accepted_options
from nafdm_torch.errors import InputError, no_effect, section
from nafdm_torch.files.arrays import MAT_5_BYTES, Format, format_for, write_arrays
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.adapter import Adapter, prepare
from nafdm_torch.receivers.stage import stage_for
from nafdm_torch.recordings import VARIABLES, Convention, Cutting, Reading, Recording
from nafdm_torch.recordings.alignment import Alignment, align
from nafdm_torch.recordings.cutting import MappedFrames
from nafdm_torch.recordings.findings import Findings
from nafdm_torch.recordings.reading import Variables, read_variables, refuse_clashes
from nafdm_torch.runs.detection import adapted, detect_recording, equalised, estimate_recording

File = str | os.PathLike[str] | None
Part = TypeVar("Part")
SYMBOLS_DRAWN = 8000


@dataclass(frozen=True)
class Detected:
    """What :func:`detect` found.

    Attributes:
        bits: ``[F, frame_bits]``, with a frame in each row however the input had them.
        logits: Likewise, as are the ``symbols``.
        arrays: All that the output file holds, such as ``ber``, ``gains`` or ``start``.
        summary: A line that sums them up.
        told: What was worked out about the input, in sentences.
        path: Of the output file, if one was written; likewise the ``picture``.
        detector: What gave the answer, with any stages that were put round it or trained.
    """

    bits: Tensor
    logits: Tensor
    symbols: Tensor
    arrays: dict[str, Any]
    summary: str
    told: tuple[str, ...]
    path: Path | None
    picture: Path | None = None
    detector: nn.Module | None = None


def detect(
    link: Link,
    detector: nn.Module,
    input: Any,
    *,
    variables: File | Mapping[str, Any] = None,
    output: File = None,
    output_dir: File = None,
    overwrite: bool = False,
    picture: bool = True,
    adapt: bool = False,
    adapt_steps: int | None = None,
    frame_axis: str | None = None,
    samples: Mapping[str, Any] | None = None,
    carrier_offset: float | None = None,
    unit_power: str | None = None,
    convention: Convention | Mapping[str, Any] | None = None,
    channel: Channel | Mapping[str, Any] | None = None,
    allow_mismatch: bool = False,
    say: Callable[[str], Any] | None = None,
    **arrays: Any,
) -> Detected:
    """Detect frames from a file or an array. The keywords are the keys of ``nafdm-detect``.

    Args:
        link: What was sent. Its channel bounds the delays and the Doppler that are estimated.
        detector: Any module that ``evaluate`` takes. On frames with a pilot and no channel, a
            detector gets joint estimation round it.
        input: A file, an array of samples, or a mapping of the variables that a file would hold.
        variables: A file or a mapping with what the input lacks, such as ``bits``.
        output: A .mat or .npz file to write. Nothing is written without this or ``output_dir``.
        output_dir: Gets ``output``, or else a file that is named after the input.
        overwrite: Replace that file.
        picture: Draw what a search of a long vector found, as a .png file beside it.
        adapt: First train a compensator on the frames' own decisions, and never on true bits. A
            detector without one gets one. Yours stays as it is; the answer has the trained copy.
        adapt_steps: Of that training. None is the compensator's recipe.
        frame_axis: ``"rows"`` or ``"columns"``, where the shapes leave it open.
        samples: How to cut a long vector: ``type``, ``start``, ``frames``, ``prefix``,
            ``oversampling`` and ``rolloff``.
        carrier_offset: In subcarrier spacings. None finds it by the pilot, or else takes 0.
        unit_power: What the transmitter gives the power 1: the ``"frame"``, or its ``"data"``.
        convention: That of the transmitter.
        channel: The frames' own; or ``pulse``, ``rolloff`` and ``pulse_margin`` for a file's paths.
        allow_mismatch: Only warn of a detector that was built for another waveform or alphabet.
        say: Gets each sentence of ``told`` at once.
        arrays: Further variables, such as ``noise_var=0.01`` or ``bits=sent``.
    """
    checks.check_keys(arrays, [*VARIABLES, *accepted_options(detect)])
    if isinstance(channel, Channel):
        arrays, channel = arrays | {"taps": channel.taps, "delays": channel.delays}, None
    if arrays and variables is not None:
        raise InputError(f"variables and {min(arrays)} are both set; put them into one mapping")
    pulse = from_keys("channel", channel, Pulse.chosen)
    if not isinstance(convention, Convention):
        convention = from_keys("convention", convention, Convention)
    if not isinstance(given := input, Variables):
        given = read_variables(input, raw_type(samples), arrays or variables)
    cutting = from_keys("samples", _with_pulse_of(given, samples), Cutting)
    target = output_file(given, variables, output, output_dir, overwrite)
    picture, adapt = checks.flag("picture", picture), checks.flag("adapt", adapt)
    if adapt_steps is not None:
        adapt_steps = checks.whole_number("adapt_steps", adapt_steps, 1)
        if not adapt:
            no_effect("adapt_steps", "without adapt=true")
    refuse_clashes(given, link.describe())

    if stage_for("passes", detector):
        raise InputError("passes need a code, and detect does not decode; pass what is inside them")
    prepare("given", detector, link, 0, allow_mismatch)
    # The command reads the variables itself, and has chosen the stages.
    lacks_channel = link.pilot and not given.has_channel and Adapter(detector).needs_channel
    if lacks_channel and input is not given:
        detector = Receiver(link, detector).to(link.waveform.device)
    estimates = stage_for("estimation", detector) is not None
    each_stream = link.data_symbols / link.antennas.transmit
    if unit_power is None and link.pilot and link.pilot.counts_symbols(each_stream):
        unit_power = "data"
    spacings = checks.real_number("carrier_offset", 0 if carrier_offset is None else carrier_offset)
    offset = spacings * link.waveform.spacing_in_bins
    distorted = adapt or stage_for("compensation", detector) is not None
    reading = Reading(
        frame_axis, convention, pulse, cutting, offset, unit_power, distorted=distorted
    )
    finds = (samples or {}).get("start") is None, carrier_offset is None
    reading, given, link, detector, found = align(Alignment(reading, given, link, detector), *finds)
    recording = reading.recording(given, link, channel=not estimates)
    check_output_size(recording, link, target and target[1])
    told = (*found.told, *recording.told)
    if say is not None:
        for sentence in told:
            say(sentence)

    noise_given = "noise_var" in given.arrays
    if adapt:
        detector = adapted(detector, link, recording, noise_given, adapt_steps)
    if estimates:
        offset = found.written.get("carrier_offset", spacings) * link.waveform.spacing_in_bins
        written, summary = estimate_recording(
            recording, detector, link, convention, noise_given, offset, found
        )
    else:
        written, summary = detect_recording(recording, detector, link, not given.misfits_by_design)
    written |= found.written
    if target:
        write_arrays(target[0], written, target[1])
    drawn = target[0].with_suffix(".png") if target and picture and found.signal else None
    if drawn and drawn.exists() and not overwrite:
        no_effect("picture", f"since {drawn} exists; set overwrite=true")
        drawn = None
    if drawn:
        title = f"{given.source.name}: {link.title.replace(f', {link.channel.name}', '')}"
        _draw(drawn, title, found, written, recording, link, detector)
    main = (torch.from_numpy(written[name]) for name in ("bits", "logits", "symbols"))
    bits, logits, symbols = (part.T if recording.in_columns else part for part in main)
    return Detected(
        bits, logits, symbols, written, summary, told, target and target[0], drawn, detector
    )


def _draw(
    path: Path,
    title: str,
    found: Findings,
    written: Mapping[str, Any],
    recording: Recording,
    link: Link,
    receiver: nn.Module,
) -> None:
    from nafdm_torch.reporting.recording import draw_recording

    names = ("frame_start", "frame_snr_db", "trusted", "gains", "delays", "dopplers", "noise_var")
    frames = {name: written[name].T if recording.in_columns else written[name] for name in names}
    few = replace(recording, noise_var=frames["noise_var"][:, 0])
    symbols = equalised(few.spread_over(-(-SYMBOLS_DRAWN // link.data_symbols)), link, receiver)
    points = link.constellation.points.numpy(force=True)
    draw_recording(path, title, found.levels(), found.period, frames, symbols.ravel(), points)


def from_keys(name: str, given: Any, make: Callable[..., Part]) -> Part:
    """What ``make`` builds from the section ``name``, in which None stands for the default."""
    keys, known = given or {}, accepted_options(make)
    if not isinstance(keys, Mapping):
        raise InputError(f"{name} must be a mapping of {', '.join(known)}")
    checks.check_keys(keys, known, name)
    with section(name):
        return make(**{key: value for key, value in keys.items() if value is not None})


def raw_type(samples: Any) -> str | None:
    """The one key of that section that is needed before the file is read."""
    only = {"type": samples.get("type")} if isinstance(samples, Mapping) else samples
    return from_keys("samples", only, Cutting).type


def _with_pulse_of(given: Variables, samples: Mapping[str, Any] | None) -> Any:
    """What ``nafdm-transmit`` has noted stands where no key is set."""
    noted, typed = (given.link or {}).get("samples"), samples or {}
    if not isinstance(noted, Mapping) or typed.get("oversampling") == 1:
        return samples
    pulse = {key: noted.get(key) for key in ("oversampling", "rolloff") if typed.get(key) is None}
    return {**typed, **pulse}


def check_output_size(recording: Recording, link: Link, kind: Format | None) -> None:
    """Before the work, which on a long recording takes hours."""
    largest = len(recording) * max(16 * link.data_symbols, 8 * link.frame_bits)
    if kind is Format.MAT_5 and largest > MAT_5_BYTES:
        raise InputError("the output is too large for a .mat file of version 5; set output=out.npz")
    if isinstance(recording.received, MappedFrames):
        checks.fits_in_memory(
            f"the output for {len(recording):,} frames",
            len(recording) * (16 * link.data_symbols + 9 * link.frame_bits),
            "detect a part at a time, with samples.start and samples.frames",
        )


def output_file(
    given: Variables, beside: Any, output: Any, output_dir: Any, overwrite: bool
) -> tuple[Path, Format] | None:
    """Where to write, if anywhere, and in which format."""
    if output is None and output_dir is None:
        return None
    source, kind = given.source, given.format
    folder = Path() if output_dir is None else checks.path("output_dir", output_dir)
    if output is None:
        stem = source.name.partition(".sigmf")[0] if ".sigmf" in source.name else source.stem
        target = folder / f"{stem}_detected{'.npz' if kind is Format.NPZ else '.mat'}"
    else:
        target = folder / checks.path("output", output)
        kind = format_for(target, "7.3" if kind is Format.MAT_73 else "5")
    for what, read in (("input file", source), ("file of variables", beside)):
        path = checks.path(what, read) if isinstance(read, str | os.PathLike) else None
        if path and path.exists() and target.exists() and target.samefile(path):
            raise InputError(f"output={target} is the {what}; choose another")
    if target.exists() and not checks.flag("overwrite", overwrite):
        raise InputError(f"{target} exists; choose another output, or set overwrite=true")
    return target, kind
