"""Lightning's ``Trainer`` on an endless stream of frames: its options and its ranks."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from nafdm_torch import checks
from nafdm_torch.description import accepted_options
from nafdm_torch.errors import InputError

NO_EPOCHS = "frames come as one endless stream, with no epochs; set trainer.max_steps"
NO_LOADER = "there is no data loader; the data section says which frames are drawn"
VALIDATED = "the whole validation set is always run; set validation.frames"
OWN_FILES = "a run keeps its own checkpoint; set output_dir"
REFUSED = {
    "max_epochs": NO_EPOCHS,
    "min_epochs": NO_EPOCHS,
    "limit_train_batches": NO_EPOCHS,
    "check_val_every_n_epoch": "there are no epochs; set trainer.val_check_interval",
    "overfit_batches": "every batch is new; train on a few stored frames with data.file",
    "reload_dataloaders_every_n_epochs": NO_LOADER,
    "use_distributed_sampler": NO_LOADER,
    "limit_val_batches": VALIDATED,
    "num_sanity_val_steps": VALIDATED,
    "limit_test_batches": "training has no test stage; use the evaluation",
    "limit_predict_batches": "training has no prediction stage; use the evaluation",
    "barebones": "it turns off the validation that chooses the weights",
    "enable_checkpointing": OWN_FILES,
    "default_root_dir": OWN_FILES,
    "model_registry": OWN_FILES,
    "enable_autolog_hparams": "the settings always go to TensorBoard's HParams tab",
}
PRECISIONS = ("32", "32-true", "64", "64-true", "None")
DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "enable_model_summary": False,
    # Tensors that a network caches during validation must still serve in training.
    "inference_mode": False,
    "log_every_n_steps": 1,
}
NOISE = (
    ".*resuming from a checkpoint that ended before the epoch",  # The data follows from the step.
    ".*LeafSpec",
    "ReduceLROnPlateau conditioned on",  # The module steps it, with the validation score.
    ".*sync_dist=True",  # The validation is summed over the ranks before it is logged.
    ".*callbacks used to create the checkpoint need to be added",
    ".*`srun` command is available",
)


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that would do what Lightning's docs say; any other is refused."""
    usual = accepted_options(Trainer)
    checks.check_keys(options, usual, "trainer")
    for key in REFUSED.keys() & options.keys():
        if repr(options[key]) != repr(usual[key].default):
            raise InputError(f"trainer.{key}={options[key]} cannot be honoured: {REFUSED[key]}")
    if str(options.get("precision")) not in PRECISIONS:
        raise InputError(
            f"trainer.precision={options['precision']} cannot be honoured: complex numbers have no "
            "half precision on most devices; choose 32 or 64"
        )
    options = DEFAULTS | {key: value for key, value in options.items() if key not in REFUSED}
    for key in ("accumulate_grad_batches", "log_every_n_steps", "num_nodes"):
        options[key] = checks.whole_number(f"trainer.{key}", options.get(key, 1), 1)
    return options


def make_trainer(max_steps: int, interval: int, **options: Any) -> Trainer:
    """``interval`` counts optimiser steps, where Lightning's counts batches."""
    devices, strategy = options["devices"], options.get("strategy", "auto")
    several = len(devices) > 1 if isinstance(devices, list) else devices != 1
    if strategy == "ddp" or ((several or options["num_nodes"] > 1) and strategy == "auto"):
        # A layer's value can be without effect, such as the damping of a single layer.
        options["strategy"] = "ddp_find_unused_parameters_true"
    try:
        options["plugins"] = [*options["plugins"], *_cluster(several or options["num_nodes"] > 1)]
        trainer = Trainer(
            max_steps=max_steps,
            val_check_interval=interval * options["accumulate_grad_batches"],
            check_val_every_n_epoch=None,
            # This is the validation before the first step.
            num_sanity_val_steps=-1,
            **options,
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from error
    wanted = trainer.num_devices * trainer.num_nodes
    if wanted > 1 and _slurm_tasks() not in (1, wanted):
        raise InputError(
            f"Slurm started {_slurm_tasks()} tasks, but trainer.devices x trainer.num_nodes is "
            f"{wanted}; make them equal, or start one task"
        )
    if wanted == 1:
        # Lightning reads its rank from Slurm's variables, and only rank 0 would log.
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    return trainer


def _slurm_tasks() -> int:
    """How many copies of this command Slurm started. A batch script itself runs only once."""
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    is_task = all(f"SLURM_{name}" in os.environ for name in ("PROCID", "LOCALID", "NODEID"))
    if in_script or not is_task or not SLURMEnvironment.detect():
        return 1
    return int(os.environ["SLURM_NTASKS"])


def starts_own_ranks() -> bool:
    return _slurm_tasks() == 1 and not TorchElasticEnvironment.detect()


def _cluster(several: bool) -> list[Any]:
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return []
    # Lightning's own requeueing would resume from any checkpoint in the working folder.
    by_slurm = several and _slurm_tasks() > 1
    return [SLURMEnvironment(auto_requeue=False) if by_slurm else LightningEnvironment()]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without its notes on hardware, and with a stop signal as ``KeyboardInterrupt``."""
    names = (
        "pytorch.utilities.rank_zero",
        "fabric.utilities.rank_zero",
        "fabric.utilities.distributed",
    )
    levels = {(log := logging.getLogger(f"lightning.{name}")): log.level for name in names}
    with warnings.catch_warnings():
        for pattern in NOISE:
            warnings.filterwarnings("ignore", f"(?s){pattern}")
        try:
            for log in levels:
                log.setLevel(logging.WARNING)
            yield
        except SystemExit as stop:
            # Lightning would exit silently, and after SIGTERM with the status of a finished job.
            if isinstance(stop, SIGTERMException):
                raise KeyboardInterrupt(signal.SIGTERM) from None
            interrupted = isinstance(stop.__context__, KeyboardInterrupt)
            raise (stop.__context__ if interrupted and stop.__context__ else stop) from None
        except MisconfigurationException as error:
            raise InputError(f"trainer: {' '.join(str(error).split())}") from error
        finally:
            for log, level in levels.items():
                log.setLevel(level)
