"""Finding and reading YAML, the package's and the user's, and handing it to Hydra."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nafdm_torch import checks
from nafdm_torch.checks import check_keys
from nafdm_torch.errors import InputError, suggest
from nafdm_torch.files.bundled import CONF
from nafdm_torch.files.text import read_text

COMPONENTS = (
    "waveform",
    "precoder",
    "channel",
    "pilot",
    "code",
    "executor",
    "detector",
    "optimizer",
    "schedule",
    "loss",
)
FOLDERS = {"detectors": "detector", "figure": "figures"}
SUFFIXES = (".yaml", ".yml")
MAX_NODES = 100_000


def read_yaml(path: Path) -> dict[str, Any]:
    """A mapping, in which dotted keys are nested and labels stay as they were typed."""
    text = read_text(path, "config file")
    try:
        as_typed = yaml.load(text, yaml.BaseLoader)
        if not isinstance(as_typed, dict):
            raise InputError(f"{path} must hold lines of the form key: value")
        nodes = [as_typed]
        for node in nodes:
            if isinstance(node, dict | list):
                nodes += node.values() if isinstance(node, dict) else node
            if len(nodes) > MAX_NODES:
                raise InputError(f"{path} expands to more than {MAX_NODES} values")
        return _tidied(OmegaConf.to_container(OmegaConf.create(text)), as_typed)
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        cause = "indent with spaces, not tabs" if "'\\t'" in cause else cause
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {cause}") from None


def _tidied(node: Any, as_typed: Any) -> Any:
    if isinstance(node, list) and isinstance(as_typed, list):
        return [_tidied(*both) for both in zip(node, as_typed, strict=True)]
    if not isinstance(node, dict):
        return node
    # What a merge key brought in was not typed here.
    as_typed = as_typed if isinstance(as_typed, dict) else {}
    result: dict[str, Any] = {}
    keys = as_typed if len(as_typed) == len(node) and "<<" not in as_typed else map(str, node)
    for key, value in zip(keys, node.values(), strict=True):
        typed = as_typed.get(key)
        keep_text = key == "label" and value is not None and isinstance(typed, str)
        value = typed if keep_text else _tidied(value, typed)
        for name in reversed(key.split(".")):
            value = {name: value}
        result = merged(result, value)
    return result


def merged(base: Mapping[str, Any], more: Mapping[str, Any]) -> dict[str, Any]:
    """``more`` laid over ``base``. A group's choice ``x`` counts as ``{type: x}``."""
    result = dict(base)
    for key, value in more.items():
        held = result.get(key)
        if isinstance(value, dict) and key in COMPONENTS and isinstance(held, str):
            held = {"type": held}
        if isinstance(value, dict) and key == "detectors" and isinstance(held, list):
            held = {name: {} for name in held}
        if isinstance(held, dict) and key in COMPONENTS and isinstance(value, str):
            value = {"type": value}
        both = isinstance(held, dict) and isinstance(value, dict)
        result[key] = merged(held, value) if both else value  # type: ignore[arg-type]
    return result


class ConfigCatalog:
    """The configs that one command can choose from.

    Args:
        command: The name of its primary config.
        folders: The user's config folders.
    """

    def __init__(self, command: str, folders: Sequence[Path] = ()) -> None:
        self.folders = [CONF, *folders]
        self.groups, self.settings = _primary(command)
        self.store = ConfigStore.instance()
        # One file serves as both detector=x and detectors=[x].
        for name, path in self.options("detector").items():
            self._store_detector(name, path)

    def options(self, group: str) -> dict[str, Path]:
        folders = [folder / FOLDERS.get(group, group) for folder in reversed(self.folders)]
        return {
            p.stem: p for f in folders for p in sorted(f.glob("*")) if p.suffix.lower() in SUFFIXES
        }

    def choices(self) -> str:
        """For --help: this command's groups, each with its options."""
        groups = sorted(self.groups | self.settings.keys() & FOLDERS.keys())
        return "\n".join(f"{group}: {', '.join(self.options(group))}" for group in groups)

    def find(self, group: str, choice: str) -> Path:
        """The file behind a name in the group, or the file at that path."""
        options = self.options(group)
        if choice in options:
            return options[choice]
        if Path(choice).suffix.lower() in SUFFIXES:
            path = checks.path(group, choice)
            return path if path.exists() else options.get(choice.rpartition(".")[0], path)
        raise InputError(f"{group}={choice} is unknown; {suggest(choice, options)}")

    def choose(self, group: str, choice: str) -> str:
        """The name under which Hydra will find a choice."""
        path = self.find(group, choice)
        if group == "detectors":
            return self._store_detector(path.stem, path)
        if group == "experiment":
            return self.experiment(read_yaml(path), path.stem)
        return (
            choice if path.parent.parent == CONF else self._store(group, path.stem, read_yaml(path))
        )

    def experiment(self, content: Mapping[str, Any], name: str) -> str:
        """Store settings in the form of an experiment file."""
        ours = self.groups | self.settings.keys() | {"defaults", "hydra"}
        commands = "train", "evaluate", "detect", "transmit"
        others = {k for c in commands for part in _primary(c) for k in part}
        check_keys(content, (ours | others) - {"experiment"})
        body = {key: value for key, value in content.items() if key in ours}
        if "channel" in body and "channel" in self.settings:
            # Detection takes the pulse of a file that also chooses a channel for an evaluation.
            given = body["channel"] if isinstance(body["channel"], dict) else {}
            body["channel"] = {k: v for k, v in given.items() if k in self.settings["channel"]}
        defaults = [item for item in body.pop("defaults", []) if item != "_self_"]
        for group in self.groups & body.keys() - {"detectors"}:
            node = body.pop(group)
            if isinstance(node, list):
                defaults.append({f"override /{group}": [self.choose(group, str(n)) for n in node]})
                continue
            node = dict(node) if isinstance(node, dict) else {"type": node or "none"}
            if "type" in node:
                defaults.append({f"override /{group}": self.choose(group, str(node.pop("type")))})
            body[group] = node
        if "detectors" in body and not any("detectors" in str(item) for item in defaults):
            body["detectors"] = self._detectors(body["detectors"])
            defaults.append({"override /detectors": list(body["detectors"])})
        # Hydra wants the overrides last.
        body["defaults"] = sorted([*defaults, "_self_"], key=lambda item: "override " in str(item))
        return self._store("experiment", name, body, "_global_")

    def _detectors(self, node: Any) -> dict[str, dict[str, Any]]:
        """From a name, a list of names, or a mapping of names to options and perhaps a type."""
        if not isinstance(node, dict):
            node = dict.fromkeys(map(str, node if isinstance(node, list) else [node]))
        chosen = {}
        for name, given in node.items():
            if not isinstance(given, dict | None):
                raise InputError(f"detectors.{name} must hold options, not {given!r}")
            options = dict(given or {})
            path = self.find("detectors", str(options.get("type", name)))
            stem = name if options.pop("type", None) else path.stem
            chosen[self._store_detector(stem, path)] = options
        return chosen

    def _store_detector(self, name: str, path: Path) -> str:
        if not re.fullmatch(r"[\w-]+", name):
            raise InputError(f"the detector name {name!r} may only hold letters, digits, _ and -")
        self.store.store(name, read_yaml(path), group="detectors", package=f"detectors.{name}")
        return name

    def _store(
        self, group: str, stem: str, node: dict[str, Any], package: str | None = None
    ) -> str:
        """Under a name that no file shadows."""
        digest = hashlib.sha256(repr(node).encode()).hexdigest()[:6]
        name = f"{re.sub(r'[^A-Za-z0-9_]', '_', stem)}--{digest}"
        self.store.store(name, node, group=group, package=package)
        return name


@cache
def _primary(command: str) -> tuple[set[str], dict[str, Any]]:
    """A command's config groups, and its other settings with their defaults."""
    settings = read_yaml(CONF / f"{command}.yaml")
    del settings["hydra"]
    defaults = settings.pop("defaults")
    settings |= read_yaml(CONF / "hardware.yaml") if "hardware" in defaults else {}
    return {name for item in defaults if isinstance(item, dict) for name in item}, settings
