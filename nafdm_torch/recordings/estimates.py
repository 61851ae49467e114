"""Whether a receiver's answer explains frames whose channel is not known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor

from nafdm_torch.constellation import LABELS, QAM, Constellation
from nafdm_torch.detectors import Detection
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.recordings.fit import FAR
from nafdm_torch.recordings.layout import Recording
from nafdm_torch.recordings.pilot_search import pilot_problem
from nafdm_torch.recordings.trust import explained
from nafdm_torch.waveforms.ici import squared_magnitude

# A weak detector's own errors leave up to this share of the signal.
DETECTOR_ERRORS = 0.1
# An estimated noise variance takes up any misfit, so there an SNR below this is the sign.
# It is for 4QAM, and moves with the order.
LEAST_SNR_DB = 6.0
# Other labels are named if they leave no more than this share of the errors.
FEWER_ERRORS = 0.5
FRAMES_TRIED = 256
# How often noise alone may pass for a pilot; and the least of it that lies beside the pilot.
CHANCE, LEAST_LEFT = 1e-3, 0.4


class Outcome(NamedTuple):
    """A receiver's run over a recording.

    Attributes:
        recording: With the noise variances that were given or estimated.
        table: The rows of :func:`unexplained`.
        symbols: As they were decided, ``[F, K]``.
    """

    recording: Recording
    noise_given: bool
    table: np.ndarray
    symbols: np.ndarray


def unexplained(link: Link, received: Tensor, found: Detection) -> Tensor:
    """For each frame ``[B]``: what the answer leaves of it, its noise, and its channel's power.

    The last column has the bits a symbol that it has to spare.
    """
    assert found.channel is not None and found.noise_var is not None
    fit = explained(link, received, found.channel, found.bits)
    left = squared_magnitude(fit.left).mean((1, 2))
    return torch.stack([left, found.noise_var, found.channel.power(), fit.spare], -1)


def problem(
    outcome: Outcome,
    overconfident: str,
    link: Link,
    receiver: Receiver,
    carrier_offset: float,
    leaves_only_noise: bool = False,
) -> str:
    """What to tell the user, given what the BER says; empty if the frames fit."""
    recording = outcome.recording
    if recording.bits is not None:
        few = np.linspace(0, len(recording) - 1, min(len(recording), FRAMES_TRIED)).astype(int)
        if other := labels_problem(link.constellation, outcome.symbols[few], recording.bits[few]):
            return other
    sign = "; ".join(filter(None, [_misfit(outcome, link, receiver), overconfident]))
    if leaves_only_noise and not sign:
        return ""  # No other pilot could leave less.
    # An estimated noise variance holds the misfit too, and would blunt a receiver that fits.
    lowered = replace(recording, noise_var=recording.noise_var / (1 if outcome.noise_given else 4))
    found = pilot_problem(lowered, link, receiver, carrier_offset, suspected=bool(sign))
    if found or not sign:
        return f"{sign}: {found}" if sign else found
    assert link.pilot is not None and link.framing is not None
    delays, doppler = link.framing.spread
    from_vector = recording.cut is not None and recording.cut.period
    return (
        f"the frames may not fit: {sign}. Check the waveform and the pilot, here the "
        f"{link.pilot.name} with a share of {link.framing.share:.3g}, pilot.max_delay={delays[-1]} "
        f"and pilot.max_doppler={doppler:.3g}"
        + f", and antennas.transmit={link.antennas.transmit}" * link.antennas.is_array
        + "; and where the frames begin, with samples.start and samples.prefix" * bool(from_vector)
    )


def _misfit(outcome: Outcome, link: Link, receiver: Receiver) -> str:
    left, noise, power, _ = outcome.table.T
    if outcome.noise_given:
        if (left > FAR * noise + DETECTOR_ERRORS * power).mean() <= 0.5:
            return ""
        ratio = np.median(left / noise.clip(1e-300))
        return f"the estimated channel leaves {ratio:.3g} times what noise_var explains"
    snr_db = 10 * np.log10(max(np.median(power / noise.clip(1e-300)), 1e-6))
    if snr_db >= LEAST_SNR_DB + link.constellation.snr_offset_db:
        return ""
    noisy = _is_only_noisy(outcome.recording.spread_over(FRAMES_TRIED), link, receiver)
    return "" if noisy else f"the estimated SNR is only {snr_db:.0f} dB"


def _is_only_noisy(few: Recording, link: Link, receiver: Receiver) -> bool:
    """Whether frames of a low estimated SNR fit even so.

    True bits tell at once. Otherwise the pilot must show, and the estimated noise must be there
    beside it too. Wrong data pass for noise, but leave those bins clear. That test is for one
    pilot, so frames of several streams pass.
    """
    assert link.framing is not None
    received, noise_var, bits = few.tensors(link.waveform.device)
    found = receiver(received, noise_var)
    if bits is not None:
        return bool((found.bits != bits).double().mean() < 0.5 - 1 / bits.numel() ** 0.5)
    if link.antennas.transmit > 1:
        return True
    assert found.channel is not None
    pilot, spread = link.framing.samples.to(received).flatten(), link.framing.spread
    left = received - found.channel.apply(link.modulate(found.bits, received.dtype))
    # Each antenna counts as a frame.
    received, left = received.flatten(0, -2), left.flatten(0, -2)
    noise_var = noise_var.repeat_interleave(link.antennas.receive)

    def beside_the_pilot(frames: Tensor, usual: Tensor, reach: int) -> Tensor:
        """The mean power in the bins on either side of it, over each frame's ``usual`` one."""
        power = squared_magnitude(torch.fft.fft(frames * pilot.conj() / pilot.norm()))
        return (power / usual[:, None].clamp_min(1e-300)).mean(0).roll(reach)[: 2 * reach + 1]

    weighted = squared_magnitude(received * pilot / pilot.norm()).sum(-1)
    profile = beside_the_pilot(received, weighted, 3 * len(spread.delays) * spread.bins_a_tap // 2)
    deviance = 2 * len(received) * (profile - profile.log() - 1).sum().item()
    noise_there = beside_the_pilot(left, noise_var, spread.bins_a_tap).mean()
    return bool(chdtrc(len(profile), deviance) < CHANCE and noise_there > LEAST_LEFT)


def labels_problem(qam: Constellation, symbols: np.ndarray, bits: np.ndarray) -> str:
    """Names the labels under which the decided symbols carry the given bits, if they are others."""

    def errors(alphabet: Constellation) -> int:
        return int(((alphabet.demap(torch.from_numpy(symbols), 1.0) > 0).numpy() != bits).sum())

    others = [QAM(qam.order, labels) for labels in LABELS if qam.is_square]
    best = min(others, key=errors, default=qam)
    if errors(qam) > 0.1 * bits.size and errors(best) < FEWER_ERRORS * errors(qam):
        return (
            f"the bits have other labels. Nothing was switched; set modulation.labels={best.labels}"
        )
    return ""
