"""Putting the usual stages round a detector, as the keys of a config's section do."""

import os
from typing import Any

from torch import nn

from nafdm_torch import checks
from nafdm_torch.description import locate
from nafdm_torch.detectors.common.weights import StoredDetector, as_fallback
from nafdm_torch.errors import InputError, no_effect
from nafdm_torch.link import Link
from nafdm_torch.receivers.canceller import Canceller
from nafdm_torch.receivers.compensator import Compensator
from nafdm_torch.receivers.estimator import trained_estimator
from nafdm_torch.receivers.receiver import Receiver
from nafdm_torch.receivers.stage import Stage, nested
from nafdm_torch.receivers.turbo import TurboReceiver
from nafdm_torch.stock import is_ours

ESTIMATION_KEYS = ("estimator", "estimates", "power_profile")
KEYS = ("compensation", "turns", "memory", "estimation", *ESTIMATION_KEYS, "passes", "prior_scale")
COMPENSATIONS = ("none", "noise", "classical", "learned")

Weights = str | os.PathLike[str] | None


def staged(
    link: Link, detector: nn.Module, weights: Weights = None, name: str = "detector", **keys: Any
) -> nn.Module:
    """The detector inside the stages that the keys ask for.

    Args:
        link: The one that they are for.
        detector: With its own weights.
        weights: A file, which brings the stages that it was trained in where no key says otherwise;
            or ``"pretrained"`` for the shipped values. None leaves them hand-set.
        name: For messages.
        keys: ``compensation``, ``estimation`` and ``passes``, with the options of those stages.

    >>> from nafdm_torch import AFDM, MMSE, QAM, EmbeddedPilot
    >>> link = Link(AFDM(64), QAM(4), pilot=EmbeddedPilot())
    >>> staged(link, MMSE(link.waveform, link.constellation), estimation="pilot").role
    'estimation'
    """
    checks.check_keys(keys, KEYS, name)
    stored = stored_stages(weights)
    if own := [cls.__name__ for cls, _ in stored if not is_ours(cls)]:
        if keys:
            raise InputError(
                f"{weights} holds a {own[0]}, and is used as it is; drop {name}.{min(keys)}"
            )
        for cls, part in reversed(stored):
            detector = cls.as_stored(part, link, detector)
        return detector.to(link.waveform.device)
    trained = dict(stored)

    def given(*names: str) -> dict[str, Any]:
        return {key: keys[key] for key in names if key in keys}

    def stage(cls: type[Stage], options: dict[str, Any], from_file: bool = True) -> Stage:
        if from_file and cls in trained:
            return cls.as_stored(trained[cls], link, detector, **options)
        return (cls.pretrained if weights == "pretrained" else cls)(link, detector, **options)

    if (compensation := compensation_of(weights, keys)) == "learned":
        detector = stage(Compensator, given("turns", "memory"))
        detector = detector if Compensator in trained else as_fallback(detector)
    elif compensation != "none":
        detector = stage(Canceller, {"turns": 1} if compensation == "noise" else given("turns"))
    before = trained[Receiver].detector["estimation"] if Receiver in trained else "perfect"
    estimation = keys.get("estimation", before)
    if checks.one_of("estimation", estimation, ("perfect", "pilot", "joint")) != "perfect":
        options = {"estimation": estimation} | given(*ESTIMATION_KEYS)
        if Receiver in trained and estimation != before:
            # The receiver's own values fit one estimation, but its estimator serves both.
            estimator = trained_estimator(trained[Receiver], options.get("estimator"))
            options["estimator"] = "sparse" if estimator is None else estimator
        detector = stage(Receiver, options, estimation == before)
    has_passes = TurboReceiver in trained and link.code
    usual = trained[TurboReceiver].detector["passes"] if has_passes else 1
    if (passes := checks.whole_number("passes", keys.get("passes", usual), 1)) > 1:
        if TurboReceiver in trained and "prior_scale" in keys:
            no_effect(f"{name}.prior_scale", "beside weights that were trained with passes")
        detector = stage(TurboReceiver, given("prior_scale") | {"passes": passes})
    return detector.to(link.waveform.device)


def stored_stages(weights: Weights) -> list[tuple[Any, StoredDetector]]:
    """The class and the content of each stage in a file, from the outside in."""
    parts = [] if weights in (None, "pretrained") else [*nested(StoredDetector.read(weights))][:-1]
    return [(locate(part.detector["class"]), part) for part in parts]


def compensation_of(weights: Weights, keys: dict[str, Any]) -> str:
    """What the keys ask for, or else what the weights were trained in."""
    kinds = {Compensator: "learned", Canceller: "classical"}
    trained = next((kinds[cls] for cls, _ in stored_stages(weights) if cls in kinds), "none")
    return checks.one_of("compensation", keys.get("compensation", trained), COMPENSATIONS)
