"""One training run: start or resume it, and leave its best weights."""

import copy
import logging
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar

from nafdm_torch import checks
from nafdm_torch.compat import runs as compat
from nafdm_torch.description import describe_callable
from nafdm_torch.detectors.common.origin import noted
from nafdm_torch.detectors.common.weights import (
    StoredDetector,
    same_shapes,
    save_detector,
    training_record,
)
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.files.safe import owning
from nafdm_torch.identity.fingerprints import Findings
from nafdm_torch.receivers.stage import innermost
from nafdm_torch.state import keeping_modes
from nafdm_torch.training import checkpoints
from nafdm_torch.training.best import KeepBest
from nafdm_torch.training.checkpoints import CHECKPOINT
from nafdm_torch.training.identity import (
    compare_fingerprints,
    other_start,
    training_fingerprint,
)
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.monitor import RUNS, Monitor
from nafdm_torch.training.progress import Forecast, StepProgress
from nafdm_torch.training.ranges import PARTS
from nafdm_torch.training.scalars import Scalars, flattened
from nafdm_torch.training.settings import ValidationSettings
from nafdm_torch.training.trainer import (
    checked_callback,
    checked_options,
    make_trainer,
    quiet_lightning,
)
from nafdm_torch.training.validation import Validation

log = logging.getLogger("nafdm_torch")
WEIGHTS, POINTS = "weights.pt", "learned_points.csv"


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
        self.module, self.keep, self.undo = module, validation.keep, ExitStack()
        self.folder = folder = None if self.trial else folder

        self.theirs = theirs = _listed(given.pop("callbacks", None))
        running = [checked_callback(callback) for callback in theirs]
        self.keeper, self.io = KeepBest(), checkpoints.AtomicCheckpoints()
        self.saver = checkpoints.SaveAfterValidation(
            folder and folder / CHECKPOINT, [describe_callable(callback) for callback in theirs]
        )
        self.monitor = folder and Monitor(folder / "tensorboard", self.keeper, module.link)
        own_bar = any(isinstance(callback, ProgressBar) for callback in theirs)
        bar = StepProgress() if given.get("enable_progress_bar", True) and not own_bar else None
        ours = Scalars(self.keeper), self.monitor, bar, Forecast(), self.saver
        if given.get("logger") is True and folder is None and not self.trial:
            raise InputError("trainer.logger=True has nowhere to write; set output_dir")
        given |= {
            "callbacks": list(filter(None, [self.keeper, *running, *ours])),
            "plugins": [self.io, *_listed(given.get("plugins"))],
            "logger": _listed(given.get("logger")) or False,
            "default_root_dir": folder,
        }
        with quiet_lightning():
            self.trainer: Trainer = make_trainer(self.max_steps, interval, **given)
        double = self.trainer.precision == "64-true"
        module.least_precision = torch.complex128 if double else torch.complex64
        module.validate_on(validation)
        self.description = self._described()

    def _described(self) -> dict[str, Any]:
        trainer = self.trainer
        settings = {
            "ranks": trainer.num_devices * trainer.num_nodes,
            "gradient_clip_val": trainer.gradient_clip_val,
            "gradient_clip_algorithm": getattr(trainer.gradient_clip_algorithm, "value", "norm"),
            "accumulate_grad_batches": trainer.accumulate_grad_batches,
            "precision": trainer.precision,
        }
        return self.module.describe(self.max_steps) | {"trainer": settings}

    def run(self, overwrite: bool = False) -> TrainingOutcome:
        folder, first = self.folder, self.trainer.is_global_zero
        with owning(folder) if folder and first else nullcontext(), self.undo:
            if folder is not None:
                self._open(folder, overwrite)
            self._note_training()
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
            if state := self.keeper.weights if kept != steps else self.keeper.scored:
                self.module.load_state_dict(state)
            noted(self.module.detector, training=training_record(self._trained_for(kept)))
            weights = self._write_weights(folder / WEIGHTS, kept) if folder and first else None
        if first and (setback := self.keeper.setback(self.keep)):
            warnings.warn(setback, ResultWarning, stacklevel=3)
        if first and self.module.link.transmitter.parameters():
            self.module.link.check_what_is_sent()
        return TrainingOutcome(True, steps, kept, self.keeper.history, weights)

    def _note_training(self) -> None:
        detector = self.module.detector
        for layer in (layer for layer in detector.modules() if "_origin" in vars(layer)):
            noted(layer, file=None, transmitter="", training=None)
        noted(detector, trained=True, folder=self.folder and self.folder.resolve())

    def _open(self, folder: Path, overwrite: bool) -> None:
        """Start a run in the folder, take over the one that it holds, or refuse it."""
        if stored := checkpoints.stored_in(folder, overwrite):
            return self._resume(folder, stored)
        if overwrite:
            logs = [folder.glob(f"tensorboard/{run}/events.out.*") for run in RUNS]
            self.saver.replaced = [*chain(*logs), folder / WEIGHTS]
        elif (folder / WEIGHTS).exists():
            raise InputError(
                f"{folder / WEIGHTS} exists without its checkpoint; choose another output_dir, or "
                "set overwrite=true to replace it"
            )
        start = copy.deepcopy(self.module.state_dict())
        self.io.header = {
            "run": self.description,
            "first_format": checkpoints.FORMAT_VERSION,
            "fingerprint": training_fingerprint(self.module, self.theirs, start, self.max_steps),
        }

    def _resume(self, folder: Path, stored: dict[str, Any]) -> None:
        module, given = self.module, self.module.detector
        if stored["first_format"] == 1:
            # Such a run ends as its release would have ended it, so its results still hold.
            self.keep, module.loss_from_layer = "last", None
        if compat.training_is_former(stored):
            compat.keep_former_power(module.link, [given], self.undo)
        parts = (stored.get("fingerprint") or {}).get("parts", {})
        compat.keep_former_offset(module.link, parts.get("link"), self.undo)
        module.detector = compat.as_begun(given, stored["run"]["detector"])
        try:
            self.description = self._described()
            self._compare(stored, folder).settle(f"{folder / CHECKPOINT} is from")
        finally:
            module.detector = given
        compat.rebuild_as_begun(given, stored["run"]["detector"])
        self._take_over(stored)
        kept = {key: stored.get(key) for key in ("first_format", "fingerprint")}
        self.io.header = {"run": self.description, **kept}

    def _compare(self, stored: dict[str, Any], folder: Path) -> Findings:
        module, before = self.module, stored.get("fingerprint")
        state = copy.deepcopy(module.state_dict())
        found = compat.training_differences(stored, self.description)
        if not found and not same_shapes(state, stored["state_dict"]):
            found.append("a network of other sizes")
        if (done := stored["global_step"]) > self.max_steps:
            found.append(f"{done} steps done (now trainer.max_steps={self.max_steps})")
        if found:
            return Findings(found)
        start, steps = (before["start"], before["steps"]) if before else (state, self.max_steps)
        now = training_fingerprint(module, self.theirs, start, steps)
        findings = compare_fingerprints(before, now)
        best = stored["callbacks"].get(self.keeper.state_key, {}).get("weights", {})
        known, drawn = (start, stored["state_dict"], best), now["parts"]["detector"]["foreign"]
        if not findings.changes and (other := other_start(module, known, folder, drawn)):
            findings.changes.append(other)
        return findings

    def _take_over(self, stored: dict[str, Any]) -> None:
        self.module.load_state_dict(stored["state_dict"])
        self.keeper.scored = {}
        self.saver.take_over(stored)
        if self.keeper.state_key in stored["callbacks"]:
            self.keeper.load_state_dict(stored["callbacks"][self.keeper.state_key])

    def _train(self) -> None:
        module, done = self.module, self.saver.step
        if done and self.trainer.is_global_zero:
            log.warning("Resuming from step %d of %d.", done, self.max_steps)
        leading = {"detector": {}, "optimizer": {}, "steps": self.max_steps, "data": {}}
        settings = dict(flattened(leading | self.description))
        for logger in self.trainer.loggers:
            logger.log_hyperparams(settings)
        if self.monitor:
            self.monitor.open(self.trainer, done, settings)
        device = module.link.waveform.device
        resumed = self.saver.path if done else None
        with quiet_lightning(), keeping_modes(module), torch.enable_grad():
            # Layers that the user froze within a network in train mode stay frozen.
            module.link.train()
            if not module.detector.training:
                module.detector.train()
            # What does not learn keeps its statistics too, and does not drop out.
            resting, inner = [*module.link.hardware.blocks.values()], innermost(module.detector)
            learns = any(value.requires_grad for value in inner.parameters())
            if inner is not module.detector and not learns:
                resting.append(inner)
            for part in resting:
                part.eval()
                warnings.filterwarnings("ignore", ".*module.s. in eval mode at the start")
            try:
                self.trainer.fit(module, ckpt_path=resumed, weights_only=True)
            except InputError:
                if self.keeper.weights:
                    module.load_state_dict(self.keeper.weights)
                raise
            finally:
                module.to(device).zero_grad()
        if self.saver.step == done and (stored := checkpoints.stored_in(self.folder)):
            # The ranks were spawned, and their callbacks are copies of ours.
            self._take_over(stored)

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
        link = self.module.link
        if "points" in link.transmitter.learning():
            link.constellation.save(path.with_name(POINTS))
        save_detector(self.module.detector, path, self._trained_for(kept), link)
        return path

    def _trained_for(self, kept: int) -> dict[str, Any]:
        module, steps = self.module, self.saver.step
        parts = ("data", "optimizer", "schedule", "loss", "seed", "trainer")
        recipe = {key: self.description[key] for key in parts} | {"steps": steps, "kept_step": kept}
        ranges = {f"{PARTS[key]}.{key}": list(ends) for key, ends in module.data.ranges.items()}
        return module.link.describe() | {"training": recipe, "ranges": ranges}


def _listed(given: Any) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, Iterable) else [given]
