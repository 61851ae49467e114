"""The weights file: a detector's class, options and values, and what it was trained for."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch.block import describe, differences, locate, plain
from nafdm_torch.constellation import QAM
from nafdm_torch.errors import InputError, LinkMismatchWarning
from nafdm_torch.files.tensors import read_tensors, write_tensors
from nafdm_torch.waveforms import Waveform

FORMAT = "nafdm-torch weights"
FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"
# These choose how a detector runs on one machine, not what it computes.
RUNTIME_OPTIONS = ("backend", "memory_mib")


def describe_transmitter(waveform: Waveform, constellation: QAM) -> dict[str, Any]:
    return {"waveform": waveform.describe(), "modulation": {"order": constellation.order}}


def describe_detector(detector: nn.Module) -> dict[str, Any]:
    return {key: value for key, value in describe(detector).items() if key not in RUNTIME_OPTIONS}


def own_state(detector: nn.Module) -> dict[str, Tensor]:
    """The detector's tensors without the waveform's, which belong to the link."""
    state = detector.state_dict().items()
    return {name: t.detach().cpu() for name, t in state if not name.startswith("waveform.")}


def rebuild(description: dict[str, Any], base: type, *args: Any) -> Any:
    """The object that ``describe`` gave this description of, if its class derives from ``base``."""
    options = dict(description)
    cls = locate(options.pop("class"))
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise InputError(f"{description['class']} is not a {base.__name__}")
    return cls(*args, **options)


@dataclass(frozen=True)
class StoredDetector:
    """The content of a weights file."""

    path: Path
    detector: dict[str, Any]
    trained_for: dict[str, Any]
    state: dict[str, Tensor]
    waveform_state: dict[str, Tensor]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "StoredDetector":
        content = read_tensors(Path(path), FORMAT, FORMAT_VERSION)
        parts = ("detector", "trained_for", "state_dict", "waveform_state_dict")
        for part in parts:
            if not isinstance(content.get(part), dict):
                raise InputError(f"{path} is damaged: it has no {part}")
        if not all(torch.isfinite(t).all() for t in content["state_dict"].values()):
            raise InputError(f"{path} holds NaN or infinite weights; train it again")
        return cls(Path(path), *(content[part] for part in parts))

    def build(self, waveform: Waveform, constellation: QAM, cls: type, **options: Any) -> Any:
        """The detector on the given link. ``options`` override those that it was trained with."""
        stored = dict(self.detector)
        name = stored.pop("class")
        if name.rpartition(".")[2] not in (base.__name__ for base in cls.__mro__):
            raise InputError(f"{self.path} holds weights for {name}, not for {cls.__name__}")
        if stored.get("max_snr_db") is not None:
            # Another order works at another SNR, and the limit must go with it.
            home = QAM(self.trained_for["modulation"]["order"])
            stored["max_snr_db"] += constellation.snr_offset_db - home.snr_offset_db
        detector = cls(waveform, constellation, **(stored | options))
        shapes = [{k: v.shape for k, v in s.items()} for s in (self.state, own_state(detector))]
        if shapes[0] != shapes[1]:
            changed = ", ".join(differences(stored, stored | options)) or "another size or class"
            raise InputError(f"the weights in {self.path} do not fit: trained with {changed}")
        detector.load_state_dict(self.state, strict=False)
        return detector.eval()

    def warn_if_away(self, link: dict[str, Any]) -> None:
        """Warn where the described link differs from the one of the training."""
        parts = sorted(link.keys() & self.trained_for.keys() - {"code"})
        home, here = ({part: whole[part] for part in parts} for whole in (self.trained_for, link))
        found = differences(home, here)
        found = [line for line in found if not line.startswith("waveform.cp_length")]
        if found:
            message = f"{self.path.name} was trained for {', '.join(found)}"
            warnings.warn(message, LinkMismatchWarning, stacklevel=3)


def save_detector(
    detector: Any, path: str | os.PathLike[str], trained_for: dict[str, Any] | None = None
) -> None:
    """Write a file from which :func:`load_detector` rebuilds ``detector``.

    Args:
        detector: A module with the attributes ``waveform`` and ``constellation``.
        path: Replaced atomically.
        trained_for: Facts to record beside the waveform and the order, such as the channel.
    """
    transmitter = describe_transmitter(detector.waveform, detector.constellation)
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "detector": describe_detector(detector),
        "trained_for": plain((trained_for or {}) | transmitter),
        "state_dict": own_state(detector),
        "waveform_state_dict": {k: v.cpu() for k, v in detector.waveform.state_dict().items()},
    }
    write_tensors(Path(path), content)


def load_detector(path: str | os.PathLike[str], **options: Any) -> Any:
    """Rebuild a trained detector, with its waveform and alphabet, from the file alone."""
    stored = StoredDetector.read(path)
    try:
        waveform = rebuild(stored.trained_for["waveform"], Waveform)
        constellation = QAM(stored.trained_for["modulation"]["order"])
        cls = locate(stored.detector["class"])
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from error
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise InputError(f"{path} names {stored.detector['class']}, which is no detector")
    waveform.load_state_dict(stored.waveform_state, strict=False)
    return stored.build(waveform, constellation, cls, **options)


def closest_shipped(cls: type, waveform: Waveform, constellation: QAM) -> StoredDetector:
    """The shipped file for this class with the nearest order, and then the nearest alpha."""
    names = {f"nafdm_torch.{base.__name__}" for base in cls.__mro__}
    files = [StoredDetector.read(path) for path in sorted(SHIPPED.glob("*.pt"))]
    files = [stored for stored in files if stored.detector["class"] in names]
    if not files:
        raise InputError(f"no weights are shipped for {cls.__name__}; train it, and pass the file")

    def distance(stored: StoredDetector) -> tuple[float, float]:
        link = stored.trained_for
        return (
            abs(link["modulation"]["order"] - constellation.order),
            abs(link["waveform"]["alpha"] - waveform.value("alpha")),
        )

    return min(files, key=distance)
