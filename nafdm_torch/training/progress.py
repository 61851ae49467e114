"""What a training run shows while it runs: a bar, and a line for each validation."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from nafdm_torch.progress import progress_bar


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
        self.print(f"step {step}  validation BER  {module.latest.text()}")

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end
