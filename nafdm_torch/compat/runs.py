"""A stored run goes on with the weights and the meanings that it began with."""

import copy
import logging
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from torch import nn

from nafdm_torch import description
from nafdm_torch.detectors.common.origin import origin_of
from nafdm_torch.detectors.common.pretrained import closest_shipped
from nafdm_torch.detectors.common.recipes import Recipe
from nafdm_torch.detectors.common.weights import identify
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.receivers.stage import stages_of
from nafdm_torch.state import twin
from nafdm_torch.stock import is_ours
from nafdm_torch.streams import lending_global_generators

log = logging.getLogger("nafdm_torch")

#: Those that built some detector with other defaults than today's.
VERSIONS = ("0.3", "0.2")
# Format 1 of checkpoints did not record these, so a run that began in it may go on with any.
UNRECORDED_IN_FORMAT_1 = ("accumulate_grad_batches", "gradient_clip_algorithm", "precision")


def checkpoint_from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """It had one optimiser, schedule and loss, and a group for the waveform, even an empty one."""
    run = content["run"]
    run["optimizer"] |= {"class": "Adam", "betas": [0.9, 0.99]}
    run |= {"schedule": {"class": "Cosine", "warmup": 0}, "loss": {"class": "cross_entropy"}}
    groups = content["optimizer_states"][0]["param_groups"]
    groups[1:] = [group for group in groups[1:] if group["params"]]
    schedule = {"last_epoch": content["global_step"]}
    return content | {"lr_schedulers": [schedule], "first_format": 1}


def whole_summary(summary: dict[str, Any], link: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 stored the nominal spectral efficiency alone, and had Sionna's decoder."""
    true_se = summary["nominal_se"] * link["waveform"].get("alpha", 1)
    return {"true_se": true_se} | ({"decoder": "sionna"} if summary["coded"] else {}) | summary


def differences(before: Any, now: Any, key: str = "") -> list[str]:
    """Where a stored description differs from today's, beyond how it is written."""
    return description.differences(_rewritten(description.plain(before), now), now, key)


def training_differences(stored: dict[str, Any], run: dict[str, Any]) -> list[str]:
    before = stored["run"]
    if stored["first_format"] == 1:
        unknown = {key: run["trainer"][key] for key in UNRECORDED_IN_FORMAT_1}
        before = before | {"trainer": unknown | before["trainer"]}
        if "layers" in run["detector"]:
            before["detector"] = run["detector"] | before["detector"]
    return differences(before, run)


def _rewritten(before: Any, now: Any, key: str = "") -> Any:
    """Up to 0.3, an alphabet's class was left out, and torch's was named for a parametrized one."""
    if not (isinstance(before, Mapping) and isinstance(now, Mapping)):
        return before
    found = {name: _rewritten(value, now.get(name), name) for name, value in before.items()}
    name = str(now.get("class")).rpartition(".")[2]
    if found.get("class") == f"torch.nn.utils.parametrize.Parametrized{name}":
        found["class"] = now["class"]
    if key == "modulation" and "class" not in found:
        return {**now, "labels": None} | found
    return found


def is_former(fingerprint: Mapping[str, Any] | None) -> bool:
    """Whether the part that has this fingerprint began in version 0.3 or before."""
    return "edition" not in (fingerprint or {})


def training_is_former(stored: dict[str, Any] | None) -> bool:
    """Such a run validates at its recipe's SNRs, whatever it trains at."""
    parts = ((stored or {}).get("fingerprint") or {}).get("parts", {})
    return stored is not None and is_former(parts.get("link"))


def recipe_for(cls: type, stored: dict[str, Any] | None) -> Recipe:
    """That of the class. Up to 0.2, which took no fingerprints, a subclass had none."""
    without = stored is not None and not stored.get("fingerprint") and not is_ours(cls)
    return Recipe() if without else Recipe.of(cls)


def evaluation_as_begun(
    link: Link, detectors: Mapping[str, nn.Module], before: Any, undo: ExitStack
) -> dict[str, nn.Module]:
    """The detectors with which the stored results ``before`` go on."""
    begun = {name: as_begun(one, before.detectors.get(name)) for name, one in detectors.items()}
    keep_former_offset(link, before.fingerprint.get("link"), undo)
    if not is_former(before.fingerprint.get("link")):
        return begun
    for name in begun.keys() & before.detectors.keys():
        # Up to 0.3, passes inside estimation did not run. Such counts must not be added to.
        inner = [stage.role for stage in stages_of(begun[name])][1:]
        if "passes" in inner and is_former(before.fingerprint.get(f"detectors.{name}")):
            raise InputError(
                "the stored run was made without the passes inside its Receiver, which now run; "
                "choose another output_dir, or set overwrite=true to replace the run"
            )
    keep_former_power(link, begun.values(), undo)
    return begun


def keep_former_power(link: Link, detectors: Iterable[nn.Module], undo: ExitStack) -> None:
    """Up to 0.3, a user's part could send any power."""
    for holder in (link, *(stage for one in detectors for stage in stages_of(one))):
        undo.callback(setattr, holder, "holds_power", holder.holds_power)
        holder.holds_power = False
    if link.doubts_about_power():
        log.warning(
            "This run began with a power other than 1, and goes on with it to keep its counts."
        )


def keep_former_offset(link: Link, fingerprint: Mapping[str, Any] | None, undo: ExitStack) -> None:
    """Up to edition 3, a carrier offset was in cycles a frame, and an NMSE counted it as error."""
    oscillator = link.oscillator
    if oscillator is None or (fingerprint or {}).get("edition", 0) > 3:
        return
    undo.callback(setattr, link, "oscillator", oscillator)
    link.oscillator = twin(oscillator, _spacing=1.0, counts_as_doppler=False)
    if oscillator.carrier_offset or oscillator.carrier_offset_hz:
        log.warning(
            "This run began with its carrier offset in cycles a frame, and with an NMSE that takes "
            "it for an error. It goes on so to keep its counts; set overwrite=true to start anew."
        )


def with_decoder(link: Link, backend: str | None) -> Link:
    """Rounding decides the bits of a failed codeword, so a run stays with its first decoder."""
    if link.code is None or backend != "sionna" or link.code.backend == backend:
        return link
    log.warning(
        "This run began with Sionna's decoder, and goes on with it to keep its counts. A new "
        "output_dir gets the compiled one, which is far faster."
    )
    code = copy.copy(link.code)
    code.backend = backend
    return link.with_code(code)


def as_begun(detector: nn.Module, identity: dict[str, Any] | None) -> nn.Module:
    """A copy as an earlier version built it, if that has the stored ``identity``; else itself."""
    if (version := _version_of(detector, identity)) is None:
        return detector
    log.warning(
        "This run began with weights or options that today's defaults would not choose, and goes "
        "on with them to keep its results. Set overwrite=true to start anew."
    )
    return former_copy(detector, version)


def rebuild_as_begun(detector: nn.Module, identity: dict[str, Any] | None) -> None:
    """:func:`as_begun` in place."""
    if version := _version_of(detector, identity):
        _build_as_in(detector, version)


def _version_of(detector: nn.Module, identity: dict[str, Any] | None) -> str | None:
    weights = "weights" in (identity or ())
    if identity is None or identify(detector, weights) == identity:
        return None
    fitting = (one for one in VERSIONS if identify(former_copy(detector, one), weights) == identity)
    return next(fitting, None)


def former_copy(detector: nn.Module, version: str) -> nn.Module:
    """It shares the transmitter, and is the detector itself if no default has changed for that."""
    layers: list[Any] = list(detector.modules())
    if not (changed := [layer for layer in layers if _has_new_defaults(layer, version)]):
        return detector
    shared = {id(part): part for one in changed for part in (one.waveform, one.constellation)}
    try:
        return _build_as_in(copy.deepcopy(detector, shared), version)
    except (InputError, RuntimeError):  # Its options do not fit those weights, so no run began so.
        return detector


def _has_new_defaults(layer: nn.Module, version: str) -> bool:
    if version == "0.3":
        return hasattr(layer, "defaults_of_0_3")
    changed = origin_of(layer).made_by or getattr(layer, "has_default_start", False)
    return bool(changed) or _has_new_defaults(layer, "0.3")


def _build_as_in(detector: nn.Module, version: str) -> nn.Module:
    """In place, by the constructors, and from the inside out, since a stage describes its detector.

    Version 0.2's ``pretrained`` took the nearest weights on any link, its ``for_training`` gave a
    subclass no start values, and its sphere decoder started from EP. A layer's ``defaults_of_0_3``
    are the options that it was not given, and that had other defaults up to 0.3.
    """
    layers: list[Any] = list(detector.modules())
    for layer in reversed(layers):
        if stages_of(layer):
            layer.options["detector"] = identify(layer.detector, with_weights=False)
            if "memory" in getattr(layer, "defaults_of_0_3", ()):
                layer.set_memory(0)
        elif _has_new_defaults(layer, "0.3"):
            vars(layer).update(layer.defaults_of_0_3)
            layer.options.update(layer.defaults_of_0_3)
        elif _has_new_defaults(layer, version):
            cls, origin = type(layer), origin_of(layer)
            parts = layer.waveform, layer.constellation
            frozen = not any(value.requires_grad for value in layer.parameters())
            options = (origin.options or {}) if origin.made_by else layer.options | {"start": "ep"}
            with warnings.catch_warnings(action="ignore"), lending_global_generators(0):
                if origin.made_by == "pretrained":
                    former = closest_shipped(cls, *parts).build(*parts, cls, **options)
                else:
                    former = cls(*parts, **options)
                layer.options = former.options
                cls.__init__(layer, *parts, **former.options)
            layer.load_state_dict(former.state_dict())
            layer.to(parts[0].device).train(former.training)
            if frozen:
                layer.requires_grad_(False)
    return detector
