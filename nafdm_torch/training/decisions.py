"""Training a compensator on frames whose bits are not known, and judging how that went."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from nafdm_torch.channels import ArrayChannel, Channel
from nafdm_torch.channels.array import check_frames
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Adapter
from nafdm_torch.receivers.compensator import learning_compensator
from nafdm_torch.recordings.reading import Reading, read_variables, refuse_clashes
from nafdm_torch.training.losses import Misfit
from nafdm_torch.training.validation import Validation

#: Weights replace the first ones if they leave at most this share of what those left unexplained.
CLEARLY_BETTER = 0.95
# Above this stated BER, wrong models and wrong decisions can agree with each other.
MOST_STATED_BER = 0.02
# A phase that decisions have moved this far may as well have settled a quarter of a turn off.
MOST_TURN_DEG = 20.0


def check_setting(receiver: nn.Module, has_data: bool, loss: Any) -> None:
    if not has_data:
        raise InputError("labels=decisions is for recorded frames; give them as data.file")
    if learning_compensator(receiver) is None:
        raise InputError(
            "labels=decisions needs a Compensator that learns, since a detector would only grow "
            "surer of its own errors; set detector.compensation=learned"
        )
    if not (loss == "misfit" or isinstance(loss, Misfit)):
        raise InputError("labels=decisions works under loss=misfit alone; leave the loss out")


def unlabelled(source: Any, link: Link, receiver: nn.Module, reading: Reading) -> Frames:
    """With zeros for the bits and for a channel that is estimated, and NaN for unknown noise."""
    needs_channel = Adapter(receiver).needs_channel
    if isinstance(source, Frames):
        received, channel, noise_var = source.received, source.channel, source.noise_var
    else:
        received, channel, noise_var = _read(source, link, reading, needs_channel)
    if needs_channel and (channel is None or noise_var is None):
        raise InputError(
            "the frames lack their channel or noise_var; give both, or send a pilot and estimate "
            "them with a Receiver, as with detector.estimation=joint"
        )
    received, frame, antennas = torch.as_tensor(received), link.received_shape, link.antennas
    check_frames("the stored frames' received", received, frame)
    shape = received.shape[: -len(frame)]
    if not needs_channel:
        # A radio's volts or counts may lie below the detectors' least noise.
        scale = received.abs().double().square().mean().sqrt().item() or 1.0
        received, noise_var = received / scale, None if noise_var is None else noise_var / scale**2
        ends = (antennas.receive, antennas.transmit) if antennas.is_array else ()
        channel = (ArrayChannel if ends else Channel)(received.new_zeros(*ends, 1, frame[-1]))
    bits = torch.zeros(*shape, link.frame_bits, dtype=torch.int8, device=received.device)
    noise_var = torch.as_tensor(torch.nan if noise_var is None else noise_var).to(received.real)
    return Frames(bits, bits, received, channel, noise_var, link.framing)


def _read(source: Any, link: Link, reading: Reading, needs_channel: bool) -> tuple[Any, Any, Any]:
    given = read_variables(source)
    given = given._replace(arrays={k: v for k, v in given.arrays.items() if k != "bits"})
    if given.samples and given.samples.from_radio:
        raise InputError(
            f"the frames in {given.source} must be found first; run nafdm-detect with adapt=true"
        )
    refuse_clashes(given, link.describe())
    if needs_channel and not given.has_channel:
        return None, None, None
    recording = replace(reading, for_training=True).recording(given, link, needs_channel)
    if needs_channel:
        received, channel, noise_var = recording.observation(torch.complex64)
        return received, link.waveform.behind_prefix(channel), noise_var
    received, noise_var, _ = recording.tensors(torch.device("cpu"))
    return received.to(torch.complex64), None, noise_var if "noise_var" in given.arrays else None


def validation_sums(receiver: nn.Module, frames: Frames, logits: Tensor) -> Tensor:
    """A row for ``ValidationSet.scored``, from frames that have the receiver's own answers."""
    left = Misfit.compensator_in(receiver).unexplained(frames).log().mean().item()
    count, stated = frames.bits.numel(), torch.sigmoid(-logits.abs()).sum().item()
    return torch.tensor([count, stated, 0, 0, 0, left * count], dtype=torch.float64)


def doubt(first: Validation, kept: Validation) -> str:
    """Why the ``kept`` weights may be no better than the ``first``; empty if they are."""
    (before,), (after,) = first.ber.values(), kept.ber.values()
    if kept.score > CLEARLY_BETTER * first.score:
        worse = "made things worse" if kept.score > first.score else "did not improve on its start"
        return f"training on its own decisions {worse}, by what they leave of the held-out frames"
    if after > MOST_STATED_BER:
        return (
            "training on its own decisions may have made things worse: they are too doubtful to "
            f"tell, with a stated BER of {before:.1e} at the start and {after:.1e} now. Record at "
            "a higher SNR, or train on known bits"
        )
    return ""


@contextmanager
def watching_the_phase(receiver: nn.Module) -> Iterator[None]:
    """An alphabet that is turned by its own symmetry explains the frames just as well.

    An estimated channel takes its phase from the pilot, and so is safe from that.
    """
    compensator = Misfit.compensator_in(receiver)
    before = compensator.gain(compensator.log_floor).detach()
    yield
    turn = (compensator.gain(compensator.log_floor) / before).angle().rad2deg().abs().item()
    if Adapter(receiver).needs_channel and turn > MOST_TURN_DEG:
        message = (
            f"training on its own decisions may have made things worse: it turned the phase by "
            f"{turn:.0f} degrees, and cannot tell that from a turned alphabet. Estimate the "
            "channel from a pilot, or train on known bits"
        )
        warnings.warn(message, ResultWarning, stacklevel=4)
