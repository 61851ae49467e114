"""Lightning's ``Trainer`` on an endless stream of frames: its options and its ranks."""

import logging
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, Trainer, callbacks
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from nafdm_torch import checks
from nafdm_torch.description import accepted_options
from nafdm_torch.errors import InputError, SettingWarning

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
BY_EPOCH = "it works by epochs, and frames come as one endless stream"
REFUSED_CALLBACKS = {
    callbacks.StochasticWeightAveraging: f"{BY_EPOCH}; use WeightAveraging or EMAWeightAveraging",
    callbacks.GradientAccumulationScheduler: f"{BY_EPOCH}; set trainer.accumulate_grad_batches",
    callbacks.BaseFinetuning: f"{BY_EPOCH}; freeze the layers, train, and train again without",
    callbacks.ModelPruning: f"{BY_EPOCH}; prune with torch.nn.utils.prune between two runs",
    callbacks.BatchSizeFinder: f"{NO_LOADER}; set data.batch_size",
    callbacks.LearningRateFinder: "it would replace the run's own rate; sweep optimizer.lr",
    callbacks.BasePredictionWriter: REFUSED["limit_predict_batches"],
}
# Options of the other callbacks: the attribute that holds each, and whether its value needs epochs.
EPOCH_OPTIONS: list[tuple[type, str, Callable[[Any], Any]]] = [
    (callbacks.WeightAveraging, "update_starting_at_epoch", lambda first: first is not None),
    (callbacks.ModelCheckpoint, "_every_n_epochs", lambda count: count > 1),
    (callbacks.ModelCheckpoint, "_save_on_train_epoch_end", bool),
    (callbacks.EarlyStopping, "_check_on_train_epoch_end", bool),
    (callbacks.LearningRateMonitor, "logging_interval", lambda interval: interval == "epoch"),
    (callbacks.Timer, "_interval", lambda interval: interval == "epoch"),
]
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
    _check_precision(options.get("precision"))
    options = DEFAULTS | {key: value for key, value in options.items() if key not in REFUSED}
    for key in ("accumulate_grad_batches", "log_every_n_steps", "num_nodes"):
        options[key] = checks.whole_number(f"trainer.{key}", options.get(key, 1), 1)
    return options


def _check_precision(precision: Any) -> None:
    if str(precision) not in PRECISIONS:
        raise InputError(
            f"trainer.precision={precision} cannot be honoured: complex numbers have no half "
            "precision on most devices; choose 32 or 64"
        )


def checked_callback(callback: Any) -> Callback:
    """The one to run. One that would not do what Lightning's docs say is refused."""
    if not isinstance(callback, Callback):
        raise InputError(f"callbacks holds {callback!r}, which is no Lightning callback")
    name = type(callback).__name__
    for kind, reason in REFUSED_CALLBACKS.items():
        if isinstance(callback, kind):
            raise InputError(f"the callback {name} cannot be honoured: {reason}")
    for kind, option, needs_epochs in EPOCH_OPTIONS:
        if isinstance(callback, kind) and needs_epochs(getattr(callback, option, None)):
            raise InputError(
                f"{option.lstrip('_')} of the callback {name} cannot be honoured: {BY_EPOCH}; "
                "count in steps or validations"
            )
    if isinstance(callback, callbacks.WeightAveraging) and callback.should_update(epoch_idx=0):
        raise InputError(f"should_update of the callback {name} cannot be honoured: {BY_EPOCH}")
    for hook in ("on_train_epoch_start", "on_train_epoch_end"):
        if not (getattr(callback, hook).__module__ or "").startswith("lightning."):
            message = f"{name}.{hook} is called only once, since there are no epochs"
            warnings.warn(message, SettingWarning, stacklevel=4)
    if isinstance(callback, callbacks.OnExceptionCheckpoint):
        # Where it sees this class, Lightning goes on from its file, whichever run wrote that.
        return callbacks.LambdaCallback(on_exception=callback.on_exception)
    return callback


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
    _check_precision(trainer.precision)  # A plugin can set it too.
    used = getattr(trainer.strategy, "parallel_devices", None) or [trainer.strategy.root_device]
    if (kind := used[0].type) not in ("cpu", "cuda"):
        checks.device(f"trainer.accelerator={options['accelerator']}, as device", kind, "cpu")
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
