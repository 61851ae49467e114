"""The variables beside ``received``, each brought to one frame a row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from nafdm_torch import checks
from nafdm_torch.channels import Antennas
from nafdm_torch.errors import InputError
from nafdm_torch.files import axes
from nafdm_torch.files.axes import Arranged, on_side
from nafdm_torch.recordings.axes import AmbiguousShapeError, arrangements, matrices
from nafdm_torch.waveforms import Waveform

PATH_VARIABLES = ("gains", "delays", "dopplers")


class BitCountError(InputError):
    """The true bits do not fit the frames, of which each would have ``width``."""

    def __init__(self, message: str, width: float = 0) -> None:
        super().__init__(message)
        self.width = width


@dataclass(frozen=True)
class Shapes:
    """Reads the other variables, given that there are ``count`` frames.

    Attributes:
        orders: Those in which the channel's axes were found, on an array of antennas.
    """

    arrays: Mapping[str, np.ndarray]
    count: int
    waveform: Waveform
    frame_axis: str | None
    antennas: Antennas
    orders: dict[str, str] = field(default_factory=dict)

    def noise(self) -> np.ndarray:
        variance = self.arrays.get("noise_var", np.zeros(())).squeeze()
        if variance.shape not in ((), (self.count,)):
            raise InputError(self._misshapen("noise_var", "one value or [F]"))
        if (variance < 0).any():
            raise InputError("noise_var is negative; give the variance itself, not a value in dB")
        return np.broadcast_to(variance, (self.count,))

    def bits(self, width: int) -> np.ndarray | None:
        if (bits := self.arrays.get("bits")) is None:
            return None
        if not np.isin(bits, (0, 1)).all():
            raise InputError("bits holds values other than 0 and 1")
        if not (readings := self._bit_readings(width)):
            wanted = f"[F, {width}] at this modulation.order and pilot"
            raise BitCountError(self._misshapen("bits", wanted), bits.size / self.count)
        return self._only("bits", readings)

    def _bit_readings(self, width: int) -> list[np.ndarray]:
        if self.arrays["bits"].squeeze().shape == (self.count * width,):
            return [self.arrays["bits"].reshape(self.count, width)]
        return [rows for rows in self._rows("bits") if rows.shape == (self.count, width)]

    def channel(self) -> dict[str, np.ndarray]:
        if not self.arrays.keys() & {"taps", "gains"}:
            return {}
        channel = self._taps() if "taps" in self.arrays else self._paths()
        delays, prefix = channel["delays"], self.waveform.cp_length
        checks.whole_number("number of paths or taps", delays.shape[-1], 1, checks.MAX_PATHS)
        if delays.max() > prefix + 0.5:
            raise InputError(
                f"delays reach {delays.max():g} samples, beyond waveform.cp_length={prefix}; "
                "give them in samples from 0, and set the prefix that was sent"
            )
        return channel

    def _paths(self) -> dict[str, np.ndarray]:
        options = product(*map(self._of_paths, PATH_VARIABLES))
        fitting = [three for three in options if len({one.values.shape[-1] for one in three}) == 1]
        if not fitting:
            shapes = ", ".join(f"{name} {list(self.arrays[name].shape)}" for name in PATH_VARIABLES)
            raise InputError(self._misshapen_paths(shapes))
        # Readings with other numbers of paths cannot be compared value by value.
        paths = [three[0].values.shape[-1] for three in fitting]
        if len(set(paths)) > 1 and not (self.frame_axis and self.antennas.is_array):
            raise AmbiguousShapeError("gains", self.arrays["gains"])
        fitting = [three for three, count in zip(fitting, paths, strict=True) if count == paths[0]]
        shape = (self.count, *fitting[0][0].values.shape[1:])
        return {
            name: self._chosen(name, [three[place] for three in fitting], shape)
            for place, name in enumerate(PATH_VARIABLES)
        }

    def _misshapen_paths(self, shapes: str) -> str:
        return f"the paths must each be [F, P] or [P], with F = {self.count}, but are {shapes}"

    def _chosen(self, name: str, found: list[Arranged], shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self._only(name, [one.values for one in found]), shape)

    def _of_paths(self, name: str) -> list[Arranged]:
        found = matrices(self.arrays[name], self.frame_axis)
        return [one for one in found if len(one.values) in (1, self.count)]

    def _taps(self) -> dict[str, np.ndarray]:
        size = self.waveform.num_samples
        lengths, delays = (size, size + self.waveform.frame_prefix), self.arrays.get("delays")
        if delays is not None and delays.size != max(delays.shape, default=1):
            raise InputError(
                f"delays has the shape {list(delays.shape)}, but beside taps it must be [L]"
            )
        taps = self._tap_values(lengths, None if delays is None else delays.size)[..., -size:]
        lags = np.arange(taps.shape[-2]) if delays is None else delays.ravel()
        return {"taps": taps, "delays": lags}

    def _tap_values(self, lengths: tuple[int, int], count: int | None) -> np.ndarray:
        """``count`` of them, if the delays tell it, over one of these numbers of samples."""
        taps, sides = self.arrays["taps"], {"rows": ("FLN", "FNL"), "columns": ("NLF", "LNF")}
        # Where MATLAB has dropped an axis of length 1, nothing says which side the frames are on.
        whole = taps.squeeze().ndim == 3 or self.count > 1
        orders = on_side(sides, self.frame_axis if whole else None)
        found = axes.readings(taps.squeeze(), orders, "FLN", F=[self.count], N=lengths)
        readings = [one.values for one in found if count in (None, one.values.shape[1])]
        readings = readings[:1] if self.frame_axis and taps.squeeze().ndim == 3 else readings
        if not readings:
            wanted = f"[F, L, {lengths[0]}]" + (f" for the L = {count} delays" if count else "")
            raise InputError(self._misshapen("taps", wanted))
        return self._only("taps", readings)

    def _rows(self, name: str) -> list[np.ndarray]:
        return [rows for rows, _ in matrices(self.arrays[name], self.frame_axis)]

    def _misshapen(self, name: str, wanted: str) -> str:
        shape = list(self.arrays[name].shape)
        return f"{name} has the shape {shape}, but must be {wanted}, with F = {self.count} frames"

    def _only(self, name: str, readings: list[np.ndarray]) -> np.ndarray:
        if not all(np.array_equal(readings[0], other) for other in readings[1:]):
            raise AmbiguousShapeError(name, self.arrays[name])
        return readings[0]


class ArrayShapes(Shapes):
    """The same with axes for the antennas."""

    def _bit_readings(self, width: int) -> list[np.ndarray]:
        streams, bits = self.antennas.transmit, self.arrays["bits"]
        lengths = {"F": [self.count], "T": [streams], "B": [width // streams]}
        by_stream = arrangements(bits, "bits", self.frame_axis, **lengths) if bits.ndim > 2 else []
        return super()._bit_readings(width) or [b.values.reshape(-1, width) for b in by_stream]

    def _misshapen_paths(self, shapes: str) -> str:
        return (
            "gains must be [F, R, T, P], and delays and dopplers the same or [F, P] or [P], "
            f"with F = {self.count}, {self._ends}; but they are {shapes}"
        )

    def _of_paths(self, name: str) -> list[Arranged]:
        """Delays and Dopplers may be those of all antennas, or of all at one end."""
        array, ends = self.arrays[name], (self.antennas.receive, self.antennas.transmit)
        options = [ends] if name == "gains" else [ends, (1, 1)]
        if name != "gains" and array.ndim == 4:
            options += [(ends[0], 1), (1, ends[1])]
        return [
            found
            for receive, transmit in dict.fromkeys(options)
            for found in arrangements(
                array, "paths", self.frame_axis, F=[self.count, 1], R=[receive], T=[transmit]
            )
        ]

    def _tap_values(self, lengths: tuple[int, int], count: int | None) -> np.ndarray:
        ends = {"R": [self.antennas.receive], "T": [self.antennas.transmit]}
        taps = self.arrays["taps"]
        found = arrangements(taps, "taps", self.frame_axis, F=[self.count], **ends, N=lengths)
        if not (found := [one for one in found if count in (None, one.values.shape[-2])]):
            wanted = f"[F, R, T, {count or 'L'}, {lengths[0]}] for {self._ends}"
            raise InputError(self._misshapen("taps", wanted))
        return self._chosen("taps", found)

    def _chosen(self, name: str, found: list[Arranged], shape: tuple[int, ...] = ()) -> np.ndarray:
        """Once ``frame_axis`` is set, the documented order wins."""
        found = [one for one in found if len(one.values) == self.count] or found
        self.orders[name] = found[0].order
        readings = [np.broadcast_to(one.values, shape or one.values.shape) for one in found]
        return self._only(name, readings[:1] if self.frame_axis else readings)

    @property
    def _ends(self) -> str:
        return (
            f"R = {self.antennas.receive} (antennas.receive) and T = {self.antennas.transmit} "
            "(antennas.transmit)"
        )
