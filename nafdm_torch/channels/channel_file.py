"""Which variables of a .mat or .npz file hold the channel."""

import hashlib
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.files.arrays import numeric, read_arrays

SECONDS = {"delays_s": 1.0, "delays_us": 1e-6, "delays_ns": 1e-9, "tau": 1.0}
DELAYS = ("delays", "delays_s", "delays_us", "delays_ns")
#: The last is the ray tracer's name, in hertz. It counts only in the shape of ``tau``.
DOPPLERS = ("dopplers", "dopplers_hz", "doppler")
#: Each form is named after its gains, and has one of these variables for their delays.
FORMS = {"gains": DELAYS, "taps": DELAYS, "a": ("tau",)}
VARIABLES = (*FORMS, "tau", *DELAYS, *DOPPLERS, "sample_rate_hz")
#: QuaDRiGa's receive antennas, transmit antennas, paths and snapshots.
QUADRIGA_AXES = "ASLR"
#: The names that QuaDRiGa and DeepMIMO give their gains. Both have ``delay``, in seconds.
FOREIGN = ("coeff", "power", "phase", "delay")
LIKE_A_DOPPLER = re.compile(r"dopp|^(nu|f_?d)(_hz)?$", re.IGNORECASE)


class ChannelFile:
    """The arrays as they are stored, in which NaN may pad.

    Attributes:
        form: The name of the gains.
        delay_name: That of the delays, if there are any.
        doppler_name: Likewise.
        delays: In seconds if ``in_seconds``, and else in samples; or None.
        dopplers: A single 0 if there are none.
        stray_dopplers: Other variables whose names speak of a Doppler.
        axes: Those of the gains, where their names tell whose they are.
        doppler_sign: That of the program whose names it has; None for our own.
    """

    def __init__(self, path: Path) -> None:
        arrays, names, _ = read_arrays(path, VARIABLES, lenient=VARIABLES)
        self.axes: str | None = None
        self.doppler_sign: int | None = None
        self.names: list[str] = []
        if not any(_forms_in(arrays).values()):
            arrays = self._translated(path, arrays)
        if sum((present := _forms_in(arrays)).values()) != 1:
            raise InputError(
                f"{path} must hold one of: gains with delays; taps; a with tau; QuaDRiGa's "
                "coeff with delay; or DeepMIMO's power, phase and delay, as numeric arrays. "
                f"It holds {', '.join(names) or 'nothing'}"
            )
        (form,) = (form for form in FORMS if present[form])
        self.path, self.form = path, form
        if "doppler" in arrays and (form != "a" or arrays["doppler"].size != arrays["tau"].size):
            del arrays["doppler"]
        try:
            delays = _the_one(arrays, FORMS[form], needed=form != "taps")
            dopplers = _the_one(arrays, DOPPLERS, needed=False)
            used = [name for name in (form, delays, dopplers, "sample_rate_hz") if name in arrays]
            self.arrays = {name: _numbers(name, arrays[name]) for name in used if name}
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        self.names = self.names or list(self.arrays)
        self.doppler_sign = 1 if form == "a" else self.doppler_sign
        self.delay_name, self.doppler_name = delays, dopplers
        self.in_seconds, unit = delays in SECONDS, SECONDS.get(delays or "", 1)
        self.delays = None if delays is None else self.arrays[delays].astype(float) * unit
        self.dopplers = np.zeros(1) if dopplers is None else self.arrays[dopplers]
        self.stray_dopplers = [n for n in names if n not in self.names and LIKE_A_DOPPLER.search(n)]
        # Dopplers beside a or taps stay out, as in the digests of stored runs.
        apart = None if form == "gains" else dopplers
        self.digest = content_digest({name: v for name, v in self.arrays.items() if name != apart})
        for name in sorted(arrays.keys() - set(used)):
            if arrays[name].size > 1 or name in DELAYS:
                self.warn(f"{name} is not read, since it does not go with {form}")

    def _translated(self, path: Path, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With QuaDRiGa's or DeepMIMO's variables under our names."""
        held = read_arrays(path, FOREIGN, lenient=FOREIGN)[0]
        if {"coeff", "delay"} <= held.keys():
            gains, self.names = held["coeff"], ["coeff", "delay"]
            if gains.ndim > 2:
                # Squeezed to three axes, it no longer says which end has the antennas.
                is_squeezed = gains.ndim == 3 and held["delay"].shape[-2:] == gains.shape[-2:]
                self.axes = None if is_squeezed else QUADRIGA_AXES
            elif gains.squeeze().ndim == 2:
                self.axes = "LR"
        elif {"power", "phase", "delay"} <= held.keys():
            power, phase = (_numbers(name, held[name]) for name in ("power", "phase"))
            if power.shape != phase.shape:
                raise InputError(f"{path}: power and phase must both be [users, paths]")
            if np.nanmin(power) > 0 and np.nanmax(power) < 1:
                raise InputError(f"{path}: power looks linear, but DeepMIMO's is in dBW")
            gains = 10 ** (power.astype(float) / 20) * np.exp(1j * np.deg2rad(phase, dtype=float))
            self.axes, self.doppler_sign = "RL" if gains.ndim > 1 else "L", 1
            self.names = ["power", "phase", "delay"]
        else:
            return arrays
        self.names += [name for name in (*DOPPLERS[:2], "sample_rate_hz") if name in arrays]
        if self.doppler_sign and "doppler" in arrays:
            arrays["dopplers_hz"] = arrays.pop("doppler")
            self.names.append("doppler")
        return arrays | {"gains": gains, "delays_s": held["delay"]}

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", SettingWarning, stacklevel=2)


def _forms_in(arrays: Mapping[str, np.ndarray]) -> dict[str, bool]:
    """A workspace may well have a number called a or taps."""
    return {
        "gains": "gains" in arrays,
        "taps": "taps" in arrays and arrays["taps"].size > 1,
        "a": "a" in arrays and "tau" in arrays,
    }


def content_digest(arrays: Mapping[str, np.ndarray]) -> str:
    """The same for the same numbers, whether they were saved as .mat or .npz."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        values = np.ascontiguousarray(array.squeeze(), complex if name in FORMS else float)
        digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()[:16]


def _the_one(arrays: Mapping[str, np.ndarray], names: tuple[str, ...], needed: bool) -> str | None:
    present = [name for name in names if name in arrays]
    if len(present) > 1 or (needed and not present):
        raise InputError(f"it must hold exactly one of {', '.join(present or names)}")
    return present[0] if present else None


def _numbers(name: str, array: np.ndarray) -> np.ndarray:
    """Whether a NaN only pads, or an infinite delay, shows once the layout is known."""
    known = array
    if array.dtype.kind in "fc":
        known = np.where(np.isnan(array) if name in FORMS else ~np.isfinite(array), 0, array)
    numeric(name, known, name in FORMS)
    return array if name in FORMS else array.real
