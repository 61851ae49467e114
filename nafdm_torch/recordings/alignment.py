"""The front end as a whole: from one long vector to the places of its frames.

``resampling`` gives the samples at any instants, ``pilot_match`` suggests places, ``acquisition``
has the ``judge`` choose among them, and ``tracking`` follows each burst to its ends. Here what the
user has set is put to those steps, and what they find is made into a way to read the file.
"""

import warnings
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from nafdm_torch.errors import InputError, MisfitWarning
from nafdm_torch.link import Link
from nafdm_torch.pilots import EmbeddedPilot
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.stage import innermost, stage_for
from nafdm_torch.recordings.acquisition import ALIKE, CLEARLY, SURE
from nafdm_torch.recordings.bursts import SLACK, Interval, Search
from nafdm_torch.recordings.cutting import Cut, Cutting, MappedFrames, frame_lengths, long_vector
from nafdm_torch.recordings.findings import Findings, nothing_found, told_of
from nafdm_torch.recordings.judge import FIRST_NOISE, Judge
from nafdm_torch.recordings.pilot_hints import relinked
from nafdm_torch.recordings.pilot_search import fitting_keys
from nafdm_torch.recordings.reading import Reading, Variables
from nafdm_torch.recordings.resampling import Places, Resampled, Signal
from nafdm_torch.recordings.sent_bits import frames_of_bits, rows_for, with_right_twin
from nafdm_torch.recordings.tracking import Burst, Line
from nafdm_torch.recordings.trust import PROVEN
from nafdm_torch.state import evaluating

#: The largest carrier offset that is looked for: so many bins, or subcarrier spacings if more.
MAX_OFFSET, MAX_SPACINGS = 12, 4
# A vector that is whole frames from end to end loses none, unless at least so many are noise.
FEWEST_DROPPED = 3
# With fewer bits to spare than this, a faded frame can pass for noise.
FAINT = 1.0
FRAMES_COMPARED = 32


@dataclass(frozen=True)
class Located(Cutting):
    """Frames whose places are known, in place of the keys that would cut them."""

    cut: Cut | None = None

    def cuts(self, *_: Any, **__: Any) -> list[Cut]:
        assert self.cut is not None
        return [self.cut]


class Alignment(NamedTuple):
    """How to read and detect the frames.

    Attributes:
        variables: With the rows of the true bits that belong to the frames.
        link: With the bounds that its paths need, as is the ``detector``.
        findings: What the search has to tell, if there was one.
    """

    reading: Reading
    variables: Variables
    link: Link
    detector: nn.Module
    findings: Findings = Findings()


@torch.no_grad()
def align(given: Alignment, find_start: bool, find_offset: bool) -> Alignment:
    """Frames that are cut already stay as they are. A vector without any frame is refused."""
    reading, variables, link, detector, _ = given
    cutting, lengths = reading.cutting_for(variables), frame_lengths(link.waveform)
    if reading.convention.domain != "time" and cutting.oversampling != 1:
        raise InputError("samples.oversampling needs time samples, not convention.domain=symbols")
    vector = _vector(variables, link) if reading.convention.domain == "time" else None
    if vector is None:
        return given
    signal = Signal(vector, cutting.oversampling, cutting.rolloff or 0.0)
    frequency = reading.carrier_offset / link.waveform.num_samples
    origin = Line(cutting.start / signal.oversampling, frequency, 0.0, np.zeros(signal.antennas))
    periods = cutting.periods(len(vector), lengths)
    searched = (find_start or find_offset) and stage_for("estimation", detector) is not None
    if not searched or signal.duration < origin.start + lengths[0]:
        return _as_told(given, signal, origin, periods[0])
    span = max(MAX_OFFSET, MAX_SPACINGS * link.waveform.spacing_in_bins)
    span = min(span, link.waveform.num_samples / 2)
    known = None if find_start else origin.start, None if find_offset else frequency
    searches = [Search(Judge(signal, link, detector, one), span, *known) for one in periods]
    intervals = _unbroken(signal, variables, origin.start)
    with evaluating(detector):
        search, bursts = _searched(searches, intervals, cutting.frames)
    if bursts:
        return _as_found(given, search.judge, bursts, origin, (find_start, find_offset))
    whole = any(_whole_frames(signal, origin, period) for period in periods)
    if any(one.pilot_shows(origin.start) for one in searches) or (
        whole and _under_other_keys(given)
    ):
        unsure = Findings(("Could not tell the start and the carrier offset.",))
        return _as_told(given, signal, origin, periods[0])._replace(findings=unsure)
    raise InputError(nothing_found(variables, link, signal, span))


def _as_found(
    given: Alignment, judge: Judge, bursts: list[Burst], origin: Line, sought: tuple[bool, bool]
) -> Alignment:
    """``sought`` says whether the start and the offset were."""
    reading, link, variables = given.reading, given.link, given.variables.with_sent_bits()
    signal, period, limit = judge.signal, judge.period, reading.cutting.frames
    bits = frames_of_bits(variables.arrays.get("bits"), link.frame_bits)
    if bits is not None:
        bursts = [with_right_twin(burst, judge, bits) for burst in bursts]
    every = Burst.joined(bursts)
    found, spare = every.places, float(np.median(every.spare))
    numbers = np.round((found.start - origin.start) / period).astype(int)
    on_grid = origin.places(numbers, period)._replace(dc=found.dc)
    whole = (
        _whole_frames(signal, origin, period) if len(_unbroken(signal, variables, 0)) == 1 else 0
    )
    if _fits_as_well(judge, found, on_grid):
        found = on_grid
    elif whole:
        # A pilot at another position looks much like frames that begin elsewhere.
        if _under_other_keys(given) > spare + 2 * CLEARLY:
            return given
        for doubt in _one_position(link, found.frequency[0], sought[1] and bits is None):
            warnings.warn(f"{variables.source}: {doubt}", MisfitWarning, stacklevel=3)

    # What the user has said of the frames counts for more than a faded one's silence.
    wanted = None
    few_missing = spare < FAINT or whole - len(numbers) < FEWEST_DROPPED
    in_a_row = np.abs(found.start - on_grid.start).max() < 1
    if whole and in_a_row and (few_missing if bits is None else len(bits) == whole):
        wanted = np.arange(whole)
    elif len(bursts) == 1 and (limit or not sought[0]):
        first = numbers[0] * sought[0]
        wanted = np.arange(first, first + limit if limit else numbers[-1] + 1)
    nearest, further = np.arange(len(numbers))[:limit], 0
    if wanted is not None:
        nearest = np.searchsorted(numbers, wanted[:limit]).clip(0, len(numbers) - 1)
        further = wanted[:limit] - numbers[nearest]
    found = found.part(nearest).later(further * period)
    _check_length(variables, signal, found, period, reading.cutting)

    told = told_of(variables, link, judge, bursts, found, sought)
    # What nafdm-transmit wrote is played in a loop, so the same number says nothing of the order.
    in_doubt = bits is not None and (len(bits) != len(nearest) or variables.named_file("bits"))
    rows = rows_for(every.bits, bits, every.spare > SURE) if in_doubt and bits is not None else None
    if bits is not None and rows is not None:
        rows = (rows[nearest] + further) % len(bits)
        variables = variables._replace(arrays=variables.arrays | {"bits": bits[rows].ravel()})
        if not np.array_equal(rows, np.arange(len(bits))):
            told = told.with_sentence(
                f"Set the {len(rows):,} frames against those of the {len(bits):,} sent that they "
                f"resemble, the first being number {rows[0]} (from 0)."
            )
    elif bits is not None and len(bits) != len(nearest) and "bits" not in given.variables.arrays:
        variables = given.variables
        told = told.with_sentence("Counted no errors: some frames hold other bits than were sent.")
    located = _located(reading, variables, signal, found, period, judge.size)
    return Alignment(located, variables, judge.link, judge.lender, told)


def _whole_frames(signal: Signal, origin: Line, period: int) -> int:
    """The number of frames if they would fill the vector, as a simulation's do; else 0."""
    count, left_over = divmod(len(signal.samples) - round(origin.start), period)
    return 0 if left_over or signal.oversampling != 1 else count


def _vector(variables: Variables, link: Link) -> MappedFrames | None:
    received, samples = variables.needed(channel=False)["received"], variables.samples
    try:
        received = samples.of_antennas(link.antennas.receive) if samples else received
        return long_vector(received, link.waveform, link.antennas)
    except InputError:
        return None  # Reading it tells what is wrong.


def _as_told(given: Alignment, signal: Signal, origin: Line, period: int) -> Alignment:
    """Without a search. Only the matched filter needs more than cutting."""
    if signal.oversampling == 1:
        return given
    reading, variables, cutting = given.reading, given.variables, given.reading.cutting
    if runs := signal.survey[1]:
        raise InputError(f"{variables.source}: sample {runs[0][0]} (from 0) is NaN or infinite")
    count = cutting.frames or max(int((signal.duration - origin.start + 0.5) // period), 1)
    places, size = origin.places(np.arange(count), period), given.link.waveform.num_samples
    _check_length(variables, signal, places, period, cutting)
    return given._replace(reading=_located(reading, variables, signal, places, period, size))


def _check_length(
    variables: Variables, signal: Signal, places: Places, period: int, cutting: Cutting
) -> None:
    count = cutting.frames or 1
    if len(places.start) < count or places.start[-1] + period > signal.duration + 2 * SLACK:
        raise InputError(
            f"{variables.source}: its {len(signal.samples):,} samples hold too few frames of "
            f"{period * signal.oversampling:g} for samples.frames={count}"
        )


def _located(
    reading: Reading, variables: Variables, signal: Signal, places: Places, period: int, size: int
) -> Reading:
    frames: Any = Resampled(signal, places.later(period - size), size)
    received = variables.arrays["received"]
    in_columns = not (variables.samples and variables.samples.from_radio) and (
        np.iscomplexobj(received) and received.shape[1:] == (signal.antennas,)
    )
    prefix = f"a prefix of {period - size}" if period > size else "no prefix"
    told = f"Cut {len(frames):,} frames of {size} samples with {prefix}"
    if signal.oversampling != 1:
        told += (
            f", from {signal.oversampling:g} samples a symbol behind a root-raised cosine with the "
            f"roll-off {signal.rolloff:g}"
        )
    cutting = Located(cut=Cut((frames,), in_columns, f"{told}."))
    return replace(reading, cutting=cutting, carrier_offset=0.0)


def _unbroken(signal: Signal, variables: Variables, start: float) -> list[Interval]:
    """The times between which no sample is lost."""
    breaks = variables.samples.breaks if variables.samples else ()
    holes = sorted([*signal.survey[1], *((at, at) for at in breaks)])
    edges = np.array([0, *chain(*holes), len(signal.samples)]) / signal.oversampling
    return [(max(begin, start), end) for begin, end in edges.reshape(-1, 2).tolist()]


def _searched(
    searches: list[Search], intervals: list[Interval], enough: int | None
) -> tuple[Search, list[Burst]]:
    """Where the frames' period is in doubt, the first burst under each decides."""

    def promise(search: Search) -> float:
        first = islice(chain.from_iterable(map(search.bursts, intervals)), 1)
        return sum(burst.spare.clip(0).sum() for burst in first)

    search, bursts = searches[0], list[Burst]()
    if len(searches) > 1:
        search = searches[int(np.argmax([promise(copy(one)) for one in searches]))]
    for between in intervals:
        if enough and sum(len(burst.noise) for burst in bursts) >= enough:
            break
        bursts += search.completed(list(search.bursts(between, enough)), between)
    return search, bursts


def _fits_as_well(judge: Judge, found: Places, given: Places) -> bool:
    """Whether nothing is lost by the start and the offset that are set, or else by 0 for both."""
    near = np.abs(found.start - given.start).max() < len(judge.spread.delays) + SLACK
    if not near or given.start[0] < 0 or given.start[-1] + judge.period > judge.signal.duration:
        return False
    some = np.unique(np.linspace(0, len(found.start) - 1, FRAMES_COMPARED).astype(int))
    ours = judge(found.part(some))
    noise = float(np.median(ours.noise))
    gains = judge(found.part(some), noise).spare - judge(given.part(some), noise).spare
    return bool(gains.mean() < 2 * ALIKE + min(gains.std() / len(some) ** 0.5, CLEARLY))


def _one_position(link: Link, frequency: float, in_doubt: bool) -> list[str]:
    """A warning if the offset looks like the usual slip of the pilot by one position."""
    waveform, pilot = link.waveform, link.pilot
    if not isinstance(pilot, EmbeddedPilot) or not (rates := waveform.chirp_rates()) or rates.c2:
        return []
    steps = frequency * waveform.num_samples / waveform.value("alpha")
    return [
        f"the frames fit pilot.position={(pilot.position + step) % waveform.num_subcarriers} "
        "carrier_offset=0 as well, and only true bits could tell. Positions count from 0, so "
        "MATLAB's are 1 more"
        for step in (1, -1)
        if in_doubt and abs(steps - step) < 0.1
    ]


def _under_other_keys(given: Alignment) -> float:
    """The spare bits of frames that are cut without a search, under the keys that suit them.

    Some keys always suit noise a little better than others, so it is 0 unless they show frames.
    """
    reading, variables, link, detector, _ = given
    with warnings.catch_warnings(action="ignore"):
        try:
            few = reading.recording(variables, link, channel=False).spread_over(2 * FRAMES_COMPARED)
        except InputError:
            return 0
        frames, size = few.received[:], link.waveform.num_samples
        if "noise_var" not in variables.arrays:
            power = np.square(np.abs(frames)).reshape(len(few), -1).mean(1)
            few = replace(few, noise_var=FIRST_NOISE * power)
        keys, _ = fitting_keys(few, link, stage_for("estimation", detector))
        if not keys or (other := relinked(link, keys)) is None:
            return 0
        signal = Signal(MappedFrames((np.moveaxis(frames, -1, 1).reshape(len(few) * size, -1),)))
        judge = Judge(signal, other, Receiver(other, innermost(detector)), size)
        line = Line(0, keys.get("carrier_offset", 0) / size, 0, np.zeros(signal.antennas))
        spare = judge(line.places(np.arange(len(few)), size)).spare
    return float(np.median(spare)) if judge.nats(spare) > PROVEN else 0
