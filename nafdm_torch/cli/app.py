"""What all commands share: the way into Hydra, sweeps, and one-line errors."""

import hashlib
import io
import json
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from nafdm_torch.cli.arguments import parse_arguments
from nafdm_torch.cli.configs import CONF, Library, check_keys
from nafdm_torch.errors import InputError, LinkMismatchWarning

Config = dict[str, Any]
# Sections that take keys beyond those in the primary config.
OPEN_SECTIONS = ("trainer", "budgets")


def launch(command: str, task: Callable[[Config, Library], None]) -> None:
    """Run ``task`` on the resolved config, once or for each job of a sweep."""
    typed = list(sys.argv)
    with one_line_errors():
        arguments = parse_arguments(command, typed[1:])

    def job(config: DictConfig) -> None:
        # Lightning starts further DDP ranks from the command line, which must be the typed one.
        sys.argv = typed
        with one_line_errors():
            # Users' classes live beside their configs, or in the working folder.
            sys.path += [str(folder) for folder in (*arguments.code_folders, Path.cwd())]
            resolved = resolve(config, arguments.library)
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                _place_in_sweep(resolved, arguments.swept)
            task(resolved, arguments.library)

    job.__module__ = task.__module__
    sys.argv = [typed[0], *arguments.for_hydra]
    try:
        hydra.main(str(CONF), command, version_base="1.3")(job)()
    finally:
        sys.argv = typed


def resolve(config: DictConfig, library: Library) -> Config:
    """Plain data, with every key outside the config groups checked."""
    try:
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} needs a value") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    check_keys(resolved, library.groups | library.settings.keys())
    for key, default in library.settings.items():
        if key not in resolved:
            raise InputError(f"{key} cannot be removed")
        if isinstance(default, dict):
            if not isinstance(resolved[key], dict):
                example = f"{key}.{next(iter(default))}"
                raise InputError(
                    f"{key}={resolved[key]} is a section; set a key in it, such as {example}"
                )
            if key not in OPEN_SECTIONS:
                check_keys(resolved[key], default, key)
    return resolved


def _place_in_sweep(config: Config, swept: list[str]) -> None:
    """Give the job its own folder and label, from the values that the sweep varies."""
    settings = HydraConfig.get()
    keys = {key.lstrip("+") for key in (*swept, *(settings.sweeper.get("params") or ()))}
    given = [re.sub(r"--[0-9a-f]{6}$", "", text.lstrip("+")) for text in settings.overrides.task]
    name = ",".join(text for text in given if text.partition("=")[0] in keys)
    if "label" in config and config["label"] is None:
        config["label"] = name.replace(",", ", ")
    if "output_dir" not in keys:
        folder = re.sub(r"[^\w.,=+-]", "_", name)
        if len(folder) > 120:
            folder = f"{folder[:100]}-{digest(name)}"
        config["output_dir"] = os.path.join(config["output_dir"] or settings.sweep.dir, folder)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def output_folder(config: Config, default: str) -> Path:
    return (
        Path("runs", default)
        if config["output_dir"] is None
        else Path(str(config["output_dir"])).expanduser()
    )


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn bad input, a failing disk and a stop signal into one line and an exit status."""
    log, handler = logging.getLogger("nafdm_torch"), _ToStandardError()
    log.addHandler(handler)
    log.propagate = False
    usual = warnings.showwarning
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label or a path may hold letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, LinkMismatchWarning):
            log.warning("warning: %s", message)
        else:
            usual(message, category, *rest, **named)

    previous = signal.getsignal(signal.SIGTERM)
    # A launcher that handles SIGTERM, to requeue its job, keeps it.
    if previous is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    warnings.showwarning = show
    try:
        yield
    except (InputError, OSError, MemoryError) as error:
        if os.environ.get("HYDRA_FULL_ERROR"):
            raise
        log.error("error: %s", _explain(error))
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt as stop:
        log.error("Stopped. The same command goes on from what was saved.")
        raise SystemExit(128 + (stop.args[0] if stop.args else signal.SIGINT)) from None
    finally:
        warnings.showwarning = usual
        signal.signal(signal.SIGTERM, previous)
        log.removeHandler(handler)
        log.propagate = True


class _ToStandardError(logging.Handler):
    """Looks the stream up each time, since a progress bar replaces it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _terminate(number: int, _: Any) -> None:
    raise KeyboardInterrupt(number)


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}. What was saved is intact."
    return "out of memory; lower num_subcarriers, the batch size or memory_mib"
