"""Writing frames for a radio to play, from Python or behind ``nafdm-transmit``."""

import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import plain
from nafdm_torch.detectors.common.weights import save_detector
from nafdm_torch.detectors.windowed_ep import strong_detector
from nafdm_torch.errors import InputError, SettingWarning, no_effect, section
from nafdm_torch.files import sigmf
from nafdm_torch.files.arrays import Format, read_arrays, write_arrays
from nafdm_torch.files.safe import replacing, write_atomically
from nafdm_torch.files.samples import RAW_TYPES, type_by_ending
from nafdm_torch.link import Link
from nafdm_torch.receivers.stage import innermost
from nafdm_torch.recordings.cutting import SAMPLES_AT_ONCE, checked_pulse
from nafdm_torch.recordings.links import is_described_whole
from nafdm_torch.recordings.resampling import shaped, tail_of
from nafdm_torch.recordings.sent_bits import frames_of_bits
from nafdm_torch.state import evaluating
from nafdm_torch.streams import Stream, generator_for

FRAMES, OVERSAMPLING = 100, 2
SENT_PARTS = ("waveform", "modulation", "pilot", "antennas")


@dataclass(frozen=True)
class Transmitted:
    """What :func:`transmit` wrote.

    Attributes:
        bits: ``[F, frame_bits]``.
        starts: The sample at which each frame begins, with its prefix.
        path: Of the samples. The ``metadata`` and the file of ``variables`` lie beside it.
        summary: A line that sums them up.
    """

    bits: Tensor
    starts: np.ndarray
    path: Path
    metadata: Path
    variables: Path
    summary: str


def transmit(
    link: Link,
    output: str | os.PathLike[str],
    *,
    frames: int | None = None,
    bits: Any = None,
    burst: int | None = None,
    gap: int = 0,
    samples: Mapping[str, Any] | None = None,
    sample_rate_hz: float | None = None,
    peak: float = 0.7,
    detector: nn.Module | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Transmitted:
    """Write frames for a radio to play. The keywords are the keys of ``nafdm-transmit``.

    Args:
        link: Gives the transmitter and the pilot. Its channel and hardware are the radio's part.
        output: A SigMF recording's name, or a raw file such as ``frames.cs16``.
        frames: How many, of random bits. None is 100.
        bits: Your own in their place: ``[F, frame_bits]``, or a file with the variable ``bits``.
        burst: The frames in a row. None is all.
        gap: Symbols of silence after each burst.
        samples: ``type``, ``oversampling`` (2 by default) and ``rolloff``.
        sample_rate_hz: Only for the metadata.
        peak: The largest magnitude, as a share of the full scale.
        detector: Stored beside the samples, for ``nafdm-detect`` to use unless told another.
        seed: Of the random bits.
        overwrite: Replace files that are there.
    """
    keys = {key: value for key, value in dict(samples or {}).items() if value is not None}
    checks.check_keys(keys, ("type", "oversampling", "rolloff"), "samples")
    with section("samples"):
        rate, rolloff = checked_pulse(keys.get("oversampling", OVERSAMPLING), keys.get("rolloff"))
    data, meta, kind = _files(checks.path("output", output), keys.get("type"))
    variables, weights = (meta.with_name(meta.stem + end) for end in ("_sent.npz", "_weights.pt"))
    _check_link(link)
    peak, gap = checks.positive_number("peak", peak, 1), checks.whole_number("gap", gap)
    fields: dict[str, Any] = {
        "core:datatype": kind + "_le" * (kind[2:] != "8"),
        "core:version": "1.2.0",
    }
    if sample_rate_hz is not None:
        fields["core:sample_rate"] = checks.positive_number("sample_rate_hz", sample_rate_hz)
    chosen = _bits(link, frames, bits, checks.seed(seed))
    burst = len(chosen) if burst is None else checks.whole_number("burst", burst, 1)
    described = link.describe()
    sent = {key: value for key, value in described.items() if key in SENT_PARTS}
    sent |= {"samples": {"oversampling": rate, "rolloff": rolloff if rate > 1 else None}}
    sent |= {"bits": variables.name}
    if stores := detector is not None or not is_described_whole(sent):
        sent |= {"weights": weights.name}
    for path in (data, meta, variables, *[weights] * stores):
        if path.exists() and not checks.flag("overwrite", overwrite):
            raise InputError(f"{path} exists; choose another output, or set overwrite=true")

    period, numbers = link.waveform.num_samples + link.waveform.frame_prefix, np.arange(len(chosen))
    tail = tail_of(rolloff) * (rate > 1)
    starts = tail + numbers * period + numbers // burst * gap
    length = math.ceil((starts[-1] + period + gap + tail) * rate)
    if stores:
        usual = detector or strong_detector(link.waveform, link.constellation)
        save_detector(innermost(usual), weights, link=link)
    with evaluating(link):
        # Twice, so that a long file is scaled without being in memory.
        largest = max(
            np.abs(one).max() for one in _pieces(link, chosen, starts, length, rate, rolloff)
        )
        with replacing(data) as file:
            for piece in _pieces(link, chosen, starts, length, rate, rolloff):
                file.write(_as_stored(piece * (peak / largest), kind).tobytes())
    write_arrays(variables, {"bits": chosen.numpy(), "link": json.dumps(plain(sent))}, Format.NPZ)
    fields |= {"core:dataset": data.name} if data.suffix != sigmf.DATA else {}
    spans = [
        (one[0] * rate, (one[-1] + period) * rate)
        for one in np.split(starts, numbers[burst::burst])
    ]
    write_atomically(meta, sigmf.metadata(fields, link.antennas.transmit, plain(sent), spans))
    bursts = f" in {len(spans):,} bursts" * (len(spans) > 1)
    summary = (
        f"{len(chosen):,} frames{bursts}: {length:,} samples of {kind}, {rate:g} a symbol, at "
        f"{20 * math.log10(peak / largest):.1f} dB of the full scale"
    )
    return Transmitted(chosen, starts * rate, data, meta, variables, summary)


def _files(output: Path, kind: str | None) -> tuple[Path, Path, str]:
    """Those of the samples and of the metadata, and the samples' type."""
    by_ending = type_by_ending(output.name)
    if kind is not None and by_ending not in (None, checks.one_of("samples.type", kind, RAW_TYPES)):
        raise InputError(f"output={output} ends as {by_ending} does, but samples.type={kind}")
    if output.suffix in (sigmf.META, sigmf.DATA, ""):
        output = output.with_suffix(sigmf.DATA)
    elif by_ending is None and output.suffix.lower() not in (".bin", ".dat", ".iq", ".raw"):
        raise InputError(
            f"output={output} must end in {sigmf.META}, or as a raw file does, such as .cfile, "
            ".cs16, .cs8 or .bin"
        )
    return output, output.with_suffix(sigmf.META), kind or by_ending or "cf32"


def _check_link(link: Link) -> None:
    if link.code is not None:
        raise InputError("the link has a code; pass link.with_code(None), and coded bits as bits")
    if link.hardware.transmit_block is not None:
        raise InputError("a transmit_block is not written; leave it out, and apply it to the file")
    if link.pilot is None:
        message = "without a pilot, nafdm-detect cannot find these frames; set pilot=embedded"
        warnings.warn(message, SettingWarning, stacklevel=3)


def _bits(link: Link, frames: int | None, given: Any, seed: int) -> Tensor:
    if given is None:
        count = checks.whole_number("frames", FRAMES if frames is None else frames, 1)
        checks.fits_in_memory(f"frames={count}", count * link.frame_bits, "send fewer in a loop")
        generator = generator_for(Stream.ANALYSIS, seed)
        return torch.randint(2, (count, link.frame_bits), generator=generator, dtype=torch.int8)
    if frames is not None:
        no_effect("frames", "beside bits")
    if isinstance(given, str | os.PathLike):
        arrays, names, _ = read_arrays(path := checks.path("bits", given), ["bits"])
        if (given := arrays.get("bits")) is None:
            raise InputError(f"{path} lacks bits; it holds {', '.join(names) or 'nothing'}")
    values = given.numpy(force=True) if torch.is_tensor(given) else np.asarray(given)
    rows = frames_of_bits(values, link.frame_bits)
    if rows is None or not np.isin(rows, (0, 1)).all():
        raise InputError(
            f"bits must be 0 or 1, and fill whole frames of {link.frame_bits}, but there are "
            f"{values.size:,} of {values.dtype}"
        )
    return torch.from_numpy(rows.astype(np.int8, order="C"))


def _pieces(
    link: Link, bits: Tensor, starts: np.ndarray, length: int, rate: float, rolloff: float
) -> Iterator[np.ndarray]:
    """The file's samples ``[count, T]``, a piece at a time, at the mean power 1."""
    waveform, tail = link.waveform, tail_of(rolloff)
    period = waveform.num_samples + waveform.frame_prefix
    for first in range(0, length, SAMPLES_AT_ONCE):
        count = min(SAMPLES_AT_ONCE, length - first)
        begin, end = math.floor(first / rate) - tail, math.ceil((first + count) / rate) + tail
        (some,) = np.nonzero((starts + period > begin) & (starts < end))
        symbols = np.zeros((end - begin + 2 * period, link.antennas.transmit), complex)
        if len(some):
            frames = link.modulate(bits[some].to(waveform.device), torch.complex128)
            frames = waveform.add_prefix(frames).reshape(len(some), -1, period).mT
            symbols[starts[some, None] - begin + period + np.arange(period)] = frames.cpu().numpy()
        yield shaped(symbols[period:-period], first / rate - begin, count, rate, rolloff)


def _as_stored(samples: np.ndarray, kind: str) -> np.ndarray:
    part, pairs = np.dtype(RAW_TYPES[kind][0]), np.stack([samples.real, samples.imag], -1)
    if part.kind == "f":
        return pairs.astype(part)
    half = 2 ** (8 * part.itemsize - 1)
    return (np.round(pairs * (half - 1)) + half * (part.kind == "u")).astype(part)
