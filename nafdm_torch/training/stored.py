"""Stored frames as training data, with a part held out for validation."""

import hashlib
from dataclasses import dataclass

import torch

from nafdm_torch import checks
from nafdm_torch.channels.array import check_frames
from nafdm_torch.errors import InputError
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.streams import Stream, generator_for

HELD_OUT_SHARE = 0.2


@dataclass(frozen=True)
class StoredFrames:
    """With the ``labels`` ``"decisions"``, their bits only hold a place."""

    training: Frames
    validation: Frames
    labels: str = "bits"

    @classmethod
    def split(cls, link: Link, frames: Frames, validation: Frames | None = None) -> "StoredFrames":
        """Without ``validation``, a random fifth is held out, which is the same for every seed."""
        frames = _flat(link, frames)
        if validation is not None:
            return cls(frames, _flat(link, validation))
        if len(frames) < 2:
            raise InputError("one stored frame cannot serve both training and validation")
        order = torch.randperm(len(frames), generator=generator_for(Stream.VALIDATION, 0))
        held = max(1, round(HELD_OUT_SHARE * len(frames)))
        return cls(frames[order[held:]], frames[order[:held]])


def content_digest(frames: Frames) -> str:
    digest = hashlib.sha256(repr(frames.channel.delays).encode())
    for tensor in (frames.bits, frames.received, frames.channel.taps, frames.noise_var):
        digest.update(tensor.resolve_conj().cpu().contiguous().numpy().data)
    return digest.hexdigest()[:16]


def _flat(link: Link, frames: Frames) -> Frames:
    """One frame to a row, also where they came as codewords, and cut off from any graph."""
    frame, channel, antennas = link.received_shape, frames.channel, link.antennas
    if (channel.num_antennas, channel.num_streams) != (antennas.receive, antennas.transmit):
        raise InputError(
            f"the stored frames have {channel.num_antennas} x {channel.num_streams} antennas, but "
            f"the link has {antennas.receive} x {antennas.transmit}; set antennas.receive and "
            "antennas.transmit to theirs"
        )
    check_frames("the stored frames' received", frames.received, frame)
    checks.last_dimension("the stored frames' bits", frames.bits, link.frame_bits)
    shape, own = frames.received.shape[: -len(frame)], channel.taps.shape[-len(channel.axes) :]
    if frames.bits.shape[:-1] != shape or not shape.numel():
        raise InputError(
            f"the stored frames have received {list(frames.received.shape)} and bits "
            f"{list(frames.bits.shape)}, but need the bits of each frame"
        )
    bits = frames.bits.reshape(-1, link.frame_bits).to(torch.int8)
    return Frames(
        bits,
        bits,
        frames.received.detach().reshape(-1, *frame),
        channel.with_taps(channel.taps.detach().expand(*shape, *own).reshape(-1, *own)),
        torch.as_tensor(frames.noise_var).detach().expand(shape).reshape(-1),
        link.framing,
    )
