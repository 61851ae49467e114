"""Reading a long vector from where its frames are found, and telling the user so."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from torch import nn

from nafdm_torch.errors import InputError, MisfitWarning
from nafdm_torch.link import Link
from nafdm_torch.pilots import EmbeddedPilot
from nafdm_torch.receivers import Receiver
from nafdm_torch.receivers.stage import innermost, stage_for
from nafdm_torch.recordings.cutting import MappedFrames, frame_lengths, long_vector
from nafdm_torch.recordings.pilot_hints import relinked
from nafdm_torch.recordings.pilot_search import fitting_keys
from nafdm_torch.recordings.reading import Reading, Variables
from nafdm_torch.recordings.synchronisation import FIRST_NOISE, MAX_OFFSET, Found, Synchroniser

# Below this clarity, a faded frame can pass for noise.
FAINT = 10.0
# A vector that is whole frames from end to end loses none, unless at least so many are noise.
FEWEST_DROPPED = 3
# By so much of a gain, another pilot must beat another start.
CLEARLY = 0.2
FRAMES_COMPARED, FRAMES_SEARCHED = 8, 64


@dataclass(frozen=True)
class Alignment:
    """The reading with what was found, a sentence on that, and variables for the output."""

    reading: Reading
    told: tuple[str, ...] = ()
    written: dict[str, float] = field(default_factory=dict)


def align(
    reading: Reading,
    variables: Variables,
    link: Link,
    receiver: nn.Module,
    find_start: bool,
    find_offset: bool,
) -> Alignment:
    """Frames that are cut already stay as they are. A vector without any frame is refused."""
    wanted = (find_start or find_offset) and reading.convention.domain == "time"
    cutting, lengths = reading.cutting_for(variables), frame_lengths(link.waveform)
    vector = _vector(variables, link) if wanted else None
    if vector is None or len(vector) < cutting.start + lengths[0]:
        return Alignment(reading)
    known = None if find_start else cutting.start, None if find_offset else reading.carrier_offset
    periods = cutting.periods(len(vector), lengths)
    searches = [Synchroniser(vector, link, receiver, period, *known) for period in periods]
    finds = [(found, search) for search in searches if (found := search.find())]
    estimating = stage_for("estimation", receiver)
    under_other_keys = partial(_gain_of_another_pilot, reading, variables, link, estimating)
    if not finds:
        if any(search.pilot_shows() for search in searches) or under_other_keys():
            return Alignment(reading, ("Could not tell the start and the carrier offset.",))
        raise InputError(
            f"{variables.source}: found no frame with the {link.pilot and link.pilot.name}, at any "
            f"start and any carrier offset up to {MAX_OFFSET} bins. Check the waveform, the pilot "
            "and samples.prefix; or set samples.start and carrier_offset to detect it anyway"
        )
    found, search = max(finds, key=lambda one: one[0].frames * one[0].gain)
    # A pilot at another position looks much like frames that begin elsewhere.
    was_whole = (len(vector) - cutting.start) % search.period == 0
    if was_whole and found.place != search.given and under_other_keys() > found.gain + CLEARLY:
        return Alignment(reading)
    bits = _frames_of_bits(variables.arrays.get("bits"), link.frame_bits)
    chosen = _chosen(found, search, bits)
    for doubt in _doubts(found, chosen.frames, search, bits is not None):
        warnings.warn(f"{variables.source}: {doubt}", MisfitWarning, stacklevel=2)
    place, count = chosen.place, cutting.frames or chosen.frames
    if place.start != cutting.start or count != (len(vector) - place.start) // search.period:
        cutting = replace(cutting, start=place.start, frames=count)
    if cutting.frames is not None or len(periods) > 1:
        cutting = replace(cutting, prefix=search.period == lengths[0])
    offset = round(place.offset, 3) + 0.0 if find_offset else reading.carrier_offset
    facts = [f"the first frame at sample {place.start}"] * find_start
    facts += [f"a carrier offset of {offset:g} bins"] * find_offset
    return Alignment(
        replace(reading, cutting=cutting, carrier_offset=offset),
        (f"Found {', and '.join(facts)}.",),
        {"start": float(place.start), "carrier_offset": offset},
    )


def _chosen(found: Found, search: Synchroniser, bits: np.ndarray | None) -> Found:
    """With the first frame and the number of frames that the bits and the vector's length suit."""
    place, count = found.place, found.frames
    if bits is not None and found.twins:
        place = min((place, *found.twins), key=lambda p: search.errors(p, bits[:FRAMES_COMPARED]))
    origin, length = search.given.start, len(search.samples)
    whole, left_over = divmod(length - origin, search.period)
    if not left_over and (place.start - origin) % search.period == 0:
        few = found.clarity < FAINT or whole - count < FEWEST_DROPPED
        if few if bits is None else len(bits) == whole:
            place, count = place._replace(start=origin), whole
    if bits is not None and count + FEWEST_DROPPED > len(bits) > count:
        count = min(len(bits), (length - place.start) // search.period)
    return found._replace(place=place, frames=count)


def _doubts(found: Found, count: int, search: Synchroniser, has_bits: bool) -> Iterator[str]:
    """About the place that was found, and the ``count`` of frames that are read from it."""
    slip = _one_position(search.link, found.place.offset)
    if not has_bits and found.twins and found.place != search.given:
        others = (f"samples.start={t.start} carrier_offset={t.offset:.3f}" for t in found.twins)
        yield f"the frames fit {' or '.join(others)} as well, and only true bits could tell"
    elif not has_bits and search.offset is None and slip:
        yield (
            f"the frames fit pilot.position={slip[0]} carrier_offset=0 as well, and only true bits "
            "could tell. Positions count from 0, so MATLAB's are 1 more"
        )
    whole = (len(search.samples) - search.given.start) // search.period
    if found.clarity < FAINT and count < whole:
        yield (
            "the frames are so faint that the first or the last may have been missed; if you know "
            "better, set samples.start and samples.frames"
        )


def _one_position(link: Link, offset: float) -> list[int]:
    """The pilot's neighbour, if the offset looks like the usual slip of one position."""
    waveform, pilot = link.waveform, link.pilot
    if not isinstance(pilot, EmbeddedPilot) or not (rates := waveform.chirp_rates()) or rates.c2:
        return []
    steps = [step for step in (1, -1) if abs(offset - step * waveform.value("alpha")) < 0.1]
    return [(pilot.position + step) % waveform.num_subcarriers for step in steps]


def _frames_of_bits(bits: np.ndarray | None, width: int) -> np.ndarray | None:
    """``[F, width]``, if they can be read so."""
    if bits is None or not bits.size or bits.size % width:
        return None
    in_columns = bits.ndim > 1 and bits.shape[-1] != width
    return (bits.T if in_columns else bits).reshape(-1, width)


def _vector(variables: Variables, link: Link) -> MappedFrames | None:
    received, samples = variables.needed(channel=False)["received"], variables.samples
    try:
        received = samples.of_antennas(link.antennas.receive) if samples else received
        return long_vector(received, link.waveform, link.antennas)
    except InputError:
        return None  # Reading it tells what is wrong.


def _gain_of_another_pilot(
    reading: Reading, variables: Variables, link: Link, receiver: Receiver
) -> float:
    """Of the frames as they are cut without a search, under the keys that suit them; or else 0.

    Some keys always suit noise a little better than others, so frames must be found under them.
    """
    with warnings.catch_warnings(action="ignore"):
        try:
            few = reading.recording(variables, link, channel=False).spread_over(FRAMES_SEARCHED)
        except InputError:
            return 0
        frames = few.received[:]
        if "noise_var" not in variables.arrays:
            power = np.square(np.abs(frames)).reshape(len(few), -1).mean(1)
            few = replace(few, noise_var=FIRST_NOISE * power)
        keys, _ = fitting_keys(few, link, receiver)
        if not keys or (other := relinked(link, keys)) is None:
            return 0
        samples = MappedFrames((np.moveaxis(frames, -1, 1).reshape(-1, link.antennas.receive),))
        lender, size = Receiver(other, innermost(receiver)), link.waveform.num_samples
        found = Synchroniser(samples, other, lender, size, 0, keys.get("carrier_offset", 0)).find()
    return 0 if found is None else found.gain
