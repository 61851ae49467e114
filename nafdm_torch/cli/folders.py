"""Which folder a command writes to."""

import copy
import os
import re
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from nafdm_torch import checks
from nafdm_torch.cli.radios import ideal_hardware
from nafdm_torch.compat.names import LATER_KEYS
from nafdm_torch.digests import digest


def output_folder(config: dict[str, Any], default: str, *former: str) -> Path:
    """``former`` are the default names that earlier releases gave the same command's run."""
    if config["output_dir"] is not None:
        return checks.path("output_dir", config["output_dir"])
    folders = [Path("runs", name) for name in (default, *former)]
    return next((f for f in folders if f.exists() and not config.get("overwrite")), folders[0])


def training_name(config: dict[str, Any]) -> str:
    config = {key: value for key, value in copy.deepcopy(config).items() if key != "overwrite"}
    for key, neutral in (ideal_hardware() | LATER_KEYS).items():
        section, _, name = key.rpartition(".")
        node = config.get(section, {}) if section else config
        if node.get(name) == neutral:
            node.pop(name, None)
    for later in ("loss_from_layer", "with_precoder", "transmitter_lr"):
        (config["detector"].get("training") or {}).pop(later, None)
    config["validation"]["frames"] = config["validation"]["frames"] or 8192
    return digest(config)


def job_name(swept: list[str]) -> str:
    """The values that a sweep gives this job, as in ``waveform.alpha=0.8,channel=eva``."""
    settings = HydraConfig.get()
    keys = {key.lstrip("+") for key in (*swept, *(settings.sweeper.get("params") or ()))}
    given = [re.sub(r"--[0-9a-f]{6}$", "", text.lstrip("+")) for text in settings.overrides.task]
    return ",".join(text for text in given if text.partition("=")[0] in keys)


def place_in_sweep(config: dict[str, Any], job: str) -> None:
    """Give the job its own folder and label."""
    if "label" in config and config["label"] is None:
        config["label"] = job.replace(",", ", ")
    if not re.search(r"(^|,)output_dir=", job):
        folder = re.sub(r"[^\w.,=+-]", "_", job)
        if len(folder) > 120:
            folder = f"{folder[:100]}-{digest(job)}"
        parent = config["output_dir"] or HydraConfig.get().sweep.dir
        config["output_dir"] = os.path.join(str(parent), folder)
