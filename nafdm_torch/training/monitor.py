"""All that TensorBoard shows of a training run.

TensorBoard sorts its groups by name and opens the first two. Every tag is named so that these are
``loss`` and ``validation_ber``.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.tensorboard.summary import hparams

from nafdm_torch.analysis.emissions import emissions
from nafdm_torch.detectors import MMSE, Detector, SoftID
from nafdm_torch.link import Link
from nafdm_torch.receivers import receive
from nafdm_torch.receivers.compensator import Compensator, learning_compensator
from nafdm_torch.receivers.labels import channel_to_estimate
from nafdm_torch.state import holding
from nafdm_torch.training import figures
from nafdm_torch.training.best import KeepBest
from nafdm_torch.training.losses import estimates_in
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.validation import point_tags

#: What the learned detector is shown beside: by the name of its run, its label and its class.
REFERENCES: dict[str, tuple[str, type[Detector]]] = {
    "soft_id": ("Exact soft ID", SoftID),
    "mmse": ("MMSE", MMSE),
}
RUNS = ("learned", *REFERENCES)
TRACED_FRAMES = 2048
# Exact soft ID redetects every symbol, which on longer frames would cost more than the training.
REFERENCE_UP_TO = 256
MAX_LAYERS_DRAWN = 128
# Of the amplifier, over its rms. One Gaussian sample in 8,000 is larger.
LARGEST_INPUT = 3.0


class Monitor(Callback):
    """A reference is logged as a second run under the same tags, so that they share each chart.

    That is exact soft ID, or MMSE where there are several streams. It is told the channel.

    Attributes:
        settings: For the HParams tab.
        values: Each learned vector, by name and by the step of its validation.
        start: The points and the PAPRs that a transmitter had before it learned.
    """

    def __init__(self, folder: Path, keeper: KeepBest, link: Link) -> None:
        self.folder, self.keeper = folder, keeper
        self.reference_run = "soft_id" if link.antennas.transmit == 1 else "mmse"
        self.settings: Mapping[str, Any] = {}
        self.values: dict[str, dict[int, list[float]]] = {}
        self.reference: dict[str, float] = {}
        self.tables: dict[str, Tensor] = {}
        self.start: dict[str, Tensor] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"values": self.values, "start": self.start}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.values = state_dict["values"]
        self.start = state_dict.get("start", {})

    def open(self, trainer: Trainer, step: int, settings: Mapping[str, Any]) -> None:
        """On resuming from ``step``, it hides what was logged after the checkpoint."""
        options: dict[str, Any] = {"version": "", "purge_step": step + 1 if step else 0}
        self.ours, self.theirs = (
            TensorBoardLogger(self.folder, run, default_hp_metric=False, **options)
            for run in ("learned", self.reference_run)
        )
        trainer.loggers, self.settings = [self.ours, *trainer.loggers], settings

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            # Without the summary that lists the columns, TensorBoard takes them from all runs.
            _, session, _ = hparams(dict(self.settings), {})
            self.ours.experiment.file_writer.add_summary(session)

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        self.tables = {}

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if outputs is not None and (trainer.sanity_checking or trainer.should_stop):
            name = module.validation_set.names[outputs["point"]]
            table = figures.reliability(outputs["logits"], outputs["bits"])
            self.tables[name] = self.tables.get(name, 0) + table

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        step = trainer.global_step
        with holding(module, self.keeper.scored):
            if not self.reference or module.link.transmitter.parameters():
                self.reference = _reference_ber(module, REFERENCES[self.reference_run][1])
            self.theirs.log_metrics(point_tags("validation_ber", self.reference), step)
            for name, values, per_layer in _learned_values(module.detector, module.link):
                if per_layer:
                    self.values.setdefault(name, {})[step] = values.tolist()
                elif values.isfinite().all():
                    self.ours.experiment.add_histogram(f"weights/{name}", values, step)
            ends = trainer.sanity_checking or trainer.should_stop
            if ends:
                self._log_pictures(module, step)
            if module.link.transmitter.parameters():
                self._log_transmitter(module.link, step, ends)
        for logger in (self.ours, self.theirs):
            logger.experiment.flush()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        for name, history in self.values.items():
            figure = figures.values_figure(name, history)
            self.ours.experiment.add_figure(f"values/{name}", figure, trainer.global_step, False)
        self.theirs.finalize("success")

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.theirs.finalize("failed")

    @torch.no_grad()
    def _log_transmitter(self, link: Link, step: int, with_peaks: bool) -> None:
        qam, add = link.constellation, self.ours.experiment.add_figure
        if any(True for _ in qam.parameters()):
            start = self.start.setdefault("points", qam.points.cpu())
            add("views/points", figures.points_figure(qam, start, f"Step {step}"), step, False)
        if with_peaks:
            now = emissions(link).papr_db.float()
            peaks = {"At the start": self.start.setdefault("papr_db", now), f"Step {step}": now}
            add("views/papr", figures.papr_figure(peaks), step, False)

    def _log_pictures(self, module: DetectorTraining, step: int) -> None:
        points, middle = module.validation_set, sum(module.data.snr_db) / 2
        snr_db = points.settings.snr_db
        piece = min(points.pieces, key=lambda piece: abs(snr_db[piece.point] - middle))
        with points.showing(piece, module.detector) as frames:
            frames = frames[:TRACED_FRAMES]
            found = receive(module.detector, module.link, frames, trace=True)
        by_layer = {
            float(number): ((stage.logits > 0) != frames.bits.bool()).float().mean().item()
            for number, stage in enumerate(found.layers, start=1)
        }
        name, qam = points.names[piece.point], module.link.constellation
        pictures = {
            "ber_by_layer": figures.ber_figure(
                {name: by_layer}, "Layer (the last is the output)", "BER by layer"
            ),
            "constellations_by_layer": figures.constellation_figure(
                found.layers, qam, f"Soft symbols, {name}"
            ),
            "reliability": figures.reliability_figure(self.tables),
        }
        if found.channel is not None:
            estimates, layout = estimates_in(found), module.link.layout
            doppler = layout.spread.max_doppler if layout else module.link.channel.max_doppler()
            true = channel_to_estimate(module.detector, module.link, frames.channel)
            pictures["nmse_by_layer"] = figures.nmse_figure(true, estimates, name)
            pictures["delay_doppler"] = figures.delay_doppler_figure(true, estimates, doppler, name)
        if points.decides:
            # Its own answers say nothing of its errors.
            pictures = {"constellations_by_layer": pictures["constellations_by_layer"]}
        compensator = learning_compensator(module.detector)
        if compensator is not None and compensator.amplifier is not None:
            pictures["amplifier"] = _amplifier_picture(compensator, module.link)
        if points.stored is None:
            label = REFERENCES[self.reference_run][0]
            label += "" if found.channel is None else ", true channel"
            named = {type(module.detector).__name__: module.latest.ber, label: self.reference}
            curves = {n: dict(zip(snr_db, b.values(), strict=True)) for n, b in named.items() if b}
            pictures["ber_by_snr"] = figures.ber_figure(curves, "SNR (dB)", "Validation")
        for tag, figure in pictures.items():
            self.ours.experiment.add_figure(f"views/{tag}", figure, step, close=False)


@torch.no_grad()
def _amplifier_picture(learned: Compensator, link: Link) -> Figure:
    """Beside the link's, at the scale that it is sent with."""
    magnitudes = torch.linspace(0.01, LARGEST_INPUT, 200, device=link.waveform.device)
    # Each magnitude is a steady signal of its own, so that a memory mixes none of them.
    steady, middle = magnitudes[:, None].expand(-1, 64) + 0j, 32
    outputs = {"Learned": learned.amplified(steady)[:, middle]}
    if (true := link.amplifier) is not None:
        scale = true.scale(link.hardware.driving(link.typical_frames()))
        outputs["The link's"] = scale * true.amplify(steady)[:, middle]
    return figures.amplifier_figure(magnitudes, outputs)


def _reference_ber(module: DetectorTraining, cls: type[Detector]) -> dict[str, float]:
    link, points = module.link, module.validation_set
    if link.waveform.num_subcarriers > REFERENCE_UP_TO or link.code is not None:
        return {}
    if points.decides:  # Without true bits, no detector's errors can be counted.
        return {}
    if "points" in link.transmitter.learning():  # They are not learned for an uncoded BER.
        return {}
    detector, sums = cls(link.waveform, link.constellation), torch.zeros(len(points.names), 2)
    for piece in points.pieces:
        with points.showing(piece, detector) as frames:
            errors = (receive(detector, link, frames).bits != frames.bits).count_nonzero()
        sums[piece.point] += torch.tensor([errors.item(), frames.bits.numel()])
    return dict(zip(points.names, (sums[:, 0] / sums[:, 1]).tolist(), strict=True))


def _learned_values(detector: nn.Module, link: Link) -> Iterator[tuple[str, Tensor, bool]]:
    """Name, values, and whether they are one for each layer, as opposed to a layer's weights."""
    sent = {*link.waveform.parameters(), *link.transmitter.learning().values()}
    for path, owner in detector.named_modules():
        torch_layer = type(owner).__module__.startswith("torch.")
        for leaf, parameter in owner.named_parameters(recurse=False):
            if parameter.requires_grad and parameter.numel() and parameter not in sent:
                values = parameter.detach().cpu().flatten()
                values = values.abs() if values.is_complex() else values.float()
                short = parameter.ndim <= 1 and len(values) <= MAX_LAYERS_DRAWN
                name = ".".join(filter(None, [path, leaf.removeprefix("log_")]))
                shown = values.exp() if leaf.startswith("log_") else values
                yield name, shown, short and not torch_layer
