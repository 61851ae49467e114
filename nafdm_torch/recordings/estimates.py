"""Whether a receiver's answer explains frames whose channel is not known."""

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.constellation import LABELS, QAM
from nafdm_torch.detectors import Detection
from nafdm_torch.link import Link
from nafdm_torch.recordings.fit import FAR
from nafdm_torch.waveforms.ici import squared_magnitude

# A weak detector's own errors leave up to this share of the signal.
DETECTOR_ERRORS = 0.1
# An estimated noise variance takes up any misfit, so there an SNR below this is the sign.
# It is for 4QAM, and moves with the order.
LEAST_SNR_DB = 6.0
# Other labels are named if they leave no more than this share of the errors.
FEWER_ERRORS = 0.5


def unexplained(link: Link, received: Tensor, found: Detection) -> Tensor:
    """For each frame ``[B]``: what the answer leaves of it, its noise, and its channel's power."""
    assert found.channel is not None and found.noise_var is not None
    left = received - found.channel.apply(link.modulate(found.bits, received.dtype))
    return torch.stack(
        [squared_magnitude(left).mean(-1), found.noise_var, found.channel.power()], -1
    )


def misfit_problem(link: Link, table: Tensor, noise_given: bool) -> str:
    """What to tell the user, from the rows of :func:`unexplained`; empty if the frames fit."""
    assert link.pilot is not None and link.framing is not None
    (left, noise, power), (delays, doppler) = table.T, link.framing.spread
    snr_db = 10 * (power / noise.clamp_min(1e-300)).median().clamp_min(1e-6).log10()
    if noise_given and (left > FAR * noise + DETECTOR_ERRORS * power).double().mean() > 0.5:
        ratio = (left / noise.clamp_min(1e-300)).median()
        sign = f"the estimated channel leaves {ratio:.3g} times what noise_var explains"
    elif not noise_given and snr_db < LEAST_SNR_DB + link.constellation.snr_offset_db:
        sign = f"the estimated SNR is only {snr_db:.0f} dB"
    else:
        return ""
    return (
        f"the frames may not fit: {sign}. Check the waveform and the pilot, here a "
        f"{link.pilot.name} with pilot.share={link.pilot.share:g}, pilot.max_delay={delays[-1]} "
        f"and pilot.max_doppler={doppler:.3g}"
    )


def labels_problem(qam: QAM, symbols: np.ndarray, bits: np.ndarray) -> str:
    """Names the labels under which the decided symbols carry the given bits, if they are others."""

    def errors(alphabet: QAM) -> int:
        return int(((alphabet.demap(torch.from_numpy(symbols), 1.0) > 0).numpy() != bits).sum())

    best = min((QAM(qam.order, labels) for labels in LABELS), key=errors)
    if errors(qam) > 0.1 * bits.size and errors(best) < FEWER_ERRORS * errors(qam):
        return (
            f"the bits have other labels. Nothing was switched; set modulation.labels={best.labels}"
        )
    return ""
