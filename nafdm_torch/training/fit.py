"""One training run in one folder: start or resume it, and leave ``weights.pt``."""

import logging
import os
import signal
import warnings
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from nafdm_torch import checks
from nafdm_torch.block import plain
from nafdm_torch.detectors.weights import describe_detector, save_detector
from nafdm_torch.errors import InputError
from nafdm_torch.files.safe import owning
from nafdm_torch.training.checkpoints import (
    AtomicCheckpoints,
    SaveEvery,
    read_checkpoint,
    steps_done,
)
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.monitor import Monitor
from nafdm_torch.training.settings import ValidationSettings

log = logging.getLogger("nafdm_torch")


def fit(
    module: DetectorTraining,
    folder: Path,
    validation: ValidationSettings,
    max_steps: int = 300,
    val_check_interval: int = 50,
    **trainer_options: Any,
) -> Path:
    """Train, and return the path of the weights.

    Args:
        module: The link, the detector and the recipe.
        folder: Gets ``weights.pt``, ``checkpoints/last.ckpt`` and ``tensorboard/``.
        validation: The validation set.
        max_steps: Length of the run.
        val_check_interval: Steps between validations, each followed by a checkpoint.
        trainer_options: For Lightning's ``Trainer``.
    """
    max_steps = checks.whole_number("trainer.max_steps", max_steps, 1)
    interval = checks.whole_number("trainer.val_check_interval", val_check_interval, 1)
    checkpoint, weights = folder / "checkpoints" / "last.ckpt", folder / "weights.pt"
    run = module.link.describe() | {
        "learnable": [name for name, _ in module.link.waveform.named_parameters()],
        "detector": describe_detector(module.detector),
        "data": plain(asdict(module.data)),
        "optimizer": asdict(module.optimizer_settings),
        "seed": module.seed,
    }
    callbacks = [
        Monitor(folder / "tensorboard", validation, interval),
        SaveEvery(checkpoint, interval),
    ]
    trainer = _trainer(max_steps, callbacks, AtomicCheckpoints(run), trainer_options)
    run["trainer"] = {"ranks": trainer.world_size, "gradient_clip_val": trainer.gradient_clip_val}

    with owning(folder) if trainer.is_global_zero else nullcontext():
        done = steps_done(checkpoint, run, max_steps)
        if not done and weights.exists():
            raise InputError(f"{weights} exists without its checkpoint; choose another output_dir")
        if done == max_steps:
            module.load_state_dict(read_checkpoint(checkpoint)["state_dict"])
        else:
            if done:
                log.warning("Resuming from step %d of %d.", done, max_steps)
            _run(trainer, module, checkpoint if done else None)
        if trainer.is_global_zero:
            recipe = {key: run[key] for key in ("data", "optimizer", "seed", "trainer")}
            facts = module.link.describe() | {"training": recipe | {"steps": max_steps}}
            save_detector(module.detector, weights, facts)
    return weights


def _trainer(
    max_steps: int, callbacks: list[Any], io: AtomicCheckpoints, options: dict[str, Any]
) -> Trainer:
    ours = {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    options = {**ours, **options}
    devices, strategy = options["devices"], options.get("strategy", "auto")
    several = len(devices) > 1 if isinstance(devices, list) else devices != 1
    if strategy == "ddp" or (several and strategy == "auto"):
        # A layer's value can be without effect, such as the damping of a single layer.
        options["strategy"] = "ddp_find_unused_parameters_true"
    for name in ("lightning.pytorch", "lightning.fabric", "lightning"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Lightning's own requeueing would resume from any checkpoint in the working folder.
    plugins: list[Any] = (
        [io, SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else [io]
    )
    try:
        return Trainer(max_steps=max_steps, callbacks=callbacks, plugins=plugins, **options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from error


def _run(trainer: Trainer, module: DetectorTraining, checkpoint: Path | None) -> None:
    # Ranks on one machine would otherwise each start a thread for every core.
    if trainer.num_devices > 1:
        torch.set_num_threads(max(1, (os.cpu_count() or 1) // trainer.num_devices))
    with warnings.catch_warnings():
        # It warns that the data may repeat; here the data follows from the step.
        warnings.filterwarnings(
            "ignore", ".*resuming from a checkpoint that ended before the epoch"
        )
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        try:
            trainer.fit(module.train(), ckpt_path=checkpoint, weights_only=True)
        except SystemExit as stop:
            # Lightning would exit silently, and after SIGTERM with the status of a finished job.
            if isinstance(stop, SIGTERMException):
                raise KeyboardInterrupt(signal.SIGTERM) from None
            raise (
                stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop
            ) from None
