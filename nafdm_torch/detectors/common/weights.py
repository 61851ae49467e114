"""The weights file: a detector's class, options and values, and what it was trained for."""

import inspect
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nafdm_torch import checks
from nafdm_torch.channels import Antennas
from nafdm_torch.channels.stored import share_realisations
from nafdm_torch.constellation import QAM, Constellation
from nafdm_torch.description import briefly, differences, layout_digest, locate, plain, without_keys
from nafdm_torch.detectors.common import blueprints
from nafdm_torch.detectors.common.origin import Network, noted, origin_of
from nafdm_torch.digests import digest, tensor_digest
from nafdm_torch.errors import InputError, LinkMismatchWarning, ResultWarning, no_effect
from nafdm_torch.files.tensors import read_tensors, write_tensors
from nafdm_torch.hardware import Hardware
from nafdm_torch.link import Link
from nafdm_torch.stock import is_ours
from nafdm_torch.transmitter import describe_transmitter
from nafdm_torch.waveforms import Waveform

FORMAT = "nafdm-torch weights"
FORMAT_VERSION = 1
SHIPPED = Path(__file__).parents[1] / "shipped"
# These choose how a detector runs on one machine, not what it computes.
RUNTIME_OPTIONS = ("backend", "memory_mib")


def describe_detector(detector: nn.Module) -> dict[str, Any]:
    return {k: v for k, v in briefly(detector).items() if k not in RUNTIME_OPTIONS}


def own_state(detector: nn.Module) -> dict[str, Tensor]:
    """The detector's tensors without the waveform's, which belong to the link."""
    return {
        name: value.detach().cpu()
        for name, value in detector.state_dict().items()
        if isinstance(value, Tensor) and not name.startswith("waveform.")
    }


def as_fallback(module: Network) -> Network:
    """Note that trained values were asked for, and that it has hand-set ones."""
    return noted(module, fallback=_own_digest(module))


def is_fallback(module: nn.Module) -> bool:
    """Whether any layer of it still has such values."""
    digests = ((one, origin_of(one).fallback) for one in module.modules())
    return any(digest and digest == _own_digest(one) for one, digest in digests)


def training_record(trained_for: Mapping[str, Any]) -> dict[str, Any] | None:
    """What tells trainings that differ in their seed alone. Learned values are left out."""
    if "seed" not in (recipe := trained_for.get("training", {})):
        return None
    settings = without_keys(plain(dict(trained_for)), ("seed", "kept_step", "values"))
    return {"seed": recipe["seed"], "settings": digest(settings)}


def training_of(detector: nn.Module) -> dict[str, Any] | None:
    """The :func:`training_record` of the outermost layer that has one."""
    return next(filter(None, (origin_of(layer).training for layer in detector.modules())), None)


def _own_digest(module: nn.Module) -> str:
    """Where all its values are in its layers, only its origin tells that they have changed."""
    values, origin = dict(module.named_parameters(recurse=False)).items(), origin_of(module)
    if not values and (origin.trained or origin.file):
        return ""
    return tensor_digest({name: value.detach().cpu().float() for name, value in values})


def identify(detector: nn.Module, with_weights: bool = True) -> dict[str, Any]:
    """What a stored run recognises a detector by."""
    identity = describe_detector(detector)
    if not hasattr(detector, "options"):
        identity["layers"] = layout_digest(detector)
    state = own_state(detector) if with_weights else {}
    return identity | ({"weights": tensor_digest(state)} if state else {})


def same_shapes(held: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """Whether a stored state fits a module's. A lazy layer takes any shape."""
    return held.keys() == stored.keys() and all(
        is_lazy(value) or value.shape == stored[name].shape
        for name, value in held.items()
        if isinstance(value, Tensor)
    )


@dataclass(frozen=True)
class StoredDetector:
    """The content of a weights file."""

    path: Path
    detector: dict[str, Any]
    trained_for: dict[str, Any]
    state: dict[str, Tensor]
    waveform_state: dict[str, Tensor]
    parts: dict[str, Any] = field(default_factory=dict)

    @property
    def transmitter(self) -> blueprints.StoredTransmitter:
        stored = {name: {"state": {}} | self.parts.get(name, {}) for name in blueprints.PARTS}
        stored["waveform"]["state"] = self.waveform_state | stored["waveform"]["state"]
        return blueprints.StoredTransmitter(self.path, self.trained_for, stored)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "StoredDetector":
        path = checks.path("weights", path)
        content = read_tensors(path, FORMAT, FORMAT_VERSION)
        parts = ("detector", "trained_for", "state_dict", "waveform_state_dict")
        for part in parts:
            if not isinstance(content.get(part), dict):
                raise InputError(f"{path} is damaged: it has no {part}")
        # Minus infinity is how attention masks and logarithms say "never".
        state = content["state_dict"]
        if not all((value.isfinite() | (value == -torch.inf)).all() for value in state.values()):
            raise InputError(f"{path} holds NaN or infinite weights; train it again")
        state |= content.get("parametrized", {})
        held: list[Any] = [*(content[part] for part in parts), content.get("parts", {})]
        return cls(path, *held)

    def build(
        self, waveform: Waveform, constellation: Constellation, cls: type, **options: Any
    ) -> Any:
        """The detector on the given link. ``options`` override those that it was trained with."""
        stored = dict(self.detector)
        name = stored.pop("class")
        if name.rpartition(".")[2] not in (base.__name__ for base in cls.__mro__):
            raise InputError(f"{self.path} holds weights for {name}, not for {cls.__name__}")
        if stored.get("max_snr_db") is not None:
            # Another order works at another SNR, and the limit must go with it.
            sent = self.trained_for["modulation"]
            own = "class" in sent and is_ours(sent["class"])
            home = self.transmitter.rebuilt("constellation") if own else QAM(sent["order"])
            stored["max_snr_db"] += constellation.snr_offset_db - home.snr_offset_db
        try:
            constructor = inspect.getattr_static(cls, "__init__")
            inspect.signature(constructor).bind(None, waveform, constellation, **(stored | options))
        except TypeError as error:
            raise InputError(
                f"{cls.__name__} cannot be built from {self.path} as (waveform, constellation, "
                f"**options): {error}; build it yourself, and call load_weights(network, path)"
            ) from None
        for key in getattr(cls, "start_values", ()):
            if key in options and plain(options[key]) != stored.get(key):
                no_effect(
                    key, f"beside the weights in {self.path.name}; set weights=null to use it"
                )
        detector = cls(waveform, constellation, **(stored | options))
        self.load_into(detector, ", ".join(differences(stored, stored | options)))
        self.transmitter.give_learned(detector, [waveform, constellation])
        return detector.eval()

    def load_into(self, detector: nn.Module, changed: str = "", transmitter: bool = True) -> None:
        """``changed`` names the options that differ from the stored ones, if that is known."""
        own = {k: v for k, v in detector.state_dict(keep_vars=True).items() if torch.is_tensor(v)}
        state = blueprints.in_form_of(own, self.state)
        for path, layer in detector.named_modules():
            if getattr(layer, "may_be_absent", False) is True:
                state = {k: torch.zeros_like(v) for k, v in layer.named_parameters(path)} | state
        # Only one side may have weights in its transmitter.
        layers = detector.named_modules(remove_duplicate=False)
        sent = tuple(
            f"{path}." for path, layer in layers if isinstance(layer, Waveform | Constellation)
        )
        for name in [name for name in own | state if name.startswith(sent)]:
            if not (transmitter and name in own and name in state) or name.startswith("waveform."):
                own.pop(name, None)
                state.pop(name, None)
        if not same_shapes(own, state):
            cause = changed or "another size or class"
            raise InputError(f"the weights in {self.path} do not fit: trained with {cause}")
        detector.load_state_dict(state, strict=False)
        noted(detector, file=self.path, training=training_record(self.trained_for))

    def warn_if_away(self, link: dict[str, Any]) -> None:
        """Warn where the described link differs from the one of the training."""
        parts = sorted(link.keys() & self.trained_for.keys() - {"code"})
        home, here = ({part: whole[part] for part in parts} for whole in (self.trained_for, link))
        if "channel" in parts:
            home["antennas"], here["antennas"] = (
                whole.get("antennas", Antennas().describe()) for whole in (self.trained_for, link)
            )
            for block in self.trained_for.keys() & set(Hardware._fields):
                home[block], here[block] = self.trained_for[block], link.get(block)
            # A precoder is learned for the subcarriers that a pilot's guards leave to the data.
            if "values" in self.trained_for["waveform"].get("precoder", {}):
                home["pilot"], here["pilot"] = self.trained_for.get("pilot"), link.get("pilot")
        found = differences(home, here)
        covered = ["waveform.cp_length", "waveform.prefix", "channel.part"]
        if is_ours(self.detector["class"]):
            # Ours learn a few values a layer, which know nothing of the labels, a seed or N.
            covered += [
                "modulation.labels",
                "waveform.precoder.seed",
                *_only_the_length(home.get("waveform"), here.get("waveform")),
            ]
        for key, (low, high) in self.trained_for.get("ranges", {}).items():
            part, _, name = key.partition(".")
            if low <= here.get(part, {}).get(name, low) <= high:
                covered.append(key)
        found = [line for line in found if line.partition("=")[0] not in covered]
        if found:
            message = f"{self.path.name} was trained for {', '.join(found)}"
            warnings.warn(message, LinkMismatchWarning, stacklevel=3)
        if share_realisations(home.get("channel", {}), here.get("channel", {})):
            message = (
                f"{self.path.name} was trained on some of these very realisations, which can "
                "flatter it; train with channel.part=train, and evaluate with channel.part=test"
            )
            warnings.warn(message, ResultWarning, stacklevel=3)


def _only_the_length(home: dict[str, Any] | None, here: dict[str, Any] | None) -> list[str]:
    """The keys of two waveforms that differ just because their N does: chirp rates go as 1 / N."""
    if home is None or here is None:
        return []
    sizes = [one.get("num_samples", one.get("num_subcarriers", 1)) for one in (home, here)]
    rates = [key for key in ("c1", "c2") if key in home and key in here]
    same = [key for key in rates if math.isclose(home[key] * sizes[0], here[key] * sizes[1])]
    return [f"waveform.{key}" for key in ("num_subcarriers", "num_samples", *same)]


def save_detector(
    detector: Any,
    path: str | os.PathLike[str],
    trained_for: dict[str, Any] | None = None,
    link: Link | None = None,
) -> None:
    """Write a file from which :func:`load_detector` rebuilds ``detector``.

    Args:
        detector: Any module.
        path: Replaced atomically.
        trained_for: Facts to record beside the waveform and the order, such as the channel.
        link: Gives the waveform and the constellation, if the detector has no such attributes.
    """
    detector = _uncompiled(detector)
    source = detector if link is None else link
    if not (hasattr(source, "waveform") and hasattr(source, "constellation")):
        raise InputError(f"{type(detector).__name__} does not say which link it is for; pass link=")
    transmitter = describe_transmitter(source.waveform, source.constellation)
    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "detector": describe_detector(detector),
        "trained_for": plain((trained_for or {}) | transmitter),
        "state_dict": own_state(detector),
        "waveform_state_dict": {k: v.cpu() for k, v in source.waveform.state_dict().items()},
        "parametrized": dict(blueprints.beside_state(detector)),
        "parts": blueprints.own_parts(source.waveform, source.constellation),
    }
    write_tensors(checks.path("path", path), content)


def load_detector(path: str | os.PathLike[str], **options: Any) -> Any:
    """Rebuild a trained detector or receiver, with its transmitter, from the file alone."""
    stored = StoredDetector.read(path)
    return built_as_stored(stored, *map(stored.transmitter.rebuilt, blueprints.PARTS), **options)


def built_as_stored(
    stored: StoredDetector, waveform: Waveform, qam: Constellation, **options: Any
) -> Any:
    """Of the class that the file names. A stage round a detector builds itself."""
    if "class" not in stored.detector:
        raise InputError(f"{stored.path} is damaged: it names no class")
    cls = locate(stored.detector["class"])
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise InputError(f"{stored.path} names {stored.detector['class']}, which is no detector")
    if hasattr(cls, "from_stored"):
        return cls.from_stored(stored, waveform, qam, **options)
    return stored.build(waveform, qam, cls, **options)


def load_weights(
    network: Network,
    path: str | os.PathLike[str],
    link: Link | None = None,
    transmitter: bool = True,
) -> Network:
    """Fill a network that you have built with the values in a ``weights.pt``, and return it.

    Args:
        network: Any module.
        path: The file.
        link: Gets the transmitter's learned values, if the network does not hold its parts.
        transmitter: False leaves those out, to try the network on another link.
    """
    stored, inner = StoredDetector.read(path), _uncompiled(network)
    # A compiled network may have been stored with its wrapper.
    state = {name.removeprefix("_orig_mod."): value for name, value in stored.state.items()}
    if transmitter:
        layers = [*(() if link is None else link.children()), *inner.children(), *inner.modules()]
        stored.transmitter.give_learned(inner, layers, all_=True)
    replace(stored, state=state).load_into(inner, transmitter=transmitter)
    return network


def _uncompiled(network: Any) -> Any:
    """The module inside what ``torch.compile`` returned."""
    return getattr(network, "_orig_mod", network)
