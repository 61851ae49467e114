"""The classical baseline on real radios."""

import math

import torch
from torch import Tensor, nn

from nafdm_torch.detectors.common.learned import per_layer
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.receivers.compensator import Compensator
from nafdm_torch.receivers.phase_filter import PhaseFilter
from nafdm_torch.state import undisturbed
from nafdm_torch.streams import lending_global_generators
from nafdm_torch.waveforms.ici import squared_magnitude

# What is taken to remain of a frame's power when nothing else does.
LEAST_NOISE = 1e-6
# The first answer is worthless where a block leaves more of the frame than this beside its gain.
MOST_DISTORTION = 0.5


class Canceller(Compensator):
    """The turns of a :class:`Compensator` that is told the link's hardware, and learns nothing.

    It subtracts what the true transmitter makes of the mean symbols, and follows the phase with
    Wiener's filter. The distortion of a converter and an imbalance is added to the noise. A
    clock, DC and a ``receive_block`` are run on the expected frame too, unless that is random.

    With ``turns=1`` all distortion is taken as noise: the detector gets Bussgang's gain, the frame
    without its carrier offset, and the true power of what is left.
    """

    needs = "hardware"
    stored_keys = ("turns",)

    def __init__(self, link: Link, detector: nn.Module, turns: int = 8) -> None:
        radio, size = link.hardware, link.waveform.num_samples
        if not radio.blocks:
            raise InputError(
                "a canceller is told the link's hardware, but that is ideal; set some, as in "
                "amplifier.backoff_db=3"
            )
        offset, walk = radio.oscillator.in_a_frame(size) if radio.oscillator else (0.0, 0.0)
        strays, steps = radio.oscillator.mask_variances(size) if radio.oscillator else (0.0, 0.0)
        super().__init__(link, detector, turns, ["oscillator"] if offset or walk or strays else [])
        self.options = {k: self.options[k] for k in ("detector", "turns")} | radio.describe()
        self._transmit, later = link.sent, self.options["turns"] - 1
        with torch.no_grad():
            frames = link.typical_frames(torch.complex128)
            sent = link.sent(frames)
            rest = radio._replace(transmit_block=None, amplifier=None, oscillator=None)
            with undisturbed(radio.receive_block), lending_global_generators(0):
                generator, known = torch.Generator(), rest._replace(converter=None)
                received = rest.receive(sent, generator, False)
                heard, again = (known.receive(sent, generator, False) for _ in range(2))
        self._gain, distortion = _linear_part(received, frames)
        self._receive_gain, left = _linear_part(received, sent)
        self._receiving = None
        run = [name for name in ("dc_offset", "clock", "receive_block") if name in radio.blocks]
        if run and left > MOST_DISTORTION:
            raise InputError(
                f"a canceller starts from the hardware's linear gain, but {' with '.join(run)} "
                f"leaves {100 * left:.0f} % of the power beside that; undo it in a Stage of your "
                "own"
            )
        if run and torch.equal(heard, again):
            self._receiving, (_, left) = known, _linear_part(received, heard)
        if self.phase is not None:
            # A mask is followed as a walk that strays as far.
            like_a_walk = math.hypot(walk, math.sqrt(6 * strays))
            self.phase = PhaseFilter(later, max(like_a_walk, LEAST_NOISE), offset)
        # The variance of a walk about its mean, and that of one step, which no filter follows.
        first, floor = distortion + walk**2 / 6 + strays, left + walk**2 / size + steps / 2
        self.log_first_noise = per_layer("first_noise", first + LEAST_NOISE, 1)
        self.log_floor = per_layer("floor", floor + LEAST_NOISE, later)
        for value in self.own_parameters():
            value.requires_grad_(False)

    def gain(self, like: Tensor) -> Tensor:
        return like.new_ones(()) * self._gain

    def sent(self, samples: Tensor) -> Tensor:
        return self._receive_gain * self._transmit(samples)

    def heard(self, samples: Tensor) -> Tensor:
        if self._receiving is None:
            return samples
        heard = self._receiving.receive(samples / self._receive_gain, torch.Generator(), False)
        return self.waveform.without_prefixes(heard) if self._receiving.dc_offset else heard

    def take_values(self, stored: StoredDetector) -> None:
        """All its values follow from the link."""


def _linear_part(output: Tensor, given: Tensor) -> tuple[complex, float]:
    """The best gain from one to the other, and the share of the output that it leaves."""
    gain = (output * given.conj()).sum() / squared_magnitude(given).sum()
    left = squared_magnitude(output - gain * given).sum() / squared_magnitude(output).sum()
    return complex(gain), left.item()
