"""The Lightning module: one loss for any detector."""

import inspect
import math
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.detectors import Layer
from nafdm_torch.errors import InputError
from nafdm_torch.link import Frames, Link
from nafdm_torch.training.settings import DataSettings, OptimizerSettings
from nafdm_torch.training.stream import frame_losses, training_batch


def stages_of(detector: nn.Module, frames: Frames) -> tuple[Layer, ...]:
    """Every stage of a detector; just the answer for a module that does not derive from ours."""
    if "trace" in inspect.signature(detector.forward).parameters:
        found = detector(*frames.observation, trace=True)
    else:
        found = detector(*frames.observation)
    return getattr(found, "layers", ()) or (Layer(found.logits, found.symbols),)


class DetectorTraining(LightningModule):
    """Minimises bitwise cross-entropy at the detector's output and its supervised stages.

    Nothing here keeps state of its own: batch and learning rate follow from the step, so a resumed
    run repeats an unbroken one exactly.
    """

    def __init__(
        self,
        link: Link,
        detector: nn.Module,
        data: DataSettings,
        optimizer: OptimizerSettings,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.link, self.detector = link, detector
        self.data, self.optimizer_settings, self.seed = data, optimizer, seed
        size = link.waveform.num_subcarriers
        dense = getattr(detector, "dense_matrices", 1) * size
        checks.fits_in_memory(
            f"a training step at num_subcarriers={size}",
            16 * size * data.batch_size * (dense + data.pool * len(link.channel.delays(size))),
            "lower data.batch_size or data.pool",
        )
        if not any(
            parameter.requires_grad and parameter.numel() for parameter in self.parameters()
        ):
            raise InputError(
                f"{type(detector).__name__} has nothing to learn; choose an unfolded detector, "
                "or leave some of its values unfrozen"
            )

    def train_dataloader(self) -> Iterator[int]:
        """Frames are drawn inside the step, where a learnable waveform can shape them."""
        return repeat(0)

    def training_step(self, *_: Any) -> Tensor:
        place = self.seed, self.global_step, self.global_rank, self.trainer.world_size
        frames, weights = training_batch(self.link, self.detector, self.data, *place)
        *earlier, last = stages_of(self.detector, frames)
        supervised = [last, *(stage for stage in earlier if stage.supervised)]
        losses = torch.stack([frame_losses(stage.logits, frames.bits) for stage in supervised])
        loss = losses.mean(0) @ weights
        if not torch.isfinite(loss):
            raise InputError(f"the loss is {loss} at step {self.global_step}; lower optimizer.lr")
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        waveform = list(self.link.waveform.parameters())
        rest = [p for p in self.parameters() if all(p is not other for other in waveform)]
        return torch.optim.Adam([{"params": rest}, {"params": waveform}], betas=(0.9, 0.99))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        decay = (1 + math.cos(math.pi * self.global_step / self.trainer.max_steps)) / 2
        peaks = self.optimizer_settings.lr, self.optimizer_settings.waveform_lr
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["lr"] = peak * decay

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        for module in self.modules():
            if callable(constrain := getattr(module, "constrain", None)):
                with torch.no_grad():
                    constrain()
