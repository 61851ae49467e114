"""Whether the errors against the true bits are about as many as the logits expect."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.link import Link
from nafdm_torch.receivers import Receiver
from nafdm_torch.recordings.fit import FLOOR, SUSPECT
from nafdm_torch.recordings.layout import Recording
from nafdm_torch.waveforms.ici import squared_magnitude

# The odds of an error may be this many times those that the logits state.
OVERCONFIDENCE = 3.0
FEWEST_ERRORS, WORST_FRAMES = 10, 32
# The share of the signal that an estimated channel may miss, however little noise there is.
MODEL_FLOOR = 1e-3


def stated_errors(logits: Tensor) -> float:
    """How many of the decisions the logits expect to be wrong."""
    return torch.sigmoid(-logits.abs()).sum().item()


def confidence_problem(
    errors: np.ndarray, stated: float, width: int, misfits: Callable[[np.ndarray], np.ndarray]
) -> str:
    """What to tell the user; empty if the logits were about right, or the detector is to blame.

    Args:
        errors: Of each frame, ``[F]``.
        stated: Their total as the logits expect it.
        width: The bits of a frame.
        misfits: For some frames: what their true bits leave of each, over what noise could leave.
    """
    count, total = int(errors.sum()), width * len(errors)
    expected = OVERCONFIDENCE * stated / (total - stated)
    if count < FEWEST_ERRORS + stated or count <= expected * (total - count):
        return ""
    # Iterative detectors fail with confidence now and then, on frames that the true bits explain.
    worst = np.sort(np.argsort(-errors, kind="stable")[: min(WORST_FRAMES, (errors > 0).sum())])
    if np.average(misfits(worst), weights=errors[worst]) < 1:
        return ""
    return (
        f"the BER is {count / total:.4g} where the logits state {stated / total:.2g}, and the "
        "given bits do not explain the frames"
    )


def given_misfits(recording: Recording, link: Link, frames: np.ndarray) -> np.ndarray:
    few, device = recording.select(frames), link.waveform.device
    channel = link.waveform.behind_prefix(few.observation().channel.to(device))
    return _misfits(few, link, lambda *_: channel, FLOOR)


def estimated_misfits(
    recording: Recording, link: Link, receiver: Receiver, frames: np.ndarray
) -> np.ndarray:
    """Under the channel that suits the true bits best."""
    return _misfits(recording.select(frames), link, receiver.with_known_data, MODEL_FLOOR)


def power_left(link: Link, received: Tensor, channel: Channel, bits: Tensor) -> Tensor:
    """What these bits leave of each frame, as a mean over its samples and antennas, ``[F]``."""
    left = received - channel.apply(link.modulate(bits, received.dtype))
    return squared_magnitude(left).flatten(1).mean(-1)


def _misfits(few: Recording, link: Link, known: Callable[..., Channel], floor: float) -> np.ndarray:
    received, noise_var, bits = few.tensors(link.waveform.device)
    assert bits is not None
    channel = known(received, noise_var, bits)
    left = power_left(link, received, channel, bits)
    # With four standard deviations of the mean power of this much noise.
    allowed = (SUSPECT + 4 / received.numel() ** 0.5) * (noise_var + floor * channel.power())
    return (left / allowed.clamp_min(1e-300)).cpu().numpy()
