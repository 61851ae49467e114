"""The way into Hydra that all commands share. It loads no torch, so that --help is quick."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from nafdm_torch import checks
from nafdm_torch.cli.arguments import parse_arguments
from nafdm_torch.cli.configs import CONF, ConfigCatalog
from nafdm_torch.cli.effects import warn_of_idle_settings
from nafdm_torch.cli.exits import JobFailedError, failing_alone, one_line_errors
from nafdm_torch.cli.folders import job_name, place_in_sweep
from nafdm_torch.cli.sweeps import Score, Sweep
from nafdm_torch.errors import InputError, no_effect

Config = dict[str, Any]
# Sections that take keys beyond those in the primary config.
OPEN_SECTIONS = ("trainer", "budgets", "optimizer")


def run_command(command: str, task: Callable[[Config, ConfigCatalog], Score | None]) -> None:
    """Run ``task`` on the resolved config, once or for each job of a sweep."""
    typed = list(sys.argv)
    with one_line_errors():
        arguments = parse_arguments(command, typed[1:])

    sweep = Sweep(command)

    def job(config: DictConfig) -> float | None:
        # Lightning starts further DDP ranks from the command line, which must be the typed one.
        sys.argv = typed
        name = job_name(arguments.swept) if HydraConfig.get().mode == RunMode.MULTIRUN else None
        with one_line_errors(), nullcontext() if name is None else failing_alone(name):
            # Users' classes live beside their configs, or in the working folder.
            sys.path += [str(folder) for folder in (*arguments.code_folders, Path.cwd())]
            resolved = resolve(config, arguments.catalog)
            take_run_dir(resolved, name is not None)
            if name is not None:
                place_in_sweep(resolved, name)
            warn_of_idle_settings(command, resolved)
            work = partial(task, resolved, arguments.catalog)
            score = work() if name is None else sweep.run(name, work)
            return None if score is None else score.value

    job.__module__ = task.__module__
    OmegaConf.register_new_resolver("nafdm.choices", arguments.catalog.choices, replace=True)
    sys.argv = [typed[0], *arguments.for_hydra]
    try:
        hydra.main(str(CONF), command, version_base="1.3")(job)()
    except SystemExit as stop:
        failed = stop.__context__
        raise (SystemExit(failed.status) if isinstance(failed, JobFailedError) else stop) from None
    finally:
        sys.argv = typed
        with one_line_errors():
            sweep.finish()


def take_run_dir(config: Config, in_sweep: bool) -> None:
    """``hydra.run.dir`` is another name for ``output_dir``, unless Hydra works in that folder."""
    settings = HydraConfig.get()
    if in_sweep and str(settings.sweep.subdir) != "." and not settings.job.chdir:
        no_effect("hydra.sweep.subdir", "here, where a job's folder is named after its values")
    if (given := str(settings.run.dir)) == "." or (settings.job.chdir and not in_sweep):
        return
    if in_sweep:
        raise InputError(f"hydra.run.dir={given} is for a single run; give a sweep an output_dir")
    folder = checks.path("hydra.run.dir", given)
    if config["output_dir"] is None:
        config["output_dir"] = str(folder)
    elif checks.path("output_dir", config["output_dir"]).resolve() != folder.resolve():
        raise InputError(
            f"hydra.run.dir={given} and output_dir={config['output_dir']} differ; keep one"
        )


def resolve(config: DictConfig, catalog: ConfigCatalog) -> Config:
    """Plain data, with every key outside the config groups checked."""
    try:
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} needs a value") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    checks.check_keys(resolved, catalog.groups | catalog.settings.keys())
    for key, default in catalog.settings.items():
        if key not in resolved:
            raise InputError(f"{key} cannot be removed")
        if isinstance(default, dict):
            if not isinstance(resolved[key], dict):
                example = f"{key}.{next(iter(default))}"
                raise InputError(
                    f"{key}={resolved[key]} is a section; set a key in it, such as {example}"
                )
            if key not in OPEN_SECTIONS:
                checks.check_keys(resolved[key], default, key)
    return resolved
