"""Whether a training is the stored one, beyond what their descriptions say."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, callbacks
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from nafdm_torch.description import kept_arguments
from nafdm_torch.detectors.common.origin import origin_of
from nafdm_torch.identity.fingerprints import Findings, Fingerprint, take_fingerprint
from nafdm_torch.identity.probes import link_fingerprint, probe_frames
from nafdm_torch.state import holding, in_eval_mode, undisturbed
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.training import losses, optimizers
from nafdm_torch.training.module import DetectorTraining

log = logging.getLogger("nafdm_torch")

State = Mapping[str, Any]

# These decide when a run stops or what it shows, and may change from one call to the next.
ONLOOKERS = (callbacks.Timer, callbacks.EarlyStopping, callbacks.Checkpoint, callbacks.ProgressBar)
PROBED_STEPS = 10_000
# Layers that start at zero would hide all before them from the probe, so weights move by this.
SHAKE = 0.05
LOGIT_SCALES = (0.1, 1.0, 3.0, 10.0, 30.0)


def training_fingerprint(
    module: DetectorTraining, theirs: Sequence[Callback], start: State, steps: int
) -> dict[str, Any]:
    """Of each part, in a run of ``steps`` from the weights ``start``."""
    averaging = [one for one in theirs if isinstance(one, callbacks.WeightAveraging)]
    others = [one for one in theirs if not isinstance(one, (*ONLOOKERS, callbacks.WeightAveraging))]
    # The buffers of a loss, such as its weights for the bits, are settings and no state.
    own = {key: value.clone() for key, value in module.named_buffers() if key.startswith("loss.")}
    with undisturbed(module), holding(module, {k: own.get(k, v) for k, v in start.items()}):
        _shake(module)
        parts = {
            "link": link_fingerprint(module.link, module.data.snr_db),
            "detector": take_fingerprint(module.detector, lambda: _probe_detector(module)),
            "loss": take_fingerprint(module.loss, lambda: _probe_loss(module)),
            **_optimization(module, steps),
            "averaging": take_fingerprint({"callbacks": len(averaging)} | _averaging(averaging)),
            "callbacks": take_fingerprint({type(one).__name__: _callback(one) for one in others}),
        }
    parts["averaging"]["foreign"] = bool(averaging)
    return {"steps": steps, "start": start, "parts": parts}


@torch.no_grad()
def _shake(module: DetectorTraining) -> None:
    generator, waveform = generator_for(Stream.ANALYSIS, 0), set(module.link.parameters())
    for value in module.detector.parameters():
        if value not in waveform and (value.is_floating_point() or value.is_complex()):
            noise = torch.randn(value.shape, generator=generator, dtype=torch.float32)
            value.add_(SHAKE * noise.to(value))


def _probe_detector(module: DetectorTraining) -> dict[str, list[Tensor]]:
    """In train mode: the logits of each frame in all stages, and last the gradient."""
    found = {}
    with undisturbed(module.link), in_eval_mode(module.detector), torch.enable_grad():
        module.detector.train()
        for snr in module.data.snr_db:
            frames = probe_frames(module.link, snr)
            logits = torch.stack([stage.logits for stage in module.stages(frames)], 1)
            loss = losses.cross_entropy(logits[:, -1], frames.bits).sum()
            learning = [value for value in module.parameters() if value.requires_grad]
            slopes = torch.autograd.grad(loss, learning, materialize_grads=True)
            gradient = torch.cat([slope.flatten().to("cpu", torch.complex128) for slope in slopes])
            found[f"logits at {snr:g} dB"] = [*logits, gradient]
    return found


def _probe_loss(module: DetectorTraining) -> dict[str, Tensor]:
    """After a call of the detector, which may leave a term of the loss in an attribute."""
    link, loss, snr_db = module.link, module.loss, module.data.snr_db[0]
    if isinstance(loss, losses.NMSE):
        true = probe_frames(link, snr_db).channel
        return {"value": loss(true.with_taps(true.taps.roll(1, 0)), true)}
    if isinstance(loss, losses.Misfit):
        with in_eval_mode(module.detector):
            return {"value": loss(module.detector, probe_frames(link, snr_db))}
    with in_eval_mode(module.detector), torch.enable_grad():
        module.detector.train()
        frames = probe_frames(link, snr_db)
        module.stages(frames)
        bits = frames.bits[:1].expand(len(LOGIT_SCALES), *frames.bits.shape[1:])
        noise = torch.randn(bits.shape, generator=generator_for(Stream.ANALYSIS, 0))
        logits = (noise.movedim(0, -1) * torch.tensor(LOGIT_SCALES)).movedim(-1, 0)
        logits = logits.to(frames.noise_var).requires_grad_()
        values = losses.by_frame(loss, logits, bits, even_weights=False)
        return {"value": values, "gradient": torch.autograd.grad(values.sum(), logits)[0]}


def _optimization(module: DetectorTraining, steps: int) -> dict[str, Fingerprint]:
    optimizer = module.new_optimizer()
    schedule = optimizers.make_schedule(module.make_schedule, optimizer, steps)
    settings: dict[str, Any] = {
        f"group{number}": group | {"params": sum(value.numel() for value in group["params"])}
        for number, group in enumerate(optimizer.param_groups)
    }
    settings["frozen"] = [name for name, v in module.named_parameters() if not v.requires_grad]
    functions = getattr(schedule, "lr_lambdas", None)
    state = schedule.state_dict() | {"class": type(schedule), "lr_lambdas": functions}

    def rates() -> dict[str, Tensor]:
        fresh = optimizers.make_schedule(module.make_schedule, module.new_optimizer(), steps)
        seen = []
        for _ in range(min(steps, PROBED_STEPS)):
            seen.append([float(group["lr"]) for group in fresh.optimizer.param_groups])
            fresh.step()
        return {"rates": torch.tensor([seen], dtype=torch.float64)}

    described = type(schedule) in (optimizers.Cosine, optimizers.Constant, ReduceLROnPlateau)
    return {
        "optimizer": take_fingerprint(settings | {"class": type(optimizer)}),
        "schedule": take_fingerprint(state, rates, not described) | {"foreign": not described},
    }


def _averaging(averaging: Sequence[Callback]) -> dict[str, Any]:
    progress = ("_average_model", "_latest_update_step", "_latest_update_epoch", "_device")
    return {
        str(number): {"class": type(one)}
        | {name: held for name, held in vars(one).items() if name not in progress}
        for number, one in enumerate(averaging)
    }


def _callback(callback: Callback) -> Any:
    """Its other attributes change as it runs."""
    if type(callback) is callbacks.LambdaCallback:
        return callback
    return {"class": type(callback)} | kept_arguments(callback)


def compare_fingerprints(before: dict[str, Any] | None, now: dict[str, Any]) -> Findings:
    """A callback cannot be probed, and may only watch, so another one is never more than doubt."""
    findings, watched = Findings(), Findings()
    for name, part in now["parts"].items():
        stored = None if before is None else before["parts"][name]
        (watched if name == "callbacks" else findings).compare(name, stored, part)
    findings.doubts += [*watched.doubts, *(f"it began with {line}" for line in watched.changes)]
    return findings


def other_start(module: DetectorTraining, known: Sequence[State], folder: Path, drawn: bool) -> str:
    """What to refuse if the weights are none of the ``known`` ones of the run in ``folder``.

    ``drawn`` says that the detector may have drawn them at random, as torch's layers do.
    """
    state, detector = module.state_dict(), module.detector
    if origin_of(detector).folder == folder.resolve() or any(_same(state, one) for one in known):
        return ""
    files = [file for layer in detector.modules() if (file := origin_of(layer).file)]
    if files:
        own = files[0].resolve().parent == folder.resolve()
        return "" if own else f"other first weights (now those of {files[0]})"
    if drawn:
        log.warning(
            "The detector has other weights than the stored run began with, which we take for "
            "another random draw. If you chose them, set overwrite=true."
        )
    return "" if drawn else "other first weights"


def _same(ours: State, theirs: State) -> bool:
    return ours.keys() == theirs.keys() and all(
        torch.allclose(value.cpu(), theirs[name].to("cpu", value.dtype), 1e-4, 1e-6)
        for name, value in ours.items()
        if isinstance(value, Tensor)
    )
