"""What a receiver's answers are held against."""

from dataclasses import replace

import torch
from torch import nn

from nafdm_torch.channels import Channel
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers.adapter import Adapter, Reception
from nafdm_torch.receivers.phase_filter import turned_back
from nafdm_torch.receivers.stage import stage_for
from nafdm_torch.state import evaluating


def channel_to_estimate(receiver: nn.Module, link: Link, channel: Channel) -> Channel:
    """The true ``channel`` under the carrier offset that the receiver's compensation leaves.

    No estimator can tell that offset from a Doppler which all paths share.
    """
    if link.oscillator is None or not link.oscillator.counts_as_doppler:
        return channel
    offset, _ = link.oscillator.in_a_frame(channel.num_samples)
    phase = getattr(stage_for("compensation", receiver), "phase", None)
    left = offset - (0 if phase is None else phase.carrier_offset.item())
    return channel.with_taps(turned_back(channel.taps, torch.tensor(-left))) if left else channel


def with_decisions(receiver: nn.Module, link: Link, frames: Frames) -> Frames:
    """With the receiver's own answers for the bits, and for what else it estimates.

    A ``noise_var`` of NaN is one that is not known.
    """
    adapter = Adapter(receiver)
    with evaluating(receiver):
        if adapter.needs_channel:
            bits = adapter.receive(link, frames).bits
            return replace(frames, payload=bits, bits=bits)
        noise_var = None if frames.noise_var.isnan().any() else frames.noise_var
        found = adapter(Reception(link.transmitter, frames.received, noise_var))
    assert found.channel is not None and found.noise_var is not None
    known = found.channel, found.noise_var
    return Frames(found.bits, found.bits, frames.received, *known, frames.framing)
