"""The transmitter's power amplifier."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nafdm_torch import checks
from nafdm_torch.description import Described
from nafdm_torch.errors import no_effect
from nafdm_torch.hardware.blocks import describe_block, through
from nafdm_torch.hardware.measured import MeasuredAmplifier
from nafdm_torch.hardware.oversampling import FACTOR, ROLLOFF, Oversampler
from nafdm_torch.waveforms.ici import squared_magnitude

MODELS = ("rapp", "saleh", "linear")
SMOOTHNESS = 2.0
# Saleh's fit of a travelling-wave tube (IEEE Trans. Commun., 1981): beta_a, alpha_phi, beta_phi.
SALEH = 1.1517, 4.0033, 9.1040
#: The output power is measured on this many samples, which gives it to about 0.01 dB.
TYPICAL_SAMPLES = 2**15


class Amplifier(Described):
    """Oversamples a frame, amplifies it, and cuts it back to the band, at the mean power 1.

    With u the input over its saturation amplitude, Rapp's output is u / (1 + |u|^2p)^(1 / 2p).
    Saleh's is u / (1 + |u|^2), turned by up to 25 degrees.

    Args:
        backoff_db: The input's saturation power over its mean power.
        model: ``"rapp"``, ``"saleh"``, ``"linear"``, or a module that maps u ``[..., samples]``
            to the output, on any scale. A :class:`MeasuredAmplifier` saturates at its ``peak``.
        smoothness: Rapp's p. A large one clips.
        oversampling: This and the rest are those of :class:`Oversampler`.
    """

    def __init__(
        self,
        backoff_db: float = 3.0,
        model: str | nn.Module = "rapp",
        smoothness: float = SMOOTHNESS,
        oversampling: int = FACTOR,
        pulse: str = "sinc",
        rolloff: float = ROLLOFF,
        band_centre: float = 0.0,
    ) -> None:
        super().__init__()
        self.backoff_db = checks.real_number("backoff_db", backoff_db, -30, checks.MAX_SNR_DB)
        own = isinstance(model, nn.Module)
        self.model = model if own else checks.one_of("model", model, MODELS)
        self.smoothness = checks.real_number("smoothness", smoothness, 0.1, 1000)
        if model != "rapp" and self.smoothness != SMOOTHNESS:
            no_effect("amplifier.smoothness", "unless amplifier.model=rapp")
        self.oversampler = Oversampler(oversampling, pulse, rolloff, band_centre)
        self.options.update(self.oversampler.options)
        self.options.update(backoff_db=self.backoff_db, smoothness=self.smoothness)
        if isinstance(model, MeasuredAmplifier):
            pulse_share = self.oversampler.bandwidth / self.oversampler.oversampling
            model.check_use(self.backoff_db, pulse_share)

    @property
    def name(self) -> str:
        kind = self.model.title() if isinstance(self.model, str) else type(self.model).__name__
        return "" if self.model == "linear" else f"{kind} at a back-off of {self.backoff_db:g} dB"

    def describe(self) -> dict[str, Any]:
        own = {"model": describe_block(self.model)} if isinstance(self.model, nn.Module) else {}
        return super().describe() | own

    def amplify(self, signal: Tensor) -> Tensor:
        """An oversampled signal of mean power 1, with the gain 1 where Rapp's model is linear."""
        saturation = 10 ** (self.backoff_db / 20)
        if isinstance(self.model, MeasuredAmplifier):
            # The phase between a lab's two files is that of its cables.
            drive = self.model.peak / saturation
            return through("amplifier.model", self.model, signal * drive) / (
                drive * self.model.gain
            )
        if isinstance(self.model, nn.Module):
            return saturation * through("amplifier.model", self.model, signal / saturation)
        if self.model == "linear":
            return signal
        power = squared_magnitude(signal) / saturation**2
        if self.model == "saleh":
            squared = power / SALEH[0]
            turn = SALEH[1] * squared / (1 + SALEH[2] * squared)
            return signal * torch.polar(1 / (1 + power), turn)
        # By logarithms, since the power itself overflows at a large p.
        driven = self.smoothness * power.clamp_min(1e-30).log()
        log_gain = nn.functional.softplus(driven, threshold=40) / (-2 * self.smoothness)
        return signal * log_gain.exp()

    def scale(self, typical: Tensor) -> Tensor:
        """The factor that gives frames like ``typical`` ``[..., N]`` the power 1 in the band."""
        sent = self.oversampler.down(self.amplify(self.oversampler.up(typical)))
        return squared_magnitude(sent).mean().rsqrt()

    def forward(self, samples: Tensor, typical: Tensor | None = None) -> Tensor:
        """Frames ``[..., N]`` of mean power 1 to what is sent.

        Args:
            samples: Each row has an amplifier of its own.
            typical: Frames on which the output's power is measured; Gaussian ones by default.
        """
        signal = self.oversampler.up(samples)
        typical = _gaussian(samples.shape[-1]).to(signal) if typical is None else typical
        return self.oversampler.down(self.amplify(signal)) * self.scale(typical)


def _gaussian(size: int) -> Tensor:
    parts = np.random.RandomState(0).standard_normal((-(-TYPICAL_SAMPLES // size), size, 2))
    return torch.view_as_complex(torch.from_numpy(parts / math.sqrt(2 * np.square(parts).mean())))
