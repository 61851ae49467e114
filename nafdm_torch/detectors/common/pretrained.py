"""Which shipped weights ``pretrained`` stands for on a link."""

import warnings
from typing import Any

import torch

from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common import weights
from nafdm_torch.detectors.common.origin import noted
from nafdm_torch.errors import InputError, LinkMismatchWarning
from nafdm_torch.stock import is_ours
from nafdm_torch.transmitter import describe_transmitter
from nafdm_torch.waveforms import Precoded, Waveform
from nafdm_torch.waveforms.precoded import in_a_link

# By the start of a file's name, and for each order: the alphas at which it does no harm. Beyond
# them, weights can make a thousand times the errors of the untrained detector. These were read off
# validation frames, and ``benchmarks.pretrained`` checks them on others. PIC's serve everywhere.
REACH: dict[str, dict[int, tuple[float, float]]] = {
    "unfolded_soft_id-4qam-0.65-random": {4: (0, 0.7)},
    "unfolded_soft_id-4qam-0.75-random": {4: (0.7, 0.8)},
    "unfolded_soft_id-4qam-0.75-learned": {4: (0.7, 0.8)},
    "unfolded_soft_id-4qam-0.85-random": {4: (0.8, 1)},
    "unfolded_vamp-4qam-0.668-random": {4: (0, 0.775)},
    "unfolded_vamp-16qam-0.85-random": {16: (0.8, 1)},
    "unfolded_soft_id": {2: (0, 1), 4: (0, 1)},
    "unfolded_ep-4qam-0.7": {2: (0, 0.75), 4: (0.68, 0.75)},
    "unfolded_ep-4qam-0.85": {2: (0, 1), 4: (0.68, 1), 16: (0.8, 1)},
    "unfolded_ep-4qam": {2: (0.75, 1), 4: (0.75, 1)},
    "unfolded_ep-16qam": {16: (0.8, 0.85)},
    "unfolded_vamp-4qam-0.7": {4: (0, 0.775)},
    "unfolded_vamp-4qam": {2: (0.8, 1), 4: (0.775, 1)},
    "unfolded_vamp-16qam": {16: (0.78, 0.85)},
    "windowed_ep-4qam-0.7": {2: (0, 0.775), 4: (0.7, 0.775)},
    "windowed_ep-4qam": {2: (0.775, 1), 4: (0.775, 1)},
    "windowed_ep-16qam": {16: (0.85, 1), 64: (0.9, 1)},
}
# These were trained on hard links, and fail on the easier ones of other waveforms.
ONLY_WITH_CHIRPS = ("unfolded_ep-4qam-0.7", "unfolded_ep-16qam-0.85", "unfolded_vamp-16qam-0.85")


def serves(stored: weights.StoredDetector, waveform: Waveform, qam: Constellation) -> bool:
    if (name := stored.path.stem) in ONLY_WITH_CHIRPS and waveform.name != "nAFDM":
        return False
    if not _suits_precoder(stored, waveform):
        return False
    reach = next((alphas for start, alphas in REACH.items() if name.startswith(start)), None)
    if reach is None:
        return True
    low, high = reach.get(qam.order if qam.is_square else 0, (1, 0))
    return low <= waveform.value("alpha") <= high


def _suits_precoder(stored: weights.StoredDetector, waveform: Waveform) -> bool:
    """A learned one goes only into a precoder of its own size that has learned nothing else."""
    if (theirs := stored.trained_for["waveform"].get("precoder")) is None:
        return True
    if not isinstance(waveform, Precoded) or "values" not in theirs:
        return waveform.is_precoded
    rotation, held = stored.waveform_state["rotation"], waveform.rotation
    if held is None or waveform.seed != theirs["seed"] or len(waveform.mixed) != len(rotation):
        return False
    return held.shape == rotation.shape and (
        not held.any() or torch.equal(held.to(rotation), rotation)
    )


def pretrained(
    cls: type,
    waveform: Waveform,
    qam: Constellation,
    link: dict[str, Any] | None = None,
    **options: Any,
) -> Any:
    """With the nearest weights that serve, and a warning of how the described ``link`` differs."""
    shipped = shipped_by_distance(cls, waveform, qam)
    stored = next((one for one in shipped if serves(one, waveform, qam)), None)
    if stored is None:
        message = (
            f"{cls.__name__} is untrained: no shipped weights help on {waveform.name} at "
            f"{qam.name} and alpha {waveform.value('alpha'):g}; train it for this link"
        )
        warnings.warn(message, LinkMismatchWarning, stacklevel=3)
        detector = weights.as_fallback(cls(waveform, qam, **options).eval())
    else:
        detector = stored.build(waveform, qam, cls, **options)
        if link != {}:
            stored.warn_if_away((link or {}) | describe_transmitter(waveform, qam))
    return noted(detector, made_by="pretrained", options=options)


def closest_shipped(
    cls: type, waveform: Waveform, constellation: Constellation
) -> weights.StoredDetector:
    """Of those without a precoder, whether or not they serve."""
    shipped = shipped_by_distance(cls, waveform, constellation)
    if not shipped:
        raise _none_shipped(cls)
    return next(one for one in shipped if "precoder" not in one.trained_for["waveform"])


def _none_shipped(cls: type) -> InputError:
    return InputError(f"no weights are shipped for {cls.__name__}; train it, and pass the file")


def shipped_by_distance(
    cls: type, waveform: Waveform, qam: Constellation
) -> list[weights.StoredDetector]:
    """The shipped files for this class, by their precoder, then their order, then their alpha."""
    shipped = [weights.StoredDetector.read(path) for path in sorted(weights.SHIPPED.rglob("*.pt"))]
    by_class = (
        [stored for stored in shipped if stored.detector["class"] == f"nafdm_torch.{base.__name__}"]
        for base in cls.__mro__
    )
    if not (files := next(filter(None, by_class), [])) and not is_ours(cls):
        raise _none_shipped(cls)

    def distance(stored: weights.StoredDetector) -> tuple[float, ...]:
        order, sent = stored.trained_for["modulation"]["order"], stored.trained_for["waveform"]
        kinds = _precoder_kind(sent), _precoder_kind(in_a_link(waveform))
        away = abs(order - qam.order), abs(sent["alpha"] - waveform.value("alpha"))
        return abs(kinds[0] - kinds[1]), *away

    return sorted(files, key=distance)


def _precoder_kind(waveform: dict[str, Any]) -> int:
    """0 without one, and then 2 for a random and 3 for a learned one, which are more alike."""
    return 0 if "precoder" not in waveform else 2 + ("values" in waveform["precoder"])
