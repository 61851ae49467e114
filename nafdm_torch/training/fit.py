"""One training run: start or resume it, and leave its best weights."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar

from nafdm_torch import checks
from nafdm_torch.description import describe_callable
from nafdm_torch.detectors.networks import keeping_modes
from nafdm_torch.detectors.weights import StoredDetector, save_detector
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.files.safe import owning
from nafdm_torch.receivers.loop import frozen_detector
from nafdm_torch.training import checkpoints
from nafdm_torch.training.best import KeepBest
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.monitor import Monitor
from nafdm_torch.training.progress import Forecast, StepProgress
from nafdm_torch.training.ranges import by_config_key
from nafdm_torch.training.settings import ValidationSettings
from nafdm_torch.training.trainer import checked_options, make_trainer, quiet_lightning
from nafdm_torch.training.validation import Validation

log = logging.getLogger("nafdm_torch")
WEIGHTS, CHECKPOINT = "weights.pt", "checkpoints/last.ckpt"


@dataclass(frozen=True)
class TrainingOutcome:
    """
    Attributes:
        finished: False after ``max_time`` or ``fast_dev_run``, which leave no weights file.
        steps: Optimiser steps done, over all the calls that added to the run.
        kept_step: The step whose weights the detector now has.
        history: Every validation, the first before any training.
        weights: The weights file, if this process wrote or found one.
    """

    finished: bool
    steps: int
    kept_step: int
    history: list[Validation]
    weights: Path | None = None


def fit(
    module: DetectorTraining,
    folder: Path,
    validation: ValidationSettings,
    max_steps: int = 300,
    val_check_interval: int = 50,
    **trainer_options: Any,
) -> Path:
    """Train a module that you have built, and return where its weights go once it has finished.

    Args:
        module: The link, the detector and the recipe.
        folder: Gets ``weights.pt``, ``checkpoints/last.ckpt`` and ``tensorboard/``.
        validation: The validation set.
        max_steps: Length of the run.
        val_check_interval: Steps between validations, each followed by a checkpoint.
        trainer_options: For Lightning's ``Trainer``.
    """
    folder = checks.path("folder", folder)
    lengths = {"max_steps": max_steps, "val_check_interval": val_check_interval}
    Fitting(module, folder, validation, trainer_options | lengths).run()
    return folder / WEIGHTS


class Fitting:
    """A Lightning trainer with our callbacks, in a folder or with no files at all."""

    def __init__(
        self,
        module: DetectorTraining,
        folder: Path | None,
        validation: ValidationSettings,
        options: Mapping[str, Any],
    ) -> None:
        given = checked_options(options)
        self.max_steps = checks.whole_number("trainer.max_steps", given.pop("max_steps"), 1)
        interval = given.pop("val_check_interval", 50)
        interval = checks.whole_number("trainer.val_check_interval", interval, 1)
        self.trial = bool(given.get("fast_dev_run"))
        self.module, self.keep = module, validation.keep
        self.folder = folder = None if self.trial else folder
        module.validate_on(validation)

        theirs = _listed(given.pop("callbacks", None))
        for callback in theirs:
            if not isinstance(callback, Callback):
                raise InputError(f"callbacks holds {callback!r}, which is no Lightning callback")
        self.keeper, self.io = KeepBest(), checkpoints.AtomicCheckpoints()
        self.saver = checkpoints.SaveAfterValidation(
            folder and folder / CHECKPOINT, [describe_callable(callback) for callback in theirs]
        )
        self.monitor = folder and Monitor(folder / "tensorboard", self.keeper)
        own_bar = any(isinstance(callback, ProgressBar) for callback in theirs)
        bar = StepProgress() if given.get("enable_progress_bar", True) and not own_bar else None
        given |= {
            "callbacks": list(
                filter(None, [self.keeper, *theirs, self.monitor, bar, Forecast(), self.saver])
            ),
            "plugins": [self.io, *_listed(given.get("plugins"))],
            "logger": _listed(given.get("logger")) or False,
            "default_root_dir": folder,
        }
        with quiet_lightning():
            self.trainer: Trainer = make_trainer(self.max_steps, interval, **given)
        self.description = module.describe(self.max_steps) | {"trainer": self._trainer_settings()}

    def _trainer_settings(self) -> dict[str, Any]:
        trainer = self.trainer
        return {
            "ranks": trainer.num_devices * trainer.num_nodes,
            "gradient_clip_val": trainer.gradient_clip_val,
            "gradient_clip_algorithm": getattr(trainer.gradient_clip_algorithm, "value", "norm"),
            "accumulate_grad_batches": trainer.accumulate_grad_batches,
            "precision": trainer.precision,
        }

    def run(self) -> TrainingOutcome:
        folder, first = self.folder, self.trainer.is_global_zero
        with owning(folder) if folder and first else nullcontext():
            self._resume()
            if not self.saver.is_finished(self.max_steps):
                self._train()
            elif first:
                log.warning("Nothing to do: the run in %s is finished.", folder)
            steps, best = self.saver.step, self.keeper.best
            if self.trial or not self.saver.is_finished(self.max_steps):
                if first:
                    log.warning(self._why_unfinished())
                return TrainingOutcome(False, steps, steps, self.keeper.history)
            kept = best.step if best is not None and self.keep == "best" else steps
            if kept != steps:
                self.module.load_state_dict(self.keeper.weights)
            weights = self._write_weights(folder / WEIGHTS, kept) if folder and first else None
        if first and (setback := self.keeper.setback(self.keep)):
            warnings.warn(setback, ResultWarning, stacklevel=3)
        return TrainingOutcome(True, steps, kept, self.keeper.history, weights)

    def _resume(self) -> None:
        """Take over the checkpoint, if there is one, or refuse the folder."""
        path, first_format = self.saver.path, checkpoints.FORMAT_VERSION
        if path is not None and path.exists():
            stored = checkpoints.read_checkpoint(path)
            state, first_format = self.module.state_dict(), stored["first_format"]
            if first_format == 1:
                # Such a run ends as its release would have ended it, so its results still hold.
                self.keep = "last"
                self.module.loss_from_layer = self.description["loss"]["from_layer"] = None
            checkpoints.check_same_run(path, stored, self.description, state, self.max_steps)
            self._take_over(stored)
        elif self.folder is not None and (weights := self.folder / WEIGHTS).exists():
            raise InputError(f"{weights} exists without its checkpoint; choose another output_dir")
        self.io.header = {"run": self.description, "first_format": first_format}

    def _take_over(self, stored: dict[str, Any]) -> None:
        self.module.load_state_dict(stored["state_dict"])
        self.saver.take_over(stored)
        if self.keeper.state_key in stored["callbacks"]:
            self.keeper.load_state_dict(stored["callbacks"][self.keeper.state_key])

    def _train(self) -> None:
        module, done, path = self.module, self.saver.step, self.saver.path
        if done and self.trainer.is_global_zero:
            log.warning("Resuming from step %d of %d.", done, self.max_steps)
        if self.monitor:
            leading = {"detector": {}, "optimizer": {}, "steps": self.max_steps, "data": {}}
            self.monitor.open(self.trainer, done, leading | self.description)
        device = module.link.waveform.device
        with quiet_lightning(), keeping_modes(module), torch.enable_grad():
            # Layers that the user froze within a network in train mode stay frozen.
            module.link.train()
            if not module.detector.training:
                module.detector.train()
            if (frozen := frozen_detector(module.detector)) is not None:
                frozen.eval()  # So that its statistics are frozen too.
                warnings.filterwarnings("ignore", ".*module.s. in eval mode at the start")
            try:
                self.trainer.fit(module, ckpt_path=path if done else None, weights_only=True)
            except InputError:
                if self.keeper.weights:
                    module.load_state_dict(self.keeper.weights)
                raise
            finally:
                module.to(device).zero_grad()
        if self.saver.step == done and path is not None and path.exists():
            # The ranks were spawned, and their callbacks are copies of ours.
            self._take_over(checkpoints.read_checkpoint(path))

    def _why_unfinished(self) -> str:
        if self.trial:
            return "fast_dev_run passed. It saves nothing."
        way = "The same command goes on from there" if self.folder else "Set output_dir to go on"
        return f"Stopped at step {self.saver.step} of {self.max_steps}, with no weights yet. {way}."

    def _write_weights(self, path: Path, kept: int) -> Path:
        steps = self.saver.step
        if path.exists():
            before = StoredDetector.read(path).trained_for.get("training", {})
            if (before.get("steps"), before.get("kept_step", steps)) == (steps, kept):
                return path
        link, parts = self.module.link, ("data", "optimizer", "schedule", "loss", "seed", "trainer")
        recipe = {key: self.description[key] for key in parts} | {"steps": steps, "kept_step": kept}
        facts = {"training": recipe, "ranges": by_config_key(self.module.data.ranges)}
        save_detector(self.module.detector, path, link.describe() | facts, link)
        return path


def _listed(given: Any) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, Iterable) else [given]
