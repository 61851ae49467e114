"""Validation, and all that TensorBoard shows of a training run."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from rich.console import Console
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from nafdm_torch.detectors import SoftID
from nafdm_torch.link import Frames
from nafdm_torch.training import figures
from nafdm_torch.training.module import stages_of
from nafdm_torch.training.settings import ValidationSettings
from nafdm_torch.training.stream import frame_losses, validation_batches

TRACED_FRAMES = 2048
MAX_VALUES_AS_SCALARS = 64


class Monitor(Callback):
    """Validates on rank 0 before the first step, every ``interval`` steps and after the last.

    Exact soft ID is logged as a second run under the same tags, so that they share each chart.
    """

    def __init__(self, folder: Path, settings: ValidationSettings, interval: int) -> None:
        self.folder, self.settings, self.interval = folder, settings, interval
        self.writers: dict[str, SummaryWriter] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            # On resuming, this hides what was logged after the checkpoint.
            purge = trainer.global_step + 1 if trainer.global_step else 0
            for run in ("learned", "soft_id"):
                self.writers[run] = SummaryWriter(self.folder / run, purge_step=purge)
            if trainer.global_step == 0:
                self._log_values(module, 0)
                self._validate(module, 0, trainer.max_steps)

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        if trainer.is_global_zero:
            self.writers["learned"].add_scalar("loss/training", outputs["loss"].item(), step)
            self._log_values(module, step)
            if step % self.interval == 0 or step == trainer.max_steps:
                self._validate(module, step, trainer.max_steps)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        while self.writers:
            self.writers.popitem()[1].close()

    on_exception = on_train_end

    @torch.no_grad()
    def _validate(self, module: Any, step: int, max_steps: int) -> None:
        link, detector = module.link, module.detector
        detectors = {"learned": detector, "soft_id": SoftID(link.waveform, link.constellation)}
        pictures = step in (0, max_steps)
        curves: dict[str, dict[float, float]] = {run: {} for run in detectors}
        tables: dict[float, Tensor] = {}
        loss, total = 0.0, self.settings.frames * len(self.settings.snr_db)
        detector.eval()
        for snr in self.settings.snr_db:
            errors = dict.fromkeys(detectors, 0)
            for frames in validation_batches(link, snr, self.settings.frames, module.seed):
                for run, candidate in detectors.items():
                    found = candidate(*frames.observation)
                    errors[run] += int((found.bits != frames.bits).count_nonzero())
                    if run == "learned":
                        loss += frame_losses(found.logits, frames.bits).sum().item() / total
                    if pictures and run == "learned":
                        tables[snr] = tables.get(snr, 0) + figures.reliability(
                            found.logits, frames.bits
                        )
            for run, count in errors.items():
                curves[run][snr] = count / (self.settings.frames * link.frame_bits)
                self.writers[run].add_scalar(f"validation_ber/{snr:g}_dB", curves[run][snr], step)
        self.writers["learned"].add_scalar("loss/validation", loss, step)
        if pictures:
            self._log_pictures(module, step, curves, tables)
        detector.train()
        for writer in self.writers.values():
            writer.flush()
        line = "  ".join(f"{snr:g} dB {ber:.1e}" for snr, ber in curves["learned"].items())
        Console().print(f"step {step:>4}/{max_steps}  validation BER  {line}", soft_wrap=True)

    @torch.no_grad()
    def _log_values(self, module: Any, step: int) -> None:
        writer, waveform = self.writers["learned"], module.link.waveform
        for name, parameter in waveform.named_parameters():
            if parameter.ndim == 0:
                writer.add_scalar(f"waveform/{name}", waveform.value(name), step)
        for name, parameter in module.detector.named_parameters():
            if name.startswith("waveform.") or not parameter.numel():
                continue
            owner, _, leaf = name.rpartition(".")
            values = parameter.flatten().exp() if leaf.startswith("log_") else parameter.flatten()
            tag = "_".join(filter(None, ["learned", owner, leaf.removeprefix("log_")]))
            if len(values) > MAX_VALUES_AS_SCALARS:
                writer.add_histogram(tag, values, step)
                continue
            for index, value in enumerate(values.tolist(), start=1):
                writer.add_scalar(f"{tag}/{index:02}", value, step)

    def _log_pictures(
        self,
        module: Any,
        step: int,
        curves: dict[str, dict[float, float]],
        tables: dict[float, Tensor],
    ) -> None:
        link, points = module.link, self.settings.snr_db
        snr = min(points, key=lambda point: abs(point - sum(module.data.snr_db) / 2))
        count = min(self.settings.frames, TRACED_FRAMES)
        frames: Frames = next(validation_batches(link, snr, count, module.seed))
        detector: nn.Module = module.detector
        stages = stages_of(detector, frames)
        by_layer = {
            float(number): ((stage.logits > 0) != frames.bits.bool()).float().mean().item()
            for number, stage in enumerate(stages, start=1)
        }
        named = {type(detector).__name__: curves["learned"], "Exact soft ID": curves["soft_id"]}
        pictures = {
            "ber_by_snr": figures.ber_figure(named, "SNR (dB)", "Validation"),
            "ber_by_layer": figures.ber_figure(
                {f"{snr:g} dB": by_layer}, "Layer (the last is the output)", "BER by layer"
            ),
            "constellations_by_layer": figures.constellation_figure(
                stages, link.constellation, f"Soft symbols at {snr:g} dB"
            ),
            "reliability": figures.reliability_figure(tables),
        }
        for name, figure in pictures.items():
            self.writers["learned"].add_figure(f"validation/{name}", figure, step, close=False)
