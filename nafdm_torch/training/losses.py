"""Losses. The functions take logits and bits as floats, both ``[B, frame_bits]``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from nafdm_torch.channels import Channel
from nafdm_torch.detectors import Detection
from nafdm_torch.errors import InputError
from nafdm_torch.frames import Frames
from nafdm_torch.receivers.compensator import Compensator, learning_compensator

Loss = Callable[[Tensor, Tensor], Tensor]
# Of Newton's method, each of which at most doubles the scale or quarters it.
SCALE_STEPS = 8


def cross_entropy(logits: Tensor, bits: Tensor) -> Tensor:
    """Bitwise cross-entropy of each frame, ``[B]``."""
    return binary_cross_entropy_with_logits(logits, bits.to(logits), reduction="none").mean(-1)


def squared_error(logits: Tensor, bits: Tensor) -> Tensor:
    """Mean squared error of each frame's bit probabilities, ``[B]``."""
    return (logits.sigmoid() - bits.to(logits)).square().mean(-1)


def rate_loss(logits: Tensor, bits: Tensor) -> Tensor:
    """1 less the bit-metric rate of each frame, ``[B]``: what a decoder loses of each bit.

    As in the results, the batch's logits are taken at their best scale. So it does not calibrate
    them, as the cross-entropy does.
    """
    margins, scale = (logits * (2 * bits - 1)).detach(), logits.new_ones(())
    for _ in range(SCALE_STEPS):
        wrong = torch.sigmoid(-scale * margins)
        slope, bend = (margins * wrong).sum(), (margins**2 * wrong * (1 - wrong)).sum()
        scale = (scale + slope / bend.clamp_min(1e-30)).clamp(scale / 4, 2 * scale)
    return cross_entropy(scale * logits, bits) / math.log(2)


class NMSE:
    """The loss on a receiver's estimates of the channel. A subclass may measure them otherwise."""

    def __call__(self, estimate: Channel, true: Channel) -> Tensor:
        """The squared error of each frame's taps over the batch's mean power, ``[B]``."""
        return true.squared_distance(estimate) / true.power().mean().detach()


class Misfit:
    """The loss on the frames that a compensator hands its detector, which it leaves as it is."""

    def __call__(self, receiver: nn.Module, frames: Frames) -> Tensor:
        """:meth:`Compensator.misfit` of each frame or codeword, ``[B]``."""
        return self.compensator_in(receiver).misfit(frames).reshape(len(frames), -1).mean(-1)

    @staticmethod
    def compensator_in(receiver: nn.Module) -> Compensator:
        if (compensator := learning_compensator(receiver)) is None:
            raise InputError(
                "loss=misfit needs a Compensator that learns; train one, as with "
                "detector.compensation=learned, or set loss=bce"
            )
        return compensator


AnyLoss = Loss | NMSE | Misfit
LOSSES: dict[str, AnyLoss] = {
    "bce": cross_entropy,
    "mse": squared_error,
    "rate": rate_loss,
    "nmse": NMSE(),
    "misfit": Misfit(),
}


def kind_of(loss: AnyLoss) -> str:
    return "nmse" if isinstance(loss, NMSE) else "misfit" if isinstance(loss, Misfit) else "bits"


def no_estimate() -> InputError:
    return InputError(
        "loss=nmse needs an estimate of the channel; train a Receiver, as with pilot=embedded "
        "detector.estimation=pilot, or a network whose answer has the attribute channel"
    )


def estimates_in(found: Detection) -> tuple[Channel, ...]:
    if found.channel is None:
        raise no_estimate()
    return found.estimates or (found.channel,)


def by_frame(loss: Loss, logits: Tensor, bits: Tensor, even_weights: bool) -> Tensor:
    """``[B]`` from a loss that gives a value for each bit, for each frame, or for the batch."""
    bits = bits.to(logits)
    values = loss(logits, bits)
    if not isinstance(values, Tensor) or (values.ndim and len(values) != len(logits)):
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(f"the loss returned {found}, but must give one value, or one a frame")
    if values.ndim:
        return values.reshape(len(logits), -1).mean(-1)
    if even_weights:
        return values.expand(len(logits))
    frames = zip(logits.split(1), bits.split(1), strict=True)
    return torch.stack([loss(*frame) for frame in frames])
