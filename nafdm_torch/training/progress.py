"""What a training run shows while it runs: a bar, and a line for each validation."""

import logging
import time
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from nafdm_torch.progress import LONG_SECONDS, duration, progress_bar

log = logging.getLogger("nafdm_torch")


class StepProgress(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.shown = True
        self.bar: tqdm | None = None

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def print(self, *parts: Any, **_: Any) -> None:
        if self.shown:
            with tqdm.external_write_mode():
                print(*parts, flush=True)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = progress_bar(trainer.max_steps, self.shown, trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.set_description_str(f"Step {trainer.global_step}", refresh=False)
            self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        step = f"{trainer.global_step:>4}/{trainer.max_steps}"
        loss = f"  loss {module.latest.loss:.4f}" * (module.validation_set.ranked_by == "loss")
        self.print(f"step {step}  validation BER  {module.latest.text()}{loss}")

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end


class Forecast(Callback):
    """Says so if the run will take hours, by the quickest of its first batches."""

    BATCHES = 3

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.started = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if len(self.seconds) == self.BATCHES or not trainer.is_global_zero:
            return
        self.seconds.append(time.perf_counter() - self.started)
        batches = (trainer.max_steps - trainer.global_step) * trainer.accumulate_grad_batches
        left = batches * min(self.seconds)
        if len(self.seconds) == self.BATCHES and left > LONG_SECONDS:
            log.warning(
                "This run may take hours: about %s. To go faster, lower data.batch_size, data.pool "
                "or trainer.max_steps, or train on shorter frames.",
                duration(left),
            )
