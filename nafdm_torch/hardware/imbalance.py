"""A mixer whose two branches differ, or which adds a constant."""

import cmath
import math

from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.description import Described


class IQImbalance(Described):
    """The branch Q has the gain g against I, and is off the right angle by phi.

    That gives mu r + nu conj(r), with mu and nu in the ratio of 1 + g exp(-j phi) to
    1 - g exp(j phi). They are scaled so that mu is real, and the mean power stays.

    Args:
        gain_db: 20 log10 g.
        phase_deg: phi.
    """

    def __init__(self, gain_db: float = 0.0, phase_deg: float = 0.0) -> None:
        super().__init__()
        self.gain_db = checks.real_number("gain_db", gain_db, -20, 20)
        self.phase_deg = checks.real_number("phase_deg", phase_deg, -60, 60)
        self.options.update(gain_db=self.gain_db, phase_deg=self.phase_deg)

    @property
    def name(self) -> str:
        return f"I/Q imbalance of {self.gain_db:g} dB and {self.phase_deg:g}°"

    @property
    def image(self) -> complex:
        """nu / mu."""
        branch = cmath.rect(10 ** (self.gain_db / 20), math.radians(self.phase_deg))
        return (1 - branch) / (1 + branch.conjugate())

    def forward(self, samples: Tensor) -> Tensor:
        return (samples + self.image * samples.conj()) / math.hypot(1, abs(self.image))


class DCOffset(Described):
    """Adds a constant, as a mixer does whose oscillator leaks into its input. It does not fade.

    Args:
        level_db: Its power over the mean power that is sent.
        phase_deg: Its phase.
    """

    def __init__(self, level_db: float = -30.0, phase_deg: float = 0.0) -> None:
        super().__init__()
        self.level_db = checks.real_number("level_db", level_db, -checks.MAX_SNR_DB, 60)
        self.phase_deg = checks.real_number("phase_deg", phase_deg, -360, 360)
        self.options.update(level_db=self.level_db, phase_deg=self.phase_deg)

    @property
    def name(self) -> str:
        return f"DC at {self.level_db:g} dB"

    def forward(self, samples: Tensor) -> Tensor:
        return samples + cmath.rect(10 ** (self.level_db / 20), math.radians(self.phase_deg))
