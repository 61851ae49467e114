"""A channel model that draws from the user's own realisations."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch

from nafdm_torch import checks
from nafdm_torch.channels.array import ArrayChannel
from nafdm_torch.channels.bank import Bank, Reading
from nafdm_torch.channels.channel import Channel
from nafdm_torch.channels.channel_file import ChannelFile
from nafdm_torch.channels.layouts import check_axes
from nafdm_torch.channels.models import ChannelModel
from nafdm_torch.channels.pulses import MARGIN, ROLLOFF, Pulse
from nafdm_torch.channels.radio import SPACING_HZ, chosen_sample_rate, derived_text
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.state import twin

PARTS = {"all": [0.0, 1.0], "train": [0.0, 0.8], "test": [0.8, 1.0]}
FRAME_AXES = ("rows", "columns")


class StoredChannel(ChannelModel):
    """Each frame draws one of the realisations in a .mat or .npz file, with replacement.

    On a link with several antennas, a realisation is one of the file's arrays, if it has any.

    Args:
        file: Holds ``gains`` and ``delays``; or ``taps``; or Sionna's ``a`` and ``tau``; or
            QuaDRiGa's or DeepMIMO's variables. docs/channels.md has the shapes and units.
        part: ``"all"``, ``"train"`` (the first 80 %), ``"test"`` (the rest), or ``[start, stop]``
            as shares of the file.
        normalize: ``"file"`` scales the whole file to a mean power of 1, and ``"each"`` every
            realisation, which removes path loss but also fading. ``"none"`` leaves the SNR off by
            the file's mean power.
        sample_rate_hz: For delays in seconds and Dopplers in hertz. The file may hold it too.
        subcarrier_spacing_hz: Gives the sample rate N times this, if that is not set.
        doppler_sign: -1 if a path turns by exp(-j 2 pi nu n / N), else 1. None is 1 beside
            Sionna's ``a`` and DeepMIMO's ``power``, and -1 otherwise.
        frame_axis: ``"rows"`` or ``"columns"``, where the shapes leave open where realisations run.
        pulse: ``"sinc"`` or ``"raised_cosine"``. Without one, each delay is rounded.
        rolloff: Of the raised cosine.
        pulse_margin: Taps kept before the delay 0 and after the longest.
        axes: A letter for each axis of ``taps`` or ``gains``: R for realisations, L for taps or
            paths, T for time, A for receive antennas, S for transmit antennas.
        common_delay: ``"remove"`` counts each realisation's delays from its first path, and
            ``"keep"`` does not. ``"auto"`` does where they would not fit the prefix otherwise.
        pairs: ``"independent"`` draws each pair of a link's antennas apart. ``"auto"`` does that
            only if the file has no antennas of its own.
    """

    #: The file as the link uses it. None until the frame length is known.
    _bank: Bank | None = None
    _max_doppler: float
    #: The last model that was made from this one; in a tuple, so that it is no submodule.
    _last_sized: tuple[Self, ...] = ()

    def __init__(
        self,
        file: str | os.PathLike[str],
        part: str | Sequence[float] = "all",
        normalize: str = "file",
        sample_rate_hz: float | None = None,
        subcarrier_spacing_hz: float = SPACING_HZ,
        doppler_sign: int | None = None,
        frame_axis: str | None = None,
        pulse: str | None = None,
        rolloff: float = ROLLOFF,
        pulse_margin: int = MARGIN,
        axes: str | None = None,
        common_delay: str = "auto",
        pairs: str = "auto",
    ) -> None:
        super().__init__()
        self.path = checks.path("file", file)
        if isinstance(part, str):
            part = PARTS[checks.one_of("part", part, PARTS)]
        self.part = checks.span("part", part, 0, 1)
        self.normalize = checks.one_of("normalize", normalize, ("file", "each", "none"))
        self.frame_axis = frame_axis and checks.one_of("frame_axis", frame_axis, FRAME_AXES)
        self.pulse = Pulse.chosen(pulse, rolloff, pulse_margin)
        self.axes = None if axes is None else check_axes(axes)
        self.common_delay = checks.one_of("common_delay", common_delay, ("auto", "remove", "keep"))
        self.pairs = checks.one_of("pairs", pairs, ("auto", "independent"))
        if axes is not None and frame_axis is not None:
            raise InputError(f"axes={axes} and frame_axis are both set; keep one")
        self._file = ChannelFile(self.path)
        if axes is not None and self._file.form == "a":
            raise InputError(f"axes={axes} is for taps or gains, but {self.path} holds Sionna's a")
        self._sign = None if doppler_sign is None else checks.sign("doppler_sign", doppler_sign)
        self.doppler_sign = self._sign or -1
        self._spacing = checks.positive_number("subcarrier_spacing_hz", subcarrier_spacing_hz)
        self._given_rate = chosen_sample_rate(sample_rate_hz, subcarrier_spacing_hz)
        self._prefix: int | None = None

    @property
    def name(self) -> str:
        return self.path.stem

    def why_not_weighted(self) -> str:
        return "a stored channel has no deeper fades than its file holds"

    @property
    def _fitted(self) -> Bank:
        assert self._bank is not None
        return self._bank

    def sized(self, num_samples: int) -> Self:
        return self._for(num_samples, self._bank.antennas if self._bank else (1, 1))

    def within_prefix(self, cp_length: int) -> Self:
        bank = self._fitted
        if bank.removes_common_delay(cp_length) != bank.removes_common_delay(self._prefix):
            return self._prepared(bank.size, cp_length, bank.antennas)
        return twin(self, _prefix=cp_length, _last_sized=())

    def for_antennas(self, receive: int, transmit: int) -> Self:
        return self._for(self._fitted.size, (receive, transmit))

    def _for(self, size: int, antennas: tuple[int, int]) -> Self:
        for known in (self, *self._last_sized):
            if known._bank and (known._bank.size, known._bank.antennas) == (size, antennas):
                return known
        same_size = self._bank and self._bank.size == size
        other = self._prepared(size, self._prefix if same_size else None, antennas)
        self._last_sized = (other,)
        return other

    def _prepared(self, size: int, prefix: int | None, antennas: tuple[int, int]) -> Self:
        layout = self.frame_axis, self.axes, self.pairs, self.common_delay
        units = self._sign, self._given_rate, self._spacing
        reading = Reading(self.part, self.normalize, self.pulse, *layout, *units)
        other = twin(self, _prefix=prefix, _last_sized=())
        try:
            if self._bank and self._bank.size == size:
                # What there is to warn of has been said for this size.
                with warnings.catch_warnings(action="ignore", category=SettingWarning):
                    bank = Bank(self._file, reading, size, prefix, antennas)
            else:
                bank = Bank(self._file, reading, size, prefix, antennas)
                # That of the whole file, by which the waveform's chirp was chosen.
                other._max_doppler = bank.fastest_turn()
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        other._bank, other.doppler_sign = bank, bank.doppler_sign
        other.has_independent_pairs = bank.drawn_together == 1
        return other

    def sample(
        self,
        batch_shape: Sequence[int],
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Channel:
        return self._for(num_samples, (1, 1))._fitted.draw(tuple(batch_shape), generator, dtype)

    def sample_array(
        self,
        batch_shape: Sequence[int],
        receive: int,
        transmit: int,
        num_samples: int,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> ArrayChannel:
        model = self._for(num_samples, (receive, transmit))
        pairs = model._fitted.draw((*batch_shape, receive, transmit), generator, dtype)
        return ArrayChannel.of_pairs(pairs)

    def delays(self, num_samples: int) -> list[int]:
        return self.sized(num_samples)._fitted.lags

    def max_doppler(self) -> float:
        """For gains over time it is measured: see :func:`measured_doppler`."""
        if self._bank is None:
            raise InputError("a stored channel's nu_max depends on N; ask model.sized(N) for it")
        return self._max_doppler

    @property
    def spacing_in_use(self) -> float | None:
        """The subcarrier spacing, if it is what sets the sample rate."""
        given = self._given_rate or "sample_rate_hz" in self._file.arrays
        return self._spacing if self._bank and self._bank.rate and not given else None

    def sample_rate_for(self, num_samples: int) -> float | None:
        return self.sized(num_samples)._fitted.rate

    def derived(self, num_samples: int) -> str:
        model = self.sized(num_samples)
        bank, names = model._fitted, ", ".join(self._file.names)
        count, paths = len(bank.delays) // bank.drawn_together, bank.delays.shape[1]
        kind = "realisations" if model.has_independent_pairs else "arrays"
        scaled = {"file": ", scaled to 1", "each": ", each scaled to 1", "none": ""}[self.normalize]
        return (
            f"{len(bank.rows)} of {count} {kind} of {paths} paths, mean power "
            f"{bank.mean_power:.3g}{scaled}, {derived_text(model, num_samples, bank.rate)}. "
            + "; ".join([f"Read {names}", *bank.notes])
        )

    def describe(self) -> dict[str, Any]:
        """Holds a digest of the file's numbers in place of its name: the file can be replaced."""
        # A matrix of taps has these axes unless it is said otherwise.
        plain = (self._file.form, self.axes) == ("taps", "RL")
        return {
            "class": super().describe()["class"],
            "content": self._file.digest,
            "part": self.part,
            "normalize": self.normalize,
            "doppler_sign": self.doppler_sign,
            "frame_axis": self.frame_axis,
            "sample_rate_hz": self._given_rate,
            "subcarrier_spacing_hz": self._spacing,
            **({} if self.pulse is None else self.pulse.describe()),
            **({} if self.axes is None or plain else {"axes": self.axes}),
            **(self._bank.identity if self._bank else {}),
        }


def share_realisations(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two described channels draw from overlapping parts of one file."""
    if "content" not in first or first["content"] != second.get("content"):
        return False
    return max(first["part"][0], second["part"][0]) < min(first["part"][1], second["part"][1])
