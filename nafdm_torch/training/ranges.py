"""Training one model over a range of links."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.link import Link
from nafdm_torch.waveforms import Waveform

Ranges = Mapping[str, Sequence[float]]
# Each setting that can vary, and the part of the link that has it.
PARTS = {"alpha": "waveform", "kappa": "csi", "speed_kmh": "channel", "max_doppler": "channel"}


def check_ranges(link: Link, ranges: Ranges) -> None:
    for name, ends in ranges.items():
        part = _part(link, checks.one_of("ranges", name, PARTS))
        if name not in part.options:
            others = [key for key in PARTS if PARTS[key] == PARTS[name] and key in part.options]
            way = f"; vary {others[0]} in its place" if others else ""
            raise InputError(f"{name} cannot vary, as {type(part).__name__} has no {name}{way}")
        if name == "alpha" and isinstance(part.alpha, Tensor):
            raise InputError("alpha cannot both vary and be learned; choose one")
        if link.pilot is not None and name in ("alpha", "kappa"):
            raise InputError(f"{name} cannot vary on a link with a pilot")
        for end in ends:
            _with_option(link, name, end)


@contextmanager
def varied(
    link: Link, detector: nn.Module, ranges: Ranges, positions: Sequence[float]
) -> Iterator[None]:
    """Move each setting to its position in its range, from 0 to 1, and back afterwards."""
    with ExitStack() as undo:

        def put(owner: nn.Module, attribute: str, value: Any) -> None:
            undo.callback(setattr, owner, attribute, getattr(owner, attribute))
            setattr(owner, attribute, value)

        for (name, (low, high)), position in zip(ranges.items(), positions, strict=False):
            value = min(low + (high - low) * position, high)
            if name == "alpha":
                # The receiver knows alpha, so its own copies of the waveform move along.
                own = link.waveform.without_precoder()
                sent = own.describe()
                held = [layer for layer in detector.modules() if isinstance(layer, Waveform)]
                for waveform in {own, *(w for w in held if _same_but_prefix(w, sent))}:
                    put(waveform, "alpha", value)
            else:
                put(link, PARTS[name], _with_option(link, name, value))
        yield


def _same_but_prefix(waveform: Waveform, sent: dict[str, Any]) -> bool:
    return waveform.describe() | {"cp_length": 0} == sent | {"cp_length": 0}


def _part(link: Link, name: str) -> Any:
    return link.waveform.without_precoder() if name == "alpha" else getattr(link, PARTS[name])


def _with_option(link: Link, name: str, value: float) -> nn.Module:
    part = _part(link, name)
    # What there is to warn of was said when the link was built.
    with warnings.catch_warnings(action="ignore", category=SettingWarning):
        other = type(part)(**(part.options | {name: value}))
    return other.sized(link.waveform.num_samples) if part is link.channel else other
