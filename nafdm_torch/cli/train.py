"""``nafdm-train``."""

import os
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from torch import nn

from nafdm_torch import checks
from nafdm_torch.block import accepted_options
from nafdm_torch.cli.app import Config, digest, launch, output_folder
from nafdm_torch.cli.build import build_detector, build_link, device_of, section, seed_of
from nafdm_torch.cli.configs import Library, check_keys
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.streams import Stream, generator_for

RECIPE_KEYS = (
    "snr_db",
    "snr_tilt",
    "batch_size",
    "pool",
    "max_steps",
    "lr",
    "gradient_clip_val",
    "start",
)
OUR_TRAINER_KEYS = {"callbacks", "plugins", "logger"}


def main() -> None:
    launch("train", train)


def train(config: Config, _: Library) -> None:
    # Detectors learn from uncoded bits, so a code in a shared experiment file changes nothing.
    link, seed = build_link(config | {"code": {"_target_": None}}), seed_of(config)
    recipe = config["detector"].get("training") or {}
    check_keys(recipe, RECIPE_KEYS, "detector.training")
    # Recipes are written for 4QAM.
    offset = link.constellation.snr_offset_db
    detector = _start_detector(config["detector"], recipe, offset, link, seed)

    from lightning.pytorch import Trainer

    from nafdm_torch import training

    with section("data"):
        span = _moved(config["data"], recipe.get("snr_db", [14, 22]), offset)
        data = training.DataSettings(**span)
    with section("validation"):
        points = _moved(config["validation"], [10, 15, 20, 25], offset)
        validation = training.ValidationSettings(**points)
    with section("optimizer"):
        optimizer = training.OptimizerSettings(**config["optimizer"])
    check_keys(config["trainer"], accepted_options(Trainer).keys() - OUR_TRAINER_KEYS, "trainer")
    options = _on_device(config["trainer"], device_of(config))
    local_ranks = config["trainer"]["devices"] != 1 and "SLURM_NTASKS" not in os.environ
    if local_ranks and HydraConfig.get().mode == RunMode.MULTIRUN:
        # Lightning starts each further rank by repeating the command, which here is the sweep.
        raise InputError(
            "trainer.devices above 1 cannot be swept on one machine; run each job alone"
        )
    module = training.DetectorTraining(link, detector, data, optimizer, seed)
    folder = output_folder(config, f"train-{digest(config)}")
    weights = training.fit(module, folder, validation, **options)
    if module.global_rank == 0:
        print(f"Weights: {weights}\nInspect: tensorboard --logdir {folder}")


def _start_detector(
    node: Config, recipe: Config, offset: float, link: Link, seed: int
) -> nn.Module:
    """From the recipe's start values, or from ``weights`` if that names a file."""
    if node.get("weights") in (None, "pretrained"):
        start = dict(recipe.get("start") or {})
        if start.get("max_snr_db") is not None:
            start["max_snr_db"] = checks.real_number("max_snr_db", start["max_snr_db"]) + offset
        node = start | node | {"weights": None}
    # Torch's layers draw their first weights from the global generator.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(generator_for(Stream.TRAINING, seed, key=1).initial_seed())
        return build_detector(node, "detector", link.waveform, link.constellation)


def _moved(settings: Config, default: Any, offset: float) -> Config:
    if settings["snr_db"] is not None:
        return settings
    return settings | {"snr_db": [snr + offset for snr in checks.snr_points("snr_db", default)]}


def _on_device(options: Config, device: torch.device) -> Config:
    options = {"accelerator": device.type} | options
    if device.index is not None and device.type != "cpu" and options["devices"] == 1:
        options["devices"] = [device.index]
    return options
