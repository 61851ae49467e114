"""Whether a part of a run still does what it did when the run began.

A description names a part's class and options. Its fingerprint adds the user's code and values,
and a probe: what it makes of a few fixed inputs.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.identity.ingredients import Ingredients
from nafdm_torch.state import undisturbed

#: Plain data, under the keys ``python``, ``settings``, ``code`` and ``probe``.
Fingerprint = dict[str, Any]
#: Gives tables by name, each with a frame or another independent case in every row.
Probe = Callable[[], Mapping[str, Iterable[Tensor]]]

PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
# A user's subclass holds our attributes too. Raise this when those change.
EDITION = 4
# For a value that a call changes, such as a counter or a cache.
STATE = "<state>"
# After an edit, a probe that moves by the first of these shows a change. Without one, it takes the
# second in most rows: another machine rounds differently, and may decide a close frame otherwise.
AFTER_AN_EDIT, WITHOUT_AN_EDIT = 1e-4, 1e-2
# A probe that does not repeat itself this closely draws from a generator out of our reach.
REPEATED = 1e-5
PROJECTIONS, NAMED = 3, 3


def take_fingerprint(part: Any, probe: Probe | None = None, always: bool = False) -> Fingerprint:
    """``probe`` is run if the part has foreign code, or ``always``. It leaves no trace in it."""
    before, answers = Ingredients(part), None
    found = {
        "python": PYTHON,
        "edition": EDITION,
        "foreign": before.foreign,
        "settings": before.settings,
    }
    if probe is None or not (always or before.foreign):
        return found | {"code": before.code, "probe": None}
    after = before.code
    with undisturbed(part), warnings.catch_warnings(action="ignore"):
        try:
            with undisturbed(part, generators=False):
                answers = _sketches(probe())
                after = Ingredients(part).code
            if before.foreign and max(map(max, _gaps(answers, _sketches(probe())))) > REPEATED:
                answers = None
        except Exception:  # The run itself will raise it, unless it is only for this batch size.
            answers = None
    code = {
        name: value if before.code.get(name) == after.get(name) else STATE
        for name, value in (before.code | after).items()
    }
    return found | {"code": code, "probe": answers}


def _sketches(tables: Mapping[str, Iterable[Tensor]]) -> dict[str, str]:
    return {
        name: " ".join(f"{number:.8g}" for row in rows for number in _sketch(row))
        for name, rows in tables.items()
    }


def _sketch(row: Tensor) -> list[float]:
    """Its length and a few fixed projections, which move about as much as the row does."""
    parts = torch.view_as_real(row.detach().cpu().to(torch.complex128).resolve_conj())
    values = parts.flatten().nan_to_num(0, 1e6, -1e6).numpy()
    # RandomState is frozen across NumPy releases.
    signs = 2 * np.random.RandomState(0).randint(2, size=(PROJECTIONS, len(values))) - 1
    return [float(np.linalg.norm(values)), *(signs @ values)]


def _gaps(before: Mapping[str, str], now: Mapping[str, str]) -> Iterator[list[float]]:
    """For each table, how far its rows have moved for their size, in rising order."""
    for name in before.keys() | now.keys():
        old, new = (np.array(both.get(name, "").split(), float) for both in (before, now))
        if old.shape != new.shape:
            yield [1.0]
            continue
        old, new = old.reshape(-1, 1 + PROJECTIONS), new.reshape(-1, 1 + PROJECTIONS)
        size = np.maximum(old[:, 0], new[:, 0]).clip(1e-300)
        yield sorted((np.abs(old - new).max(1) / size).tolist())


@dataclass
class Findings:
    """What sets a call apart from the stored run.

    Attributes:
        changes: Each makes it another experiment.
        doubts: Each may do so.
    """

    changes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def compare(self, name: str, before: Fingerprint | None, now: Fingerprint) -> None:
        """``before`` is None for a run from a release that took no fingerprints."""
        if before is None:
            if now["foreign"]:
                self.doubts.append(f"it was stored without a fingerprint of {name}")
            return
        # A later release of a library may add or drop a setting.
        self.changes += [
            f"{name}.{key}".rstrip(".") + f"={value} (now {now['settings'][key]})"
            for key, value in before["settings"].items()
            if now["settings"].get(key, value) != value
        ]
        edits = edited(name, before, now)
        if before["probe"] is not None and now["probe"] is not None:
            gaps = list(_gaps(before["probe"], now["probe"]))
            furthest, typical = (max(g[-1] for g in gaps), max(g[len(g) // 2] for g in gaps))
            if edits and furthest > AFTER_AN_EDIT:
                self.changes.append(f"another {edits}")
            elif typical > WITHOUT_AN_EDIT:
                self.changes.append(f"other answers from {name} to the same input")
            elif edits:
                self.doubts.append(f"{edits} was edited, but the answers to a probe are the same")
            elif furthest > WITHOUT_AN_EDIT:
                self.doubts.append(f"{name} gives another answer to a few frames of a probe")
        elif edits:
            self.changes.append(f"another {edits}")
        elif before["code"] and before["python"] != now["python"]:
            self.doubts.append(f"the code of {name} was compiled by {before['python']}")

    def settle(self, place: str) -> None:
        """Refuse another experiment, and warn of one that may be another."""
        if self.changes:
            raise InputError(
                f"{place} a run with {', '.join(self.changes)}; nothing was changed, so "
                "choose another output_dir, or set overwrite=true to replace the run"
            )
        if self.doubts:
            message = (
                f"{place} a run that goes on, though we cannot tell whether it is the same "
                f"experiment: {'; '.join(self.doubts)}. If it is not, set overwrite=true"
            )
            warnings.warn(message, ResultWarning, stacklevel=5)


def edited(name: str, before: Fingerprint, now: Fingerprint) -> str:
    """The first few of the user's functions and values that differ; empty if none does."""
    old, new = before["code"], now["code"]
    if old and new and before["python"] != now["python"]:
        return ""
    same_edition = before.get("edition") == now["edition"]
    compared = new | old if same_edition else [key for key in old if key in new]
    state = tuple(f"{key}." for key in compared if STATE in (old.get(key), new.get(key)))
    changed = (key for key in compared if old.get(key) != new.get(key))
    keys = [f"{name}.{key}".rstrip(".") for key in changed if not f"{key}.".startswith(state)]
    return ", ".join(keys[:NAMED]) + (" and more" if len(keys) > NAMED else "")
