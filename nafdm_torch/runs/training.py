"""A whole training run, from Python or behind ``nafdm-train``."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from lightning.pytorch import Callback
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.compat import runs as compat
from nafdm_torch.detectors.common.origin import origin_of
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.errors import InputError, SettingWarning, no_effect, section
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers.compensator import learning_compensator
from nafdm_torch.receivers.stage import innermost, stage_for
from nafdm_torch.recordings import Convention, Reading, read_frames
from nafdm_torch.stock import is_ours
from nafdm_torch.training import decisions
from nafdm_torch.training.checkpoints import stored_in
from nafdm_torch.training.devices import on_device
from nafdm_torch.training.fit import Fitting, TrainingOutcome
from nafdm_torch.training.losses import LOSSES, AnyLoss, Misfit
from nafdm_torch.training.module import DetectorTraining
from nafdm_torch.training.optimizers import OPTIMIZERS, SCHEDULES, MakeOptimizer, MakeSchedule
from nafdm_torch.training.settings import DataSettings, OptimizerSettings, ValidationSettings
from nafdm_torch.training.stored import StoredFrames

Range = Sequence[float] | None
Data = Frames | Tensor | np.ndarray | Mapping[str, Any] | str | os.PathLike[str] | None

# A validation point has the recipe's frames, or fewer if they would hold more samples than this.
VALIDATION_SAMPLES = 2**20
# On the paper's link, a few codewords in a hundred fail this far above Shannon's limit.
CODED_MARGIN_DB = 6.0
# About what fading costs one antenna on the paper's link at BER 1e-4. R antennas pay 1 / R of it.
FADING_LOSS_DB = 6.0


def train(
    link: Link,
    detector: nn.Module,
    snr_db: Sequence[float] | float | None = None,
    steps: int | None = None,
    seed: int = 0,
    output_dir: str | os.PathLike[str] | None = None,
    *,
    batch_size: int | None = None,
    pool: int | None = None,
    snr_tilt: float | None = None,
    alpha: Range = None,
    speed_kmh: Range = None,
    max_doppler: Range = None,
    kappa: Range = None,
    data: Data = None,
    labels: str = "bits",
    frame_axis: str | None = None,
    convention: Convention | None = None,
    lr: float | None = None,
    waveform_lr: float = 1e-4,
    transmitter_lr: float | None = None,
    optimizer: str | MakeOptimizer = "adam",
    schedule: str | MakeSchedule = "cosine",
    loss: str | AnyLoss | None = None,
    loss_from_layer: int | None = None,
    papr_penalty: float = 0.0,
    callbacks: Sequence[Callback] = (),
    validation_snr_db: Sequence[float] | float | None = None,
    validation_frames: int | None = None,
    validation_data: Data = None,
    keep: str = "best",
    trainer: Mapping[str, Any] | None = None,
    recipe: Recipe | None = None,
    allow_mismatch: bool = False,
    overwrite: bool = False,
) -> TrainingOutcome:
    """Train ``detector`` in place, and leave in it the weights that did best on validation.

    A learnable transmitter is trained with it. Settings left at None come from the recipe.

    Args:
        link: What is sent, and through what. Only a TurboReceiver learns from its code.
        detector: Any module that maps ``(received, channel, noise_var)`` to logits, or a receiver.
        snr_db: ``(low, high)``; each frame's SNR is uniform between them.
        steps: Optimiser steps.
        seed: Of the frames, and of what the network draws, such as dropout.
        output_dir: Gets the weights, a checkpoint and TensorBoard's logs. The same call resumes.
        batch_size: Frames that the gradient is taken on, rounded up to whole codewords.
        pool: Frames drawn for each of those, from which the hard ones are sampled.
        snr_tilt: Weighs a frame's loss by its linear SNR to this power.
        alpha: A range from which each batch draws its own value.
        speed_kmh: Likewise, for channels in physical units.
        max_doppler: Likewise, for the paper's channel.
        kappa: Likewise, for the error in the receiver's channel.
        data: Frames with their bits, or a .mat or .npz file of them, to train on. With
            ``labels="decisions"`` it needs no bits, and may also be the received frames alone: an
            array ``[F, N]`` or ``[F, R, N]`` without their prefix, or a mapping with that as
            ``received``, and any ``noise_var`` or channel as in a file. In ``Frames``, what is not
            known may be None. A receiver that estimates the channel needs only ``received``.
        labels: ``"bits"``, or ``"decisions"`` for a compensator to learn the hardware from the
            receiver's own answers. True bits are then never read. The first weights stay unless
            others explain the held-out frames clearly better, and a ``ResultWarning`` says so, as
            it does where the decisions are too doubtful to tell.
        frame_axis: ``"rows"`` or ``"columns"``, where a file's shapes leave it open.
        convention: That of the transmitter which wrote the file.
        lr: The learning rate. An optimiser of your own keeps its own unless this is set.
        waveform_lr: That of a learnable alpha, c1 or c2, or of a waveform of your own.
        transmitter_lr: That of a learned precoder, or of learned points.
        optimizer: ``"adam"``, ``"adamw"``, ``"sgd"``, or a callable that takes the parameters.
        schedule: ``"cosine"``, ``"constant"``, ``"plateau"``, or a callable that takes the
            optimiser and returns a torch scheduler, which is stepped after every step.
        loss: ``"bce"``, ``"mse"``, ``"rate"`` for the bit-metric rate, or a callable that takes
            logits and bits. ``"nmse"`` trains a receiver on its estimate of the channel, and
            ``"misfit"`` a compensator on the frames that it hands on. The recipe has that for a
            compensator, and else ``"bce"``.
        loss_from_layer: Every layer from this one on gets the loss, which steadies a deep stack.
        papr_penalty: Adds this times the mean PAPR of the frames, in dB, to the loss.
        callbacks: Lightning callbacks.
        validation_snr_db: The points of the validation set. With an ``snr_db`` of your own, they
            span that by default.
        validation_frames: Frames at each of them.
        validation_data: Stored frames to validate on. By default a fifth of ``data`` is held out.
        keep: ``"best"`` or ``"last"``.
        trainer: Arguments of Lightning's ``Trainer``, such as ``{"max_time": "00:01:00:00"}``.
        recipe: In place of that of the detector's class.
        allow_mismatch: Only warn of a detector that was built for another waveform or alphabet.
        overwrite: Start anew, and replace any run in ``output_dir``.
    """
    if not stage_for("passes", detector):
        link = link.with_code(None)
    elif data is not None:
        raise InputError("passes are trained on simulated codewords; leave data.file out")
    folder = None if output_dir is None else checks.path("output_dir", output_dir)
    begun = stored_in(folder, checks.flag("overwrite", overwrite))
    compensator = learning_compensator(detector)
    inner = innermost(detector)
    usual = compensator.recipe if compensator else compat.recipe_for(type(inner), begun)
    usual = usual.for_transmitter(learned := link.transmitter.learning())
    recipe = recipe or usual
    if transmitter_lr is not None and not learned:
        no_effect("optimizer.transmitter_lr", "without a learned precoder or learned points")
    offset = link.constellation.snr_offset_db - _antenna_gain_db(link)
    pulse = getattr(link.channel, "pulse", None)
    distorted = bool(compensator or link.hardware.blocks)
    reading = Reading(frame_axis, convention or Convention(), pulse, distorted=distorted)
    if decides := checks.one_of("labels", labels, ("bits", "decisions")) == "decisions":
        decisions.check_setting(detector, data is not None, _given(loss, recipe.loss))
    stored = _stored(link, data, validation_data, reading, detector if decides else None)
    if stored and decides:
        recipe = replace(recipe, batch_size=min(recipe.batch_size, len(stored.training)))
    if stored:
        idle = "on stored frames; leave it out"
        _refuse("data.snr_db", snr_db, idle)
        _refuse("validation.snr_db", validation_snr_db, idle)
        _refuse("validation.frames", validation_frames, idle)
    ranges = {"alpha": alpha, "speed_kmh": speed_kmh, "max_doppler": max_doppler, "kappa": kappa}
    trained_at = checks.snr_points("snr_db", recipe.snr_db)
    validated_at = ValidationSettings.snr_db
    if link.code is not None:
        trained_at, validated_at = _waterfall(link.code_rate)

    def codewords(name: str, frames: Any) -> Any:
        if link.code is None:
            return frames
        return -(-checks.whole_number(name, frames, 1) // link.frames_per_codeword)

    with section("data"):
        settings = DataSettings(
            _given(snr_db, [snr + offset for snr in trained_at]),
            codewords("batch_size", _given(batch_size, recipe.batch_size)),
            _given(pool, recipe.pool),
            _given(snr_tilt, 0 if stored else recipe.snr_tilt),
            {name: ends for name, ends in ranges.items() if ends is not None},
        )
    validated_at = [snr + offset for snr in validated_at]
    own_range = snr_db is not None or (not link.code and trained_at != [*usual.snr_db])
    own_range |= "points" in learned and not link.code
    if own_range and not compat.training_is_former(begun):
        low, high = settings.snr_db
        validated_at = np.linspace(low, high, len(ValidationSettings.snr_db)).round(1).tolist()
    with section("validation"):
        symbols = link.antennas.transmit * link.waveform.num_subcarriers
        fitting = max(1, VALIDATION_SAMPLES // symbols)
        validation = ValidationSettings(
            _given(validation_snr_db, validated_at),
            codewords("frames", _given(validation_frames, min(recipe.validation_frames, fitting))),
            keep,
        )
    with section("optimizer"):
        rate = _given(lr, recipe.lr if isinstance(optimizer, str) else None)
        rates = OptimizerSettings(rate, waveform_lr, _given(transmitter_lr, recipe.transmitter_lr))
    module = DetectorTraining(
        link,
        detector,
        settings,
        rates,
        checks.seed(seed),
        make_optimizer=_chosen("optimizer", optimizer, OPTIMIZERS),
        make_schedule=_chosen("schedule", schedule, SCHEDULES),
        loss=_chosen("loss", _given(loss, recipe.loss), LOSSES),
        loss_from_layer=_given(loss_from_layer, recipe.loss_from_layer),
        stored=stored,
        allow_mismatch=allow_mismatch,
        papr_penalty=papr_penalty,
    )
    if module.channel_loss is not None and loss_from_layer is not None:
        no_effect("loss.from_layer", "with loss=nmse, which every estimate gets")
    if isinstance(module.loss, Misfit):
        if loss_from_layer is not None:
            no_effect("loss.from_layer", "with loss=misfit, which every turn gets")
        _warn_if_never_trained(inner)
    options = _trainer_options(link, recipe, steps, callbacks, dict(trainer or {}))
    with decisions.watching_the_phase(detector) if decides else nullcontext():
        return Fitting(module, folder, validation, options).run(overwrite)


def _warn_if_never_trained(network: nn.Module) -> None:
    learns, origin = any(value.requires_grad for value in network.parameters()), origin_of(network)
    if learns and not (is_ours(network) or origin.file or origin.trained):
        message = (
            f"loss=misfit trains the compensator alone, and leaves {type(network).__name__} as it "
            "is; train that first, or set loss=bce to train both"
        )
        warnings.warn(message, SettingWarning, stacklevel=3)


def _antenna_gain_db(link: Link) -> int:
    """Roughly how much less SNR the link needs than with one antenna. A code has its diversity."""
    receive, transmit = link.antennas.receive, link.antennas.transmit
    diversity = FADING_LOSS_DB * (1 - 1 / receive) if link.code is None else 0
    return round(10 * math.log10(receive / transmit) + diversity)


def _waterfall(rate: float) -> tuple[list[float], list[float]]:
    """The range to train a coded link in at 4QAM, and the points to validate it at."""
    middle = round(10 * math.log10(4**rate - 1) + CODED_MARGIN_DB)
    return [middle - 1, middle + 1], [middle - 1, middle, middle + 1]


def _given(value: Any, default: Any) -> Any:
    return default if value is None else value


def _refuse(name: str, value: Any, reason: str) -> None:
    if value is not None:
        raise InputError(f"{name} has no effect {reason}")


def _chosen(name: str, choice: Any, known: Mapping[str, Any]) -> Any:
    if isinstance(choice, str):
        return known[checks.one_of(name, choice, known)]
    if not callable(choice):
        raise InputError(
            f"{name} must be one of {', '.join(known)} or a callable, but is a "
            f"{type(choice).__name__}; pass its class, or functools.partial of it"
        )
    return choice


def _stored(
    link: Link, data: Data, validation: Data, reading: Reading, deciding: nn.Module | None
) -> StoredFrames | None:
    """``deciding`` is the receiver, if its own answers stand in for the bits."""

    def read(name: str, source: Data) -> Frames:
        if deciding is not None:
            return decisions.unlabelled(source, link, deciding, reading)
        if not isinstance(source, Frames):
            return read_frames(checks.path(name, source), link, reading)
        if source.bits is None:
            raise InputError(f"the frames in {name} have no bits; set labels=decisions")
        return source

    if data is None:
        own = None if reading.convention == Convention() else reading.convention
        idle = "without stored frames in data.file"
        _refuse("validation.file", validation, idle)
        _refuse("data.frame_axis", reading.frame_axis, idle)
        _refuse("convention", own, idle)
        return None
    held_out = None if validation is None else read("validation.file", validation)
    stored = StoredFrames.split(link, read("data.file", data), held_out)
    return stored if deciding is None else replace(stored, labels="decisions")


def _trainer_options(
    link: Link, recipe: Recipe, steps: int | None, callbacks: Any, given: dict[str, Any]
) -> dict[str, Any]:
    for name, key, value in (("steps", "max_steps", steps), ("callbacks", "callbacks", callbacks)):
        if value or value == 0:
            if key in given:
                raise InputError(f"{name} and trainer.{key} are both set; keep one")
            given[key] = value
    defaults = {"max_steps": recipe.max_steps, "gradient_clip_val": recipe.gradient_clip_val}
    return on_device(link.waveform.device, defaults | given)
