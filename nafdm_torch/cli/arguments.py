"""The command line, checked and restated before Hydra reads it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException

from nafdm_torch import checks
from nafdm_torch.cli.configs import SUFFIXES, ConfigCatalog
from nafdm_torch.errors import InputError

# Free text, which Hydra's grammar would take for a number or refuse for a space or a bracket.
TEXT_KEYS = (
    "label", "output_dir", "input", "output", "path", "file", "weights", "profile", "address",
)  # fmt: skip
SWEEP_FUNCTION = re.compile(r"\s*(choice|glob|sort|shuffle|tag)\(.*\)\s*")


@dataclass
class Arguments:
    """
    Attributes:
        for_hydra: The restated command line.
        swept: The keys that a sweep varies.
        code_folders: Where the classes that the user's configs name may be.
    """

    catalog: ConfigCatalog
    for_hydra: list[str]
    swept: list[str]
    code_folders: list[Path]


def parse_arguments(command: str, tokens: Sequence[str]) -> Arguments:
    """Every value becomes a forced override, so that our own check can name a misspelt key."""
    parsed = get_args_parser().parse_intermixed_args(tokens)
    folders = (
        [checks.path("--config-dir", parsed.config_dir).resolve()] if parsed.config_dir else []
    )
    if folders and not folders[0].is_dir():
        raise InputError(f"--config-dir {parsed.config_dir} is no folder")
    sweep = parsed.multirun or "hydra.mode=MULTIRUN" in parsed.overrides
    code_folders = [place for folder in folders for place in (folder, folder.parent)]
    arguments = Arguments(ConfigCatalog(command, folders), [], [], code_folders)
    if parsed.shell_completion:
        arguments.for_hydra += tokens
        return arguments
    for token in parsed.overrides:
        text = _restate(token, sweep, arguments)
        override = _parsed(text, token)
        if override.is_sweep_override():
            if not sweep:
                raise InputError(
                    f"{token} gives several values; write a list as 'key=[a,b]', a decimal with a "
                    "point, or add --multirun to sweep"
                )
            arguments.swept.append(override.get_key_element())
        elif sweep and re.match(r"\+\+output_dir=['\"]", text) and "${" not in text:
            folder = checks.path("output_dir", override.value())
            arguments.for_hydra.insert(0, f"hydra.sweep.dir={_quoted(str(folder))}")
        arguments.for_hydra.append(text)
    arguments.for_hydra += [token for token in tokens if token not in parsed.overrides]
    # Of a flag that is given twice, the last counts.
    arguments.for_hydra += [f"--config-dir={folder}" for folder in folders]
    return arguments


def _parsed(text: str, typed: str) -> Override:
    try:
        return OverridesParser.create().parse_override(text)
    except HydraException:
        raise InputError(
            f"cannot read {typed}; write key=value, or 'key=[a,b]' for a list"
        ) from None


def _restate(token: str, sweep: bool, arguments: Arguments) -> str:
    name, equals, value = token.partition("=")
    key = name.lstrip("+")
    if key in ("hydra.sweep.dir", "hydra.run.dir") and (bare := value.strip("'\"")).startswith("~"):
        return f"{name}={_quoted(str(checks.path(key, bare)))}"
    if key == "hydra.run.dir" and sweep:
        raise InputError(f"{token} is for a single run; give a sweep an output_dir")
    if not equals or key.startswith(("hydra.", "hydra/", "~")) or "@" in key:
        return token
    if SWEEP_FUNCTION.fullmatch(value) and key in arguments.catalog.groups:
        choices = (_restate_choices(key, one, arguments) for one in _swept(key, value, arguments))
        return f"{key}=choice({','.join(choices)})"
    if SWEEP_FUNCTION.fullmatch(value) and sweep:
        if value.lstrip().startswith("glob"):
            raise InputError(f"{token}: glob() chooses from a config group; use choice() here")
        return f"++{key}={value}"
    if key in arguments.catalog.groups and value != "null":
        return f"{key}={_restate_choices(key, value, arguments)}"
    text = key.rpartition(".")[2] in TEXT_KEYS or (
        key in ("figure", "modulation.points") and not value.startswith("[")
    )
    if text and value != "null" and not value.startswith(("'", '"')):
        value = ",".join(map(_quoted, value.split(",") if sweep else [value]))
    return f"++{key}={value}"


def _swept(group: str, value: str, arguments: Arguments) -> list[str]:
    """What one of Hydra's sweep functions chooses from a group."""
    override = _parsed(f"{group}={value}", f"{group}={value}")
    if isinstance(pattern := override.value(), Glob):
        choices = pattern.filter(sorted(arguments.catalog.options(group)))
    else:
        choices = list(override.sweep_string_iterator()) if override.is_sweep_override() else []
    if not choices:
        raise InputError(f"{group}={value} names nothing")
    return choices


def _restate_choices(group: str, value: str, arguments: Arguments) -> str:
    def choose(match: re.Match[str]) -> str:
        choice = match[0].strip(" '\"")
        if Path(choice).suffix.lower() in SUFFIXES:
            arguments.code_folders.append(checks.path(group, choice).resolve().parent)
        return arguments.catalog.choose(group, choice)

    restated = re.sub(r"[^\[\],]*[^\[\],\s][^\[\],]*", choose, value)
    if not restated.strip("[] "):
        raise InputError(f"{group}={value} names nothing")
    return restated


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"
