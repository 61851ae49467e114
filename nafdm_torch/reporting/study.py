"""Results against a key that the runs differ in, or against their cost."""

import difflib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.reporting.curves import DASHES, Curve, Panel
from nafdm_torch.reporting.grouping import Group, Member, curves_along, grouped, telling_apart
from nafdm_torch.reporting.readings import AtPoints, AtRate, rows_with_costs
from nafdm_torch.reporting.settings import all_keys, differing, has_command_config, settings_of
from nafdm_torch.reporting.style import (
    AXIS_LABELS,
    COSTS,
    class_label,
    detector_label,
    distinct_colours,
    line_style,
)
from nafdm_torch.reporting.tables import Row
from nafdm_torch.reporting.wording import phrase, value_text, words_for
from nafdm_torch.simulation import Results

# More curves than this are hard to tell apart.
MANY_CURVES = 16
# Values that span this factor, and whose steps grow, go on a logarithmic axis.
WIDE_SPAN = 8


class Line(NamedTuple):
    """The members of one curve, with its detector's label and the settings that name it."""

    members: Group
    detector: str
    settings: dict[str, Any]
    along: str | None


def study(
    runs: Mapping[str, Results], names: Sequence[str], x: str, reading: AtPoints | AtRate
) -> Panel:
    """The curves of the detectors ``names`` against ``x``: a cost, a key, or the end of a key."""
    trust = all(map(has_command_config, runs.values()))
    members = [
        Member(label, run, name, settings_of(run, name, trust))
        for name in names
        for label, run in runs.items()
        if run.curve(name)
    ]
    if x not in COSTS:
        x = _full_key(x, members)
        members = _having(members, x)
    lines = _lines(members, x)
    categories = [] if x in COSTS else _categories([member.value(x) for member in members], x)
    left_out: dict[str, list[str]] = {}
    found = [
        (line, point, rows)
        for line in lines
        for point in reading.points
        if (rows := _rows(line, x, reading, point, categories, left_out))
    ]
    reasons = [f"{reason}: {_some(who)}" for reason, who in left_out.items()]
    if all(math.isnan(row[reading.y]) for _, _, rows in found for row in rows):
        raise InputError(f"there is nothing to plot. {'. '.join(reasons)}")
    for reason in reasons:
        warnings.warn(f"points are left out. {reason}", ResultWarning, stacklevel=2)
    if len(found) > MANY_CURVES and len(reading.points) > 1:
        crowded = f"the plot has {len(found)} curves; choose fewer with snr_db or detectors"
        warnings.warn(crowded, ResultWarning, stacklevel=2)
    curves = _curves(found, x, reading, bool(categories))
    places = sorted({row[x] for curve in curves for row in curve.rows if row[x] == row[x]})
    return Panel(
        curves,
        x,
        reading.y,
        x_label=AXIS_LABELS[x] if x in COSTS else words_for(x).axis,
        y_label=reading.label,
        categories=categories,
        log_x=x in COSTS or (not categories and _is_geometric(places)),
        ticks=[] if categories or x in COSTS else _ticks(places),
    )


def _full_key(typed: str, members: Group) -> str:
    """``alpha`` stands for ``waveform.alpha``, if no other key that varies ends like that."""
    tables = [member.settings.values for member in members]
    known = all_keys(tables)
    varying = [key for key in known if len({table[key] for table in tables if key in table}) > 1]
    varying += [key for key in differing(tables) if not key.startswith(("detector.", *varying))]
    ends = [key for key in varying if key.endswith(f".{typed}")]
    swept = [key for key in ends if key.startswith("detectors.")]
    if len(swept) == 1 or len(grouped(members, ["detector"])) == 1:
        ends = [key for key in ends if not (swept and key.startswith("detector."))]
    else:
        ends = [key for key in ends if key not in swept]
    if typed in varying or (len(ends) == 1 and typed not in known):
        return typed if typed in varying else ends[0]
    hidden = ("class", "_target_", "weights", "chirped")
    offered = [key for key in varying if not key.endswith(hidden) and key.count(".") < 3]
    listed = f"choose from {', '.join([*offered, 'snr_db', 'ebn0_db', 'time', 'operations'])}"
    if len(ends) > 1:
        raise InputError(f"x={typed} can mean {' or '.join(ends)}; choose one")
    if typed in known or any(key.endswith(f".{typed}") for key in known):
        raise InputError(f"the runs do not differ in {typed}; {listed}")
    close = difflib.get_close_matches(typed, offered, n=1, cutoff=0.8)
    raise InputError(f"x={typed} is unknown; {f'did you mean {close[0]}?' if close else listed}")


def _having(members: Group, key: str) -> Group:
    lacking = [member for member in members if key not in member.settings.values]
    if who := [m.name if key.startswith("detector.") else m.label for m in lacking]:
        message = f"points are left out. They have no {key}: {_some(who)}"
        warnings.warn(message, ResultWarning, stacklevel=2)
    return [member for member in members if key in member.settings.values]


def _some(names: Sequence[str], most: int = 4) -> str:
    names = list(dict.fromkeys(names))
    return "; ".join(names[:most]) + (f"; and {len(names) - most} more" * (len(names) > most))


def _lines(members: Group, x: str) -> list[Line]:
    """Against a detector's own option, those of one class go together whatever their names."""
    by = "detector.class" if x.startswith("detector.") else None if x == "detector" else "detector"
    lines = []
    for kin in grouped(members, [by]):
        along = _cost_setting(kin) if x in COSTS else x
        if along is not None and along.startswith(f"detectors.{kin[0].name}."):
            own = along.replace(f"detectors.{kin[0].name}.", "detector.")
            along = own if own in kin[0].settings.described else along
        curves = curves_along(kin, along)
        for curve, settings in zip(curves, telling_apart(curves, along), strict=True):
            label = "" if by is None else detector_label(curve[0].name)
            if by is not None and len(grouped(curve, ["detector"])) > 1:
                label = class_label(curve[0].value(by))
            untrained = [member.run.is_untrained(member.name) for member in curve]
            if any(untrained) and "untrained" not in label:
                label = f"{label}, {'partly ' * (not all(untrained))}untrained".lstrip(", ")
            lines.append(Line(curve, label, settings, along))
    return lines


def _cost_setting(kin: Group) -> str | None:
    """The whole-numbered option along which a detector's points are joined, if one was swept."""
    tables = [member.settings.chosen for member in kin]
    swept = [
        key
        for key in differing(tables)
        if key.startswith("detector.") and all(type(t.get(key) or 0) is int for t in tables)
    ]
    return max(swept, key=lambda key: len(grouped(kin, [key])), default=None)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _categories(values: Sequence[Any], key: str) -> list[str]:
    """The ticks of a key that has other values than numbers."""
    if all(map(_is_number, values)):
        return []
    return list(dict.fromkeys(value_text(key, value) for value in sorted(values, key=_order)))


def _order(value: Any) -> tuple[int, float]:
    """Numbers by size, then the rest as it came."""
    return (0, value) if _is_number(value) else (1, 0)


def _rows(
    line: Line,
    x: str,
    reading: AtPoints | AtRate,
    point: float | None,
    categories: Sequence[str],
    left_out: dict[str, list[str]],
) -> list[Row]:
    """A curve's rows, in the order of its key. ``left_out`` gets those not drawn, by reason."""
    rows = []
    for member in sorted(line.members, key=lambda member: _order(member.value(line.along))):
        row = reading.read(rows_with_costs(member.run, member.name), point)
        if reason := _lack(row, x, reading):
            left_out.setdefault(reason, []).append(f"{member.name} in {member.label}")
        if row is None or reading.y not in row or (x in COSTS and x not in row):
            continue
        cells = {}
        for key in [*line.settings, *filter(None, [line.along if x in COSTS else x])]:
            value = member.value(key)
            as_number = _is_number(value) and not (categories and key == x)
            cells[key] = value if as_number else value_text(key, value)
        rows.append(cells | row | cells | {"label": member.label})
    return sorted(rows, key=lambda row: categories.index(row[x])) if categories else rows


def _lack(row: Row | None, x: str, reading: AtPoints | AtRate) -> str:
    if row is None:
        return "They were not measured at each SNR of the plot"
    if "multiplications" in (x, reading.y) and "multiplications" not in row:
        return (
            "They have no count of operations; repeat their evaluation to add it, or ask "
            "analysis.count_multiplications why there is none"
        )
    if reading.y not in row:
        return f"They have no {reading.y}"
    if isinstance(reading, AtRate) and math.isnan(row[reading.y]):
        return (
            f"Their points with errors do not lie on both sides of {reading.rate.upper()} "
            f"{reading.target:g}; add points or frames, or set another target_{reading.rate}"
        )
    return ""


def _curves(
    found: Sequence[tuple[Line, float | None, list[Row]]],
    x: str,
    reading: AtPoints | AtRate,
    apart: bool,
) -> list[Curve]:
    """As in an overlay: a marker and a dash for each detector, and a colour for the rest."""
    ordered = sorted(found, key=lambda each: [_order(v) for v in each[0].settings.values()])
    detectors = list(dict.fromkeys(line.detector for line, _, _ in found))
    ordered.sort(key=lambda each: detectors.index(each[0].detector))
    variants = []
    for line, point, _ in ordered:
        words = [phrase(key, value) for key, value in line.settings.items()]
        if isinstance(reading, AtPoints) and len(reading.points) > 1:
            words.append(phrase(reading.axis, point))
        variants.append(", ".join(words))
    kinds, curves = list(dict.fromkeys(variants)), []
    colours = distinct_colours(len(kinds))
    for (line, _, rows), variant in zip(ordered, variants, strict=True):
        index, kind = detectors.index(line.detector), kinds.index(variant)
        style = line_style(index if len(detectors) > 1 else kind)
        if len(kinds) > 1:
            style |= DASHES[index % len(DASHES)] | {"color": colours[kind]}
        if apart or (x in COSTS and len(rows) == 1):
            style |= {"linestyle": ""}
        words = [line.detector, _span(line, rows) if x in COSTS else "", variant]
        label = ", ".join(filter(None, words)) or "All runs"
        curves.append(Curve(label, [row | {"curve": label} for row in rows], style))
    return curves


def _span(line: Line, rows: Sequence[Row]) -> str:
    """What changes along a curve of costs, such as ``1, 2, 4 iterations``."""
    drawn = {row["label"] for row in rows if not any(cell != cell for cell in row.values())}
    values = sorted((m.value(line.along) for m in line.members if m.label in drawn), key=_order)
    if (key := line.along) is None or not values:
        return ""
    *earlier, last = (value_text(key, value) for value in values)
    return phrase(key, values[-1]).replace(last, "/".join([*earlier, last]), 1)


def _is_geometric(places: Sequence[float]) -> bool:
    if len(places) < 3 or places[0] <= 0 or places[-1] < WIDE_SPAN * places[0]:
        return False
    return places[-1] - places[-2] > 3 * (places[1] - places[0])


def _ticks(places: Sequence[float]) -> list[float]:
    """The values themselves, where a few whole or widely spread ones would get ticks in between."""
    whole = all(isinstance(place, int) for place in places) and places[-1] - places[0] <= 12
    return list(places) if len(places) <= 10 and (whole or _is_geometric(places)) else []
