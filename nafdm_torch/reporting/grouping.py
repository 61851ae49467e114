"""Which runs of a study lie on one curve, and what tells the curves apart."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.reporting.settings import PARTS, Settings, differing
from nafdm_torch.simulation import Results


class Member(NamedTuple):
    """One detector of one run: a point of a study."""

    label: str
    run: Results
    name: str
    settings: Settings

    def value(self, key: str | None) -> Any:
        return None if key is None else self.settings.values.get(key)


Group = list[Member]


def grouped(members: Sequence[Member], keys: Sequence[Any], chosen: bool = False) -> list[Group]:
    """Those with the same values under ``keys``: in all their settings, or in the chosen ones."""
    groups = defaultdict(list)
    for member in members:
        table = member.settings.chosen if chosen else member.settings.values
        groups[tuple(map(table.get, keys))].append(member)
    return list(groups.values())


def curves_along(members: Sequence[Member], key: str | None) -> list[Group]:
    """Members share a curve if the user chose nothing else differently than ``key``.

    What was derived, such as c1 or the weights, splits a curve only where it would otherwise have
    two points in one place.
    """
    members = _without_repeats(members, key)
    chosen = differing([member.settings.chosen for member in members])
    splitting = [other for other in chosen if not _follows(members, other, key)]
    kinds = grouped(members, splitting, chosen=True)
    return [curve for kind in kinds for curve in _one_point_each(kind, key)]


def _without_repeats(members: Sequence[Member], key: str | None) -> Group:
    """A sweep over one detector's option repeats the others. The longest such run is kept."""
    kept: dict[Any, Member] = {}
    for member in members:
        same = member.value(key), frozenset(member.settings.described.items())
        rival = kept.setdefault(same, member)
        ours, theirs = _counts(member), _counts(rival)
        for point in ours.keys() & theirs.keys():
            if ours[point][0] == theirs[point][0] and ours[point] != theirs[point]:
                raise InputError(
                    f"the runs {rival.label} and {member.label} have the same settings, but other "
                    f"counts for {member.name}; plot one of them, or tell them apart with a key "
                    "in evaluate(config=...)"
                )
        if sum(frames for frames, _ in ours.values()) > sum(f for f, _ in theirs.values()):
            kept[same] = member
        if ours != theirs:
            message = (
                f"the runs {rival.label} and {member.label} have the same settings; for "
                f"{member.name}, only the one with more frames is drawn"
            )
            warnings.warn(message, ResultWarning, stacklevel=2)
    return list(kept.values())


def _counts(member: Member) -> dict[float, tuple[int, int]]:
    tallies = member.run.tallies.items()
    return {snr: (t.frames, t.bit_errors) for (name, snr), t in tallies if name == member.name}


def _follows(members: Sequence[Member], other: str, key: str | None) -> bool:
    """Whether ``other`` is ``key`` itself, a part of it, or goes hand in hand with it."""
    if key is None:
        return False
    if key in ("waveform.c1", "waveform.c2") and other == "waveform.chirped":
        return True
    pairs = {(member.value(key), member.settings.chosen.get(other)) for member in members}
    places, values = (set(side) for side in zip(*pairs, strict=True))
    if len(pairs) > len(places):
        return False
    if other.startswith(f"{key}.") or all(place == value for place, value in pairs):
        return True
    if len(values) < len(places):
        return False
    # A key that only the config has, such as a file's name, stands for what was read from there.
    if key.partition(".")[0] in PARTS and any(key in m.settings.described for m in members):
        warnings.warn(f"{other} changes along with {key}", ResultWarning, stacklevel=2)
    return True


def _one_point_each(members: Group, key: str | None) -> list[Group]:
    def crowding(keys: list[str]) -> int:
        return len(members) - len(grouped(members, [key, *keys]))

    keys: list[str] = []
    others = differing([member.settings.described for member in members])
    while left := crowding(keys):
        helpful = [other for other in others if crowding([*keys, other]) < left]
        if not helpful:
            first, second, *_ = max(grouped(members, [key, *keys]), key=len)
            raise InputError(
                f"nothing tells {first.name} in {first.label} from {second.name} in "
                f"{second.label}; plot one of them"
            )
        keys.append(min(helpful, key=lambda other: len(grouped(members, [*keys, other]))))
    return grouped(members, keys)


def telling_apart(curves: Sequence[Group], key: str | None) -> list[dict[str, Any]]:
    """For each curve of a detector, the fewest settings that name it among the others."""
    steady = [_steady([{k: m.value(k) for k in m.settings.described} for m in c]) for c in curves]
    chosen = differing([_steady([m.settings.chosen for m in curve]) for curve in curves])
    candidates = [other for other in differing(steady) if other not in (key, "detector")]
    named: list[str] = []
    for part in PARTS:
        own = [other for other in chosen if other.startswith(f"{part}.") and other in candidates]
        if own:
            named += _fewest(steady, [part] * (part in candidates) + own, _kinds(steady, own), [])
    # Digests come last, since they tell a reader nothing.
    rest = sorted(candidates, key=lambda other: other.endswith(("weights", "layers", "values")))
    named += _fewest(steady, [other for other in rest if other not in named], len(curves), named)
    return [{other: table[other] for other in named if other in table} for table in steady]


def _steady(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The settings that hold along a whole curve."""
    changing = differing(tables)
    steady = {key: value for key, value in tables[0].items() if key not in changing}
    # A waveform takes another name at alpha = 1, and its curve goes by the compressed one.
    if "waveform" in changing and "waveform.alpha" in changing:
        names = {table["waveform"] for table in tables if table["waveform.alpha"] < 1}
        steady |= {"waveform": names.pop()} if len(names) == 1 else {}
    return steady


def _kinds(tables: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> int:
    return len({tuple(map(table.get, keys)) for table in tables})


def _fewest(
    tables: Sequence[Mapping[str, Any]], keys: list[str], wanted: int, given: list[str]
) -> list[str]:
    """Drop keys, the last first, while the others with ``given`` tell ``wanted`` kinds apart."""
    kept, wanted = list(keys), min(wanted, _kinds(tables, [*given, *keys]))
    for key in reversed(keys):
        if _kinds(tables, [*given, *(other for other in kept if other != key)]) >= wanted:
            kept.remove(key)
    return kept
