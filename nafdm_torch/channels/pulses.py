"""The pulse of transmit and receive filter together, which spreads a path over several taps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.errors import no_effect

SHAPES = ("sinc", "raised_cosine")
ROLLOFF, MARGIN = 0.25, 6


@dataclass
class Pulse:
    """A path of delay tau adds p(l - tau) of itself to the tap l.

    Attributes:
        shape: ``"sinc"`` or ``"raised_cosine"``.
        rolloff: Of the raised cosine, from 0 to 1.
        margin: The taps run from ``-margin`` to ``ceil(longest delay) + margin``, as in Sionna.
        longest: A delay that the taps cover even where no path is that late.
    """

    shape: str = "sinc"
    rolloff: float = ROLLOFF
    margin: int = MARGIN
    longest: float = 0

    def __post_init__(self) -> None:
        checks.one_of("pulse", self.shape, SHAPES)
        self.rolloff = checks.real_number("rolloff", self.rolloff, 0, 1)
        self.margin = checks.whole_number("pulse_margin", self.margin, 0, checks.MAX_PATHS // 4)

    @classmethod
    def chosen(
        cls, pulse: str | None = None, rolloff: float = ROLLOFF, pulse_margin: int = MARGIN
    ) -> "Pulse | None":
        """From a channel's options."""
        if pulse != "raised_cosine" and rolloff != ROLLOFF:
            no_effect("channel.rolloff", "unless channel.pulse=raised_cosine")
        if pulse is None and pulse_margin != MARGIN:
            no_effect("channel.pulse_margin", "without channel.pulse")
        return None if pulse is None else cls(pulse, rolloff, pulse_margin)

    def lags(self, longest: float) -> list[int]:
        """The delays of the taps, for paths up to the delay ``longest``."""
        last = math.ceil(round(max(longest, self.longest), 6)) + self.margin
        checks.whole_number("number of taps", last + self.margin + 1, 1, checks.MAX_PATHS)
        return list(range(-self.margin, last + 1))

    def weights(self, delays: Tensor, lags: Sequence[int]) -> Tensor:
        """``[..., P]`` in float64 to ``[..., L, P]``."""
        time = delays.new_tensor(lags)[:, None] - delays[..., None, :]
        if self.shape == "sinc":
            return torch.sinc(time)
        # cos(pi b t) / (1 - (2 b t)^2), in a form that has no 0/0.
        taper = torch.sinc(self.rolloff * time + 0.5) + torch.sinc(self.rolloff * time - 0.5)
        return torch.sinc(time) * taper * (math.pi / 4)

    def describe(self) -> dict[str, Any]:
        rolloff = {"rolloff": self.rolloff} if self.shape == "raised_cosine" else {}
        return {"pulse": self.shape, "pulse_margin": self.margin, **rolloff}
