"""What a transmitter puts on the air, measured on its oversampled signal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.analysis.spectrum import occupied_bandwidth, papr_db
from nafdm_torch.hardware import Amplifier
from nafdm_torch.link import Link
from nafdm_torch.state import twin
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.ici import squared_magnitude

SAMPLES, SAMPLES_AT_ONCE = 2**19, 2**17
#: Nothing is reported that is further below the signal, since rounding lies there.
FLOOR_DB = -120.0
# A sampled band of fewer channels than this folds the leakage back, or leaves much of it out.
LEAST_CHANNELS = 2.5


class Emissions(NamedTuple):
    """Of one transmit antenna.

    Attributes:
        frequency: From the carrier, over the sample rate, in rising order.
        spectrum: The share of the amplifier's output power at each frequency.
        bandwidth: Of the pulse, over the sample rate.
        evm: The rms error after the matched filter, over the rms of the undistorted part.
        papr_db: Of each frame as it enters the amplifier.
    """

    frequency: Tensor
    spectrum: Tensor
    bandwidth: float
    evm: float
    papr_db: Tensor

    @property
    def density_db(self) -> Tensor:
        """0 dB is what the power would give if it were spread evenly over the sample rate."""
        return _in_db(self.spectrum / (self.frequency[1] - self.frequency[0]))

    @property
    def occupied_bandwidth(self) -> float:
        """The narrowest band with 99 % of the power, over the sample rate."""
        width = len(self.frequency) * (self.frequency[1] - self.frequency[0]).item()
        return width * occupied_bandwidth(self.spectrum)

    @property
    def adjacent_leakage_db(self) -> float:
        """The power in the worse of the two neighbouring channels, over that in the own one.

        Like ``leakage_db``, it is NaN if the spectrum does not span those.
        """
        if not self._spans_neighbours:
            return math.nan
        worse = self._in_channel(-1).maximum(self._in_channel(1))
        return _in_db(worse / self._in_channel(0)).item()

    @property
    def leakage_db(self) -> float:
        """All power outside the own channel, over that within."""
        if not self._spans_neighbours:
            return math.nan
        return _in_db(self.spectrum.sum() / self._in_channel(0) - 1).item()

    @property
    def _spans_neighbours(self) -> bool:
        width = len(self.frequency) * (self.frequency[1] - self.frequency[0]).item()
        return width + 1e-9 >= LEAST_CHANNELS * self.bandwidth

    def _in_channel(self, number: int) -> Tensor:
        channels = (self.frequency / self.bandwidth + 0.5 + 1e-9).floor()
        return self.spectrum[channels == number].sum()

    def text(self) -> str:
        leakage = f"{self.adjacent_leakage_db:.1f} dB"
        if not self._spans_neighbours:
            leakage = "unknown (raise amplifier.oversampling)"
        return (
            f"Sent: adjacent-channel leakage {leakage}, EVM "
            f"{100 * self.evm:.1f} %. One frame in 100 has a PAPR above "
            f"{self.papr_db.quantile(0.99):.1f} dB before the amplifier."
        )


@torch.no_grad()
def emissions(
    link: Link, frames: int | None = None, generator: torch.Generator | None = None
) -> Emissions:
    """Over random frames. Without an amplifier, they are oversampled 4 times with the ideal pulse.

    Each frame is taken to repeat, so the step from one frame to the next adds no leakage. Where
    the link's oversampling has no room for the neighbouring channels, the spectrum of a built-in
    amplifier is taken on a finer grid.

    >>> from nafdm_torch import AFDM, QAM, Amplifier, Link
    >>> sent = emissions(Link(AFDM(256), QAM(16), amplifier=Amplifier(backoff_db=6)))
    >>> round(sent.adjacent_leakage_db), round(100 * sent.evm)
    (-31, 6)
    """
    amplifier, size = _amplifier(link), link.waveform.num_samples
    count = -(-SAMPLES // size) if frames is None else checks.whole_number("frames", frames, 1)
    count, step = -(-count // link.antennas.transmit), max(1, SAMPLES_AT_ONCE // size)
    generator, pulse = generator or generator_for(Stream.ANALYSIS, 0), amplifier.oversampler
    finer = pulse
    if isinstance(amplifier.model, str) and pulse.oversampling < LEAST_CHANNELS * pulse.bandwidth:
        finer = twin(pulse, oversampling=math.ceil(4 * pulse.bandwidth))
    powers, products, peaks = [], [], []
    for first in range(0, count, step):
        bits = torch.randint(2, (min(step, count - first), link.frame_bits), generator=generator)
        ideal = link.modulate(bits.to(link.waveform.device), torch.complex128)
        driving = pulse.up(samples := link.hardware.driving(ideal, generator))
        sent = amplifier.amplify(driving)
        pair = torch.stack([ideal, pulse.down(sent)]).flatten(1)
        products.append(pair @ pair.mH)
        if finer is not pulse:
            sent = amplifier.amplify(driving := finer.up(samples))
        powers.append(squared_magnitude(torch.fft.fft(sent)).flatten(0, -2).sum(0))
        peaks.append(papr_db(driving).flatten())
    power, gram = torch.stack(powers).sum(0).cpu(), torch.stack(products).sum(0).abs().cpu()
    evm = math.sqrt(max(0, (gram[0, 0] * gram[1, 1] / gram[0, 1] ** 2).item() - 1))
    frequency = (torch.arange(len(power), dtype=torch.float64) - len(power) // 2) / size
    spectrum = torch.fft.fftshift(power) / power.sum()
    return Emissions(frequency, spectrum, pulse.bandwidth, evm, torch.cat(peaks).cpu())


def frames_papr_db(link: Link, bits: Tensor) -> Tensor:
    """Of the frames that carry ``bits``, as :func:`emissions` measures it, and with gradients."""
    pulse = _amplifier(link).oversampler
    return papr_db(pulse.up(link.hardware.driving(link.modulate(bits))))


def _amplifier(link: Link) -> Amplifier:
    return link.amplifier or Amplifier(model="linear")


def _in_db(ratio: Tensor) -> Tensor:
    return 10 * ratio.clamp_min(10 ** (FLOOR_DB / 10)).log10()
