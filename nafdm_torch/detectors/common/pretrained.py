"""Which shipped weights ``pretrained`` stands for on a link."""

import warnings
from typing import Any

from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.common import weights
from nafdm_torch.detectors.common.origin import noted
from nafdm_torch.errors import InputError, LinkMismatchWarning
from nafdm_torch.transmitter import describe_transmitter
from nafdm_torch.waveforms import Waveform

# By the start of a file's name, and for each order: the alphas at which it does no harm. Beyond
# them, weights can make a thousand times the errors of the untrained detector. These were read off
# validation frames, and ``benchmarks.pretrained`` checks them on others. PIC's serve everywhere.
REACH: dict[str, dict[int, tuple[float, float]]] = {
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


def serves(stored: weights.StoredDetector, waveform: Waveform, qam: QAM) -> bool:
    if (name := stored.path.stem) in ONLY_WITH_CHIRPS and waveform.name != "nAFDM":
        return False
    reach = next((alphas for start, alphas in REACH.items() if name.startswith(start)), None)
    if reach is None:
        return True
    low, high = reach.get(qam.order, (1, 0))
    return low <= waveform.value("alpha") <= high


def pretrained(
    cls: type, waveform: Waveform, qam: QAM, link: dict[str, Any] | None = None, **options: Any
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
        stored.warn_if_away(describe_transmitter(waveform, qam) if link is None else link)
        detector = stored.build(waveform, qam, cls, **options)
    return noted(detector, made_by="pretrained", options=options)


def closest_shipped(cls: type, waveform: Waveform, constellation: QAM) -> weights.StoredDetector:
    return shipped_by_distance(cls, waveform, constellation)[0]


def shipped_by_distance(cls: type, waveform: Waveform, qam: QAM) -> list[weights.StoredDetector]:
    """The shipped files for this class: the nearest order first, and then the nearest alpha."""
    shipped = [weights.StoredDetector.read(path) for path in sorted(weights.SHIPPED.glob("*.pt"))]
    by_class = (
        [stored for stored in shipped if stored.detector["class"] == f"nafdm_torch.{base.__name__}"]
        for base in cls.__mro__
    )
    if not (files := next(filter(None, by_class), None)):
        raise InputError(f"no weights are shipped for {cls.__name__}; train it, and pass the file")

    def distance(stored: weights.StoredDetector) -> tuple[float, float]:
        order, sent = stored.trained_for["modulation"]["order"], stored.trained_for["waveform"]
        return abs(order - qam.order), abs(sent["alpha"] - waveform.value("alpha"))

    return sorted(files, key=distance)
