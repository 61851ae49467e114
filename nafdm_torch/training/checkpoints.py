"""The checkpoint file: Lightning's state, under our format version and the run's description."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.io import CheckpointIO

from nafdm_torch.block import differences
from nafdm_torch.errors import InputError
from nafdm_torch.files.tensors import read_tensors, write_tensors

FORMAT = "nafdm-torch checkpoint"
FORMAT_VERSION = 1


def read_checkpoint(path: Path) -> dict[str, Any]:
    return read_tensors(path, FORMAT, FORMAT_VERSION)


def steps_done(path: Path, run: dict[str, Any], max_steps: int) -> int:
    """How far the checkpoint at ``path`` got, if it is of the described run; 0 if there is none."""
    if not path.exists():
        return 0
    checkpoint = read_checkpoint(path)
    found = differences(checkpoint["run"], run)
    if checkpoint["global_step"] > max_steps:
        found.append(f"{checkpoint['global_step']} steps done (now trainer.max_steps={max_steps})")
    if found:
        raise InputError(
            f"{path} is from a run with {', '.join(found)}; "
            "nothing was changed, so choose another output_dir"
        )
    return checkpoint["global_step"]


class AtomicCheckpoints(CheckpointIO):
    def __init__(self, run: dict[str, Any]) -> None:
        self.header = {"format": FORMAT, "format_version": FORMAT_VERSION, "run": run}

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_tensors(Path(path), checkpoint | self.header)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class SaveEvery(Callback):
    def __init__(self, path: Path, interval: int) -> None:
        self.path, self.interval = path, interval

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step % self.interval == 0 or trainer.global_step == trainer.max_steps:
            trainer.save_checkpoint(self.path, weights_only=False)
