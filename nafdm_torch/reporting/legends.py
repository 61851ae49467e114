"""What a legend calls each run of an overlay."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from nafdm_torch.reporting.grouping import Member, telling_apart
from nafdm_torch.reporting.settings import (
    BOOKKEEPING,
    Settings,
    differing,
    flattened,
    has_command_config,
    settings_of,
)
from nafdm_torch.reporting.wording import phrase, run_label
from nafdm_torch.simulation import Results

Key = tuple[str, str]


def run_words(runs: Mapping[str, Results], as_named: bool = False) -> dict[Key, str]:
    """By run and detector: the run's label, and the settings that tell runs of one label apart.

    Where no setting does, or with ``as_named``, it is the run's name in ``runs``.
    """
    named = {
        (key, name): run_label(run) + key.removeprefix(run.label)
        if key.startswith(run.label)
        else key
        for key, run in runs.items()
        for name in run.detectors
    }
    choices = [] if as_named or len(runs) == 1 else [_by_settings(runs)]
    for words in (*choices, named):
        if len({(text, name) for (_, name), text in words.items()}) == len(words):
            return words
    return {key: key[0] for key in named}


def _by_settings(runs: Mapping[str, Results]) -> dict[Key, str]:
    trust, words = all(map(has_command_config, runs.values())), {}
    for label in dict.fromkeys(map(run_label, runs.values())):
        alike = {key: run for key, run in runs.items() if run_label(run) == label}
        members = [
            Member(key, run, name, settings_of(run, name, trust))
            for key, run in alike.items()
            for name in run.detectors
        ]
        links = {m.label: m._replace(settings=_of_link(m.settings)) for m in members}
        of_link = dict(zip(links, _phrases(list(links.values())), strict=True))
        for member in members:
            place = member.name, of_link[member.label]
            kin = [other for other in members if (other.name, of_link[other.label]) == place]
            own = _phrases(kin)[[other is member for other in kin].index(True)]
            own = own or _from_configs(member, kin)
            parts = [label, *of_link[member.label], *own]
            words[member.label, member.name] = ", ".join(filter(None, dict.fromkeys(parts)))
    return words


def _of_link(settings: Settings) -> Settings:
    def kept(table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if not key.startswith("detector")}

    return Settings(*map(kept, settings))


def _phrases(members: Sequence[Member]) -> list[list[str]]:
    """A digest, such as that of a file's content, tells a reader nothing."""
    return [
        [phrase(key, value) for key, value in own.items() if not _is_digest(value)]
        for own in telling_apart([[member] for member in members], None)
    ]


def _is_digest(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch("[0-9a-f]{8,}", value))


def _from_configs(member: Member, kin: Sequence[Member]) -> list[str]:
    """For what only a config knows, such as the name of a file."""
    tables = [
        flattened({key: value for key, value in one.run.config.items() if key not in BOOKKEEPING})
        for one in (member, *kin)
    ]
    others = tuple(f"detectors.{name}." for name in member.run.detectors if name != member.name)
    keys = [key for key in differing(tables) if not key.startswith(("stop.", "executor.", *others))]
    return [phrase(key, tables[0][key]) for key in keys if key in tables[0]]
