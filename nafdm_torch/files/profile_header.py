"""What the header of a delay profile says about its columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

NANOSECONDS = {
    spelling: size
    for size, symbols, prefix in (
        (1e-3, ["p"], "pico"),
        (1.0, ["n"], "nano"),
        (1e3, ["u", "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}", "mu"], "micro"),
        (1e6, ["m"], "milli"),
        (1e9, [""], ""),
    )
    for spelling in (
        *(symbol + end for symbol in symbols for end in ("s", "sec", "secs")),
        *(prefix + end for end in ("sec", "secs", "second", "seconds")),
    )
}
DECIBELS = {"db", "dbm", "dbw", "dbc", "dbr", "dbfs"}
LINEAR = {"linear", "lin", "mw", "w", "watt", "watts"}
DELAY = {"delay", "delays", "tau", "\N{GREEK SMALL LETTER TAU}", "time", "toa"}
POWER = {"power", "powers", "pwr", "pow", "p", "pdp", "variance", "energy"}
AMPLITUDE = {"amplitude", "amplitudes", "amp", "magnitude", "mag", "voltage"}
# In dB these mean a power. As plain numbers they could be a power or an amplitude.
GAIN = {"gain", "gains", "level", "strength"}
LOSS = {"loss", "losses", "pathloss", "pl", "attenuation", "attenuations", "att", "atten", "attn"}
RICE = {"k", "kfactor", "rice", "rician", "ricean"}
INDEX = {"tap", "taps", "path", "paths", "no", "nr", "n", "i", "index", "number", "id", "cluster"}
NOTE = {"name", "comment", "comments", "note", "notes"}
# In a line that is not understood, these show that it speaks of the columns.
TELLING = (NANOSECONDS.keys() - {"s"}) | DECIBELS | LOSS | {"linear", "samples", "chips"}


class Header(NamedTuple):
    """
    Attributes:
        nanoseconds: What one unit of the delay column is.
        quantity: What the power column holds: ``"power"``, ``"amplitude"``, ``"loss"``, or
            ``"unknown"`` if only its unit is understood.
        others: The names of the columns that are not read, but for an index or a note.
    """

    cells: Sequence[str]
    delay: int
    nanoseconds: float
    power: int
    decibels: bool
    quantity: str
    k_factor: int | None = None
    k_in_decibels: bool = False
    others: Sequence[str] = ()


def words(cell: str) -> list[str]:
    """Brackets, underscores and changes of case all part words."""
    parted = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", cell.replace("dB", " db"))
    return re.findall(r"[^\W\d_]+", parted.replace("\\mu ", "mu").lower())


def parse_header(cells: Sequence[str]) -> Header | None:
    """None unless exactly one column is the delay and one the power, each with its unit."""
    named = [set(words(cell)) for cell in cells]
    rice = [i for i, w in enumerate(named) if w & RICE]
    timed = [i for i, w in enumerate(named) if w & NANOSECONDS.keys()]
    delay = [i for i in timed if named[i] & DELAY] or timed
    power = [i for i, w in enumerate(named) if w & (DECIBELS | LINEAR) and i not in rice]
    if len(delay) != 1 or len(power) != 1 or delay == power or len(rice) > 1:
        return None
    units = {NANOSECONDS[word] for word in named[delay[0]] & NANOSECONDS.keys()}
    # A factor, as in "x 10 ns", would be lost.
    if len(units) != 1 or re.search(r"\d", cells[delay[0]]):
        return None
    said, decibels = named[power[0]], bool(named[power[0]] & DECIBELS)
    if said & LOSS:
        quantity = "loss"
    elif said & AMPLITUDE and not decibels:
        quantity = "amplitude"
    elif said & (POWER | LINEAR - {"linear", "lin"}) or (decibels and said & (GAIN | AMPLITUDE)):
        quantity = "power"
    else:
        quantity = "power" if said & (DECIBELS - {"db"}) else "unknown"
    read = (*delay, *power, *rice)
    others = [c for i, c in enumerate(cells) if i not in read and named[i] - INDEX - NOTE]
    k_factor, k_in_decibels = (rice[0], bool(named[rice[0]] & DECIBELS)) if rice else (None, False)
    return Header(
        cells, delay[0], units.pop(), power[0], decibels, quantity, k_factor, k_in_decibels, others
    )


def speaks_of_columns(line: str) -> bool:
    """Whether a line above the numbers may say what they are, as opposed to being a title."""
    said = set(words(re.sub(r"(?i)(power[ _-]*)?delay[ _-]*(profile|spread[^,;]*)", " ", line)))
    return bool(said & TELLING or (said & DELAY and said & (POWER | GAIN | AMPLITUDE)))
