"""Pilots, and where they leave the data of a frame."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.channels import Channel, ChannelModel
from nafdm_torch.constellation import QAM
from nafdm_torch.description import Described
from nafdm_torch.errors import InputError, SettingWarning
from nafdm_torch.waveforms import NAFDM, Waveform
from nafdm_torch.waveforms.fourier import phasor

ROUNDING = 1e-6


class Spread(NamedTuple):
    """All that a receiver assumes of the channel: the whole delays of its taps, and nu_max."""

    delays: range
    max_doppler: float

    def describe(self) -> dict[str, Any]:
        return {"delays": [self.delays[0], self.delays[-1]], "max_doppler": self.max_doppler}

    @property
    def bins_a_tap(self) -> int:
        return 2 * math.ceil(self.max_doppler - ROUNDING) + 1


@dataclass(frozen=True, eq=False)
class Framing:
    """A pilot on one link. A frame is s = samples + amplitude A^H x, with x zero outside ``slots``.

    Attributes:
        samples: The pilot in time, ``[N]``; its mean power is the pilot's share.
        slots: The subcarriers that carry data, ``[K]``.
        amplitude: Of the data, which makes the mean power of a frame 1.
    """

    waveform: Waveform
    constellation: QAM
    spread: Spread
    samples: Tensor
    slots: Tensor
    amplitude: float

    @property
    def has_guards(self) -> bool:
        return len(self.slots) < len(self.samples)

    def modulate(self, symbols: Tensor) -> Tensor:
        """Data symbols ``[..., K]`` to frames ``[..., N]``."""
        data = self.waveform.modulate(self.placed(symbols, symbols.new_zeros(len(self.samples))))
        return self.samples.to(data) + self.amplitude * data

    def placed(self, values: Tensor, others: Tensor) -> Tensor:
        """Symbols or logits of the data among ``others``, which has those of a full frame."""
        if not self.has_guards:
            return values
        full = others.to(values).expand(*values.shape[:-1], -1)
        return full.index_copy(-1, self._places(others).to(values.device), values)

    def picked(self, values: Tensor) -> Tensor:
        """The data's part of a full frame's symbols, bits or logits."""
        if not self.has_guards:
            return values
        return values.index_select(-1, self._places(values).to(values.device))

    def _places(self, full: Tensor) -> Tensor:
        each = full.shape[-1] // len(self.samples)
        return (self.slots[:, None] * each + torch.arange(each)).flatten()

    @cached_property
    def filling(self) -> Tensor:
        """The bits of a full frame that :meth:`without_pilot` takes for those outside the slots."""
        count = len(self.samples) * self.constellation.bits_per_symbol
        return torch.from_numpy(np.random.RandomState(0).randint(2, size=count))

    @cached_property
    @torch.no_grad()
    def _surplus(self) -> Tensor:
        symbols = self.constellation.map(self.filling, torch.complex128)
        symbols[self.slots] = 0
        filled = self.waveform.modulate(symbols.to(self.waveform.device)).cpu()
        return self.samples - self.amplitude * filled

    def without_pilot(
        self, received: Tensor, channel: Channel, noise_var: Tensor
    ) -> tuple[Tensor, Channel, Tensor]:
        """The frames as any detector expects them: no pilot, N symbols, and those of unit energy.

        The subcarriers without data get fixed symbols, as if those had gone through ``channel``.
        """
        echo = self.waveform.behind_prefix(channel).apply(self._surplus.to(received))
        return (received - echo) / self.amplitude, channel, noise_var / self.amplitude**2

    def sends_as(self, other: "Framing") -> bool:
        if len(self.samples) != len(other.samples) or not torch.equal(self.slots, other.slots):
            return False
        return torch.allclose(self.samples, other.samples, atol=1e-4)


class Pilot(Described):
    """Base class. A subclass writes :meth:`place`.

    Args:
        share: Of the frame's energy.
        max_delay: The longest delay that the frame and its receiver are laid out for, in samples.
        max_doppler: Likewise nu_max. None takes either from the link's channel.
    """

    name: ClassVar[str] = "pilot"

    def __init__(
        self, share: float = 0.1, max_delay: int | None = None, max_doppler: float | None = None
    ) -> None:
        super().__init__()
        self.share = checks.real_number("share", share)
        if not 0 < self.share < 1:
            raise InputError(f"share={share} is outside (0, 1); 0.1 is a tenth of the energy")
        if max_delay is not None:
            max_delay = checks.whole_number("max_delay", max_delay, 0, checks.MAX_DELAY)
        if max_doppler is not None:
            max_doppler = checks.real_number("max_doppler", max_doppler, 0)
        self.max_delay, self.max_doppler = max_delay, max_doppler
        self.options.update(share=self.share, max_delay=max_delay, max_doppler=max_doppler)

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        """The pilot's samples ``[N]`` at any power, and the subcarriers ``[K]`` left for data."""
        raise NotImplementedError

    def design_doppler(self, of_channel: float) -> float:
        """The Doppler that the waveform's chirp rate should be matched to."""
        return of_channel if self.max_doppler is None else self.max_doppler

    def laid_out(self, waveform: Waveform, qam: QAM, model: ChannelModel) -> Framing:
        if any(True for _ in waveform.parameters()):
            raise InputError("a pilot needs a fixed waveform; leave waveform.learnable empty")
        size = waveform.num_subcarriers
        delays = model.delays(size)
        # A pulse reaches as far past the longest delay as before the delay 0.
        first = min(0, *delays)
        last = max(delays) if self.max_delay is None else self.max_delay - first
        doppler = model.max_doppler() if self.max_doppler is None else self.max_doppler
        spread = Spread(range(first, last + 1), float(doppler))
        samples, slots = self.place(waveform, spread)
        checks.last_dimension("the pilot", samples, size)
        samples = samples.to("cpu", torch.complex128)
        samples = samples * math.sqrt(self.share * size) / samples.norm()
        amplitude = math.sqrt((1 - self.share) * size / len(slots))
        return Framing(waveform, qam, spread, samples, slots.cpu(), amplitude)


class GapPilot(Pilot):
    """A chirp in the middle of the (1 - alpha) N bins that compression frees. It costs no symbol.

    >>> from nafdm_torch import NAFDM, QAM, Link
    >>> Link(NAFDM(256, alpha=0.85), QAM(4), pilot=GapPilot(share=0.1)).frame_bits
    512
    """

    name = "gap pilot"

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        size, alpha = waveform.num_subcarriers, waveform.value("alpha")
        needed = 2 * _reach(waveform, spread, "gap")
        if (gap := size - alpha * (size - 1)) < needed - ROUNDING:
            lower = math.floor((size - needed) / max(size - 1, 1) * 1000) / 1000
            ways = [f"waveform.alpha={lower:g} or less"] * (lower > 0)
            if alpha < 1:
                longer = math.ceil((needed - alpha) / (1 - alpha) - ROUNDING)
                ways.append(f"waveform.num_subcarriers={longer} or more")
            raise InputError(
                f"pilot=gap has no room: it needs {needed:.4g} bins between the last subcarrier "
                f"and the first, and alpha={alpha:g} leaves {gap:.4g} at N={size}; set "
                f"{', or '.join(ways or ['pilot=superimposed'])}"
            )
        _check_rate(waveform, spread, "gap")
        return _chirp(size, waveform.value("c1"), round(size - gap / 2)), torch.arange(size)


class EmbeddedPilot(Pilot):
    """AFDM's pilot (arXiv 2204.12798): one subcarrier, with Q empty bins on either side.

    Q = (l_max + 1)(2 (ceil(nu_max) + margin) + 1) - 1, or more if the chirp rate spreads the
    paths further.

    Args:
        margin: Bins on either side of a path for the skirts of a fractional Doppler. The chirp
            rate should allow for it too: c1 = (2 (ceil(nu_max) + margin) + 1) / 2N.
        position: The pilot's subcarrier.
    """

    name = "embedded pilot"

    def __init__(
        self,
        share: float = 0.1,
        margin: int = 0,
        position: int = 0,
        max_delay: int | None = None,
        max_doppler: float | None = None,
    ) -> None:
        super().__init__(share, max_delay, max_doppler)
        self.margin = checks.whole_number("margin", margin)
        self.position = checks.whole_number("position", position)

    def design_doppler(self, of_channel: float) -> float:
        return super().design_doppler(of_channel) + self.margin

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        size, alpha = waveform.num_subcarriers, waveform.value("alpha")
        reach = math.ceil(_reach(waveform, spread, "embedded") - ROUNDING) + 2 * self.margin
        guards = max(len(spread.delays) * (spread.bins_a_tap + 2 * self.margin) - 1, reach)
        position = checks.whole_number("pilot.position", self.position, 0, size - 1)
        apart = alpha * (torch.arange(size, dtype=torch.float64) - position).abs()
        slots = (torch.minimum(apart, size - apart) > guards + 1 - ROUNDING).nonzero()[:, 0]
        if not len(slots):
            least = 2 * guards + 2 if alpha == 1 else math.ceil((2 * guards + 3) / alpha)
            raise InputError(
                f"pilot=embedded has no room: with its guards it takes {2 * guards + 1} bins, "
                f"which leaves no data at N={size}; set waveform.num_subcarriers={least} or "
                "more, or pilot=superimposed"
            )
        _check_rate(waveform, spread, "embedded")
        return waveform.subcarriers(torch.tensor(position, device=waveform.device)), slots


class SuperimposedPilot(Pilot):
    """A chirp on top of the data, on any waveform. It needs no room, and the data disturb it.

    Args:
        spacing: The chirp's rate 2 N c, which is how many bins a sample of delay moves it. None is
            AFDM's own, 2 ceil(nu_max) + 1.
    """

    name = "superimposed pilot"

    def __init__(
        self,
        share: float = 0.2,
        spacing: float | None = None,
        max_delay: int | None = None,
        max_doppler: float | None = None,
    ) -> None:
        super().__init__(share, max_delay, max_doppler)
        self.spacing = None if spacing is None else checks.real_number("spacing", spacing, 1)

    def place(self, waveform: Waveform, spread: Spread) -> tuple[Tensor, Tensor]:
        size = waveform.num_subcarriers
        if size < (needed := len(spread.delays) * spread.bins_a_tap):
            raise InputError(
                f"pilot=superimposed has no room: {len(spread.delays)} taps with Dopplers up to "
                f"{spread.max_doppler:.3g} take {needed} bins; set waveform.num_subcarriers="
                f"{needed} or more"
            )
        spacing = spread.bins_a_tap if self.spacing is None else self.spacing
        return _chirp(size, spacing / (2 * size), 0), torch.arange(size)


def _chirp(size: int, rate: float, first_bin: int) -> Tensor:
    time = torch.arange(size, dtype=torch.float64)
    return phasor(rate * time**2 + first_bin * time / size)


def _reach(waveform: Waveform, spread: Spread, kind: str) -> float:
    """How many bins apart two paths can move one subcarrier."""
    if not isinstance(waveform, NAFDM):
        raise InputError(
            f"pilot={kind} is for AFDM and nAFDM, not for {waveform.name}; set pilot=superimposed"
        )
    rate = 2 * waveform.num_subcarriers * abs(waveform.value("c1"))
    return max(1, rate * (len(spread.delays) - 1) + 2 * spread.max_doppler)


def _check_rate(waveform: Waveform, spread: Spread, kind: str) -> None:
    """One chirp shows a delay as a shift of 2 N c1 bins, which a Doppler must not mimic."""
    size = waveform.num_subcarriers
    rate = 2 * size * abs(waveform.value("c1"))
    if len(spread.delays) > 1 and rate < max(1 - ROUNDING, 2 * spread.max_doppler + ROUNDING):
        message = (
            f"pilot={kind} cannot tell a delay from a Doppler: 2 N c1 is {rate:.3g}, and Dopplers "
            f"span {2 * spread.max_doppler:.3g} bins; set waveform.c1={spread.bins_a_tap}/"
            f"{2 * size}, or pilot=superimposed"
        )
        if rate < max(1 - ROUNDING, spread.max_doppler):
            raise InputError(message)
        warnings.warn(message, SettingWarning, stacklevel=5)
