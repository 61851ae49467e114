"""The checkpoint file: Lightning's state, under our format version and the run's description."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from nafdm_torch.compat import runs as compat
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.files.tensors import (
    read_tensors,
    unloadable_advice,
    unloadable_classes,
    write_tensors,
)
from nafdm_torch.training.best import out_of_time, timers

FORMAT = "nafdm-torch checkpoint"
FORMAT_VERSION = 2
CHECKPOINT = "checkpoints/last.ckpt"


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The content, in the present format whichever it was written in."""
    content = read_tensors(path, FORMAT, FORMAT_VERSION)
    if content["format_version"] != 1:
        return content
    try:
        return compat.checkpoint_from_format_1(content)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from error


def stored_in(folder: Path | None, overwrite: bool = False) -> dict[str, Any] | None:
    """The checkpoint that a run in this folder goes on from, if any."""
    if folder is None or overwrite or not (folder / CHECKPOINT).exists():
        return None
    return read_checkpoint(folder / CHECKPOINT)


class AtomicCheckpoints(CheckpointIO):
    """``header`` goes into every file: the run's identity, and the format that it began in."""

    def __init__(self) -> None:
        self.header: dict[str, Any] = {}
        self.checked = False

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        version = {"format": FORMAT, "format_version": FORMAT_VERSION}
        write_tensors(Path(path), checkpoint | version | self.header)
        if not self.checked and (refused := unloadable_classes(Path(path))):
            advice = unloadable_advice(Path(path), refused)
            warnings.warn(f"this run cannot be resumed: {advice}", ResultWarning, stacklevel=2)
        self.checked = True

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class SaveAfterValidation(Checkpoint):
    """Writes the checkpoint to ``path``, if there is one, and notes whether the run is over.

    Attributes:
        ended_by: The description of the user's callbacks, once one of them has ended the run.
        replaced: The files of an overwritten run, which stay until this one has a checkpoint.
    """

    def __init__(self, path: Path | None, callbacks: list[dict[str, Any]]) -> None:
        self.path, self.callbacks = path, callbacks
        self.step = 0
        self.replaced: list[Path] = []
        self.ended_by: list[dict[str, Any]] | None = None

    def state_dict(self) -> dict[str, Any]:
        return {"ended_by": self.ended_by}

    def take_over(self, stored: dict[str, Any]) -> None:
        self.step = stored["global_step"]
        self.ended_by = stored["callbacks"].get(self.state_key, {}).get("ended_by")

    def is_finished(self, max_steps: int) -> bool:
        return self.step == max_steps or self.ended_by == self.callbacks

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking:
            return
        self.step = trainer.global_step
        stopping = trainer.should_stop and (trainer.min_steps or 0) <= self.step < trainer.max_steps
        self.ended_by = self.callbacks if not out_of_time(trainer) and stopping else None
        while self.replaced and trainer.is_global_zero:
            self.replaced.pop().unlink(missing_ok=True)
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        # max_time is for one command. Restored, the clock would stop the next at its first step.
        for timer in timers(trainer):
            checkpoint["callbacks"].pop(timer.state_key, None)
