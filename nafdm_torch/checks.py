"""Validation of single settings, and the limits beyond which input is refused."""

import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nafdm_torch.errors import InputError, suggest

if TYPE_CHECKING:
    from torch import Tensor

MAX_SUBCARRIERS = 65_536
MAX_DENSE_SUBCARRIERS = 8_192
MAX_PATHS = 1_024
MAX_DELAY = 16_384
MAX_LAYERS = 1_000
MAX_SNR_DB = 200
MAX_POINTS = 10_000
MAX_WORKING_BYTES = 8 << 30
MAX_DATA_BYTES = 4 << 30
MAX_WEIGHTS_BYTES = 1 << 30
MAX_TEXT_BYTES = 1 << 20


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """``value`` as a finite float in [low, high]. Text such as ``1e5`` or ``1.5/64`` counts."""
    try:
        if isinstance(value, bool):
            raise TypeError
        if isinstance(value, str) and "/" in value:
            above, below = value.split("/")
            number = float(above) / float(below)
        else:
            number = float(value)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        raise InputError(f"{name}={value!r} is not a number") from None
    if not math.isfinite(number):
        raise InputError(f"{name}={value} is not a finite number")
    if number < low:
        raise InputError(f"{name}={value} is too small; set it to {low:.12g} or more")
    if number > high:
        raise InputError(f"{name}={value} is above the limit; set it to {high:.12g} or less")
    return number


def positive_number(name: str, value: Any, high: float = math.inf) -> float:
    number = real_number(name, value, high=high)
    if number <= 0:
        raise InputError(f"{name}={value} must be above 0")
    return number


def whole_number(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """``value`` as an int in [low, high], also when it is written as ``1e5`` or ``3.0``."""
    number = real_number(name, value, low, high)
    if not number.is_integer():
        raise InputError(f"{name}={value} is not a whole number")
    return value if isinstance(value, int) else int(number)


def seed(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63)


def sign(name: str, value: Any) -> int:
    if real_number(name, value) not in (-1, 1):
        raise InputError(f"{name}={value} must be -1 or 1")
    return int(real_number(name, value))


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value} is unknown; {suggest(value, choices)}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} must be true or false")
    return value


def last_dimension(name: str, tensor: "Tensor", size: int) -> None:
    if tensor.ndim == 0 or tensor.shape[-1] != size:
        raise InputError(f"{name} has shape {list(tensor.shape)}, but must be [..., {size}]")


def answer(who: str, value: Any, what: str, shape: Sequence[int], way: str = "") -> None:
    """Refuse what a user's code returned unless it is ``what``, which is real or complex."""
    kind = "is_complex" if what.startswith("complex") else "is_floating_point"
    if not hasattr(value, kind):
        found = f"a {type(value).__name__}"
    elif not getattr(value, kind)() or list(value.shape) != list(shape):
        found = f"{value.dtype} of the shape {list(value.shape)}"
    else:
        return
    raise InputError(f"{who} returned {found}, but must return {what} of the shape {[*shape]}{way}")


def device(name: str, value: Any, way_out: str) -> Any:
    """A torch device that works, and has the float64 that chirp phases need."""
    import torch

    try:
        probe = torch.zeros(1, dtype=torch.float64, device=str(value))
        probe.item()
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        message = f"{name}={value} cannot be used, in float64 at least ({cause}); try {way_out}"
        raise InputError(message) from None


def fits_in_memory(what: str, num_bytes: float, way_out: str) -> None:
    if num_bytes > MAX_WORKING_BYTES:
        raise InputError(
            f"{what} would need {num_bytes / 2**30:.0f} GiB, above the limit of "
            f"{MAX_WORKING_BYTES >> 30} GiB; {way_out}"
        )


def path(name: str, value: Any) -> Path:
    """A path from text or a path, with ``~`` expanded."""
    if isinstance(value, bool) or not isinstance(value, str | int | float | os.PathLike):
        raise InputError(f"{name}={value!r} is not a path")
    return Path(os.path.expanduser(value if isinstance(value, os.PathLike) else str(value)))


def folder_name(name: str, value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"\w[\w .+()-]{0,63}", value):
        raise InputError(
            f"{name}={value!r} also names a folder; use up to 64 letters, digits, spaces and _.+()-"
        )
    return value


def numbers(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> list[float]:
    """One number, or any sequence of them: a list, a range, an array or a tensor."""
    single = isinstance(value, str | Mapping) or getattr(value, "ndim", None) == 0
    values = list(value) if isinstance(value, Iterable) and not single else [value]
    whole_number(f"number of points in {name}", len(values), 1, MAX_POINTS)
    return [real_number(name, _as_typed(item), low, high) for item in values]


def _as_typed(number: Any) -> Any:
    """12.1 in single precision means 12.1, not 12.100000381."""
    single = str(getattr(number, "dtype", "")).endswith("float32") and number.ndim == 0
    return f"{number.item():.7g}" if single else number


def snr_points(name: str, value: Any) -> list[float]:
    """One SNR or a sequence of them, in dB."""
    return numbers(name, value, -MAX_SNR_DB, MAX_SNR_DB)


def span(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> list[float]:
    """``[low, high]`` from a range, or from one number."""
    ends = numbers(name, value, low, high)
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise InputError(f"{name}={ends} must be one value, or a range [low, high]")
    return [ends[0], ends[-1]]


def check_keys(given: Mapping[str, Any], known: Collection[str], section: str = "") -> None:
    """Refuse a key that is not known, and suggest the closest."""
    for key, value in given.items():
        if key not in known:
            prefix = f"{section}." if section else ""
            whole = f"{prefix}{key}"
            while isinstance(value, dict) and len(value) == 1:
                ((inner, value),) = value.items()
                whole += f".{inner}"
            hint = suggest(key, known) if known else f"{section} has no settings"
            raise InputError(f"unknown key {whole}; {hint.replace('mean ', f'mean {prefix}')}")
