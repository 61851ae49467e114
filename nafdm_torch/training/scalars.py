"""The settings and numbers of a training run, for every logger."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Callback, Trainer

from nafdm_torch.analysis.emissions import emissions
from nafdm_torch.training.best import KeepBest
from nafdm_torch.training.validation import point_tags

PAPR_FRAMES = 256


class Scalars(Callback):
    """Lightning's own logging would count batches, where a run counts optimiser steps."""

    def __init__(self, keeper: KeepBest) -> None:
        self.keeper = keeper
        self.losses: list[float] = []

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        self.rate = float(optimizer.param_groups[0]["lr"])

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not trainer.loggers:
            return
        # Lightning has divided each loss by the number of batches in a step.
        self.losses.append(outputs["loss"].item())
        if len(self.losses) == trainer.accumulate_grad_batches:
            if trainer.global_step % trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
                waveform = module.link.waveform.without_precoder()
                learned = [n for n, v in waveform.named_parameters(recurse=False) if v.ndim == 0]
                metrics = {"loss/training": sum(self.losses), "values/learning_rate": self.rate}
                _log(trainer, metrics | {f"waveform/{n}": waveform.value(n) for n in learned})
            self.losses = []

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        best = self.keeper.best or module.latest
        metrics = module.latest.metrics() | point_tags("validation_best", best.ber)
        if trainer.loggers and module.link.transmitter.parameters():
            metrics["waveform/papr_db"] = emissions(module.link, PAPR_FRAMES).papr_db.mean().item()
        _log(trainer, metrics)


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(metrics, trainer.global_step)


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif key == "class":
            yield prefix.rstrip("."), value.rpartition(".")[2]
        elif value not in (None, []):
            yield f"{prefix}{key}", value if isinstance(value, int | float) else str(value)
