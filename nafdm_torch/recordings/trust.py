"""Whether decided bits explain a frame: the one test of the search, and of ``trusted``.

Any bits can be made to fit noise somewhat, but no better than a quantiser with as many bits. So
what they leave is taken for the channel's noise, and the capacity at that noise is set against the
frame's rate. On noise and on foreign signals the capacity comes out below the rate.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.channels import Channel
from nafdm_torch.link import Link
from nafdm_torch.waveforms.ici import squared_magnitude

#: The bits a symbol that a trusted frame has to spare. Square QAM then errs on 1 bit in 200.
TRUSTED = 1.0
#: Frames are proven if they are likelier than noise by this many nats.
PROVEN = 30.0
# The instants and the frequencies at which the channel is looked at.
INSTANTS, FREQUENCIES = 8, 32
# Over a frame's power: a misfit that does not count at 4QAM.
FLOOR = 3e-4
# A frame's spectrum is taken from segments this long, and may seem narrower by so many bits.
SEGMENT, NARROWER = 16, 0.5


class Explained(NamedTuple):
    """Of F frames.

    Attributes:
        sent: What the bits stand for, ``[F, T, N]``.
        left: What that leaves of the frames, ``[F, R, N]``.
        noise: Its variance, ``[F]``.
        spare: The capacity less the rate, in bits a data symbol, ``[F]``.
    """

    sent: Tensor
    left: Tensor
    noise: Tensor
    spare: Tensor


def explained(link: Link, received: Tensor, channel: Channel, bits: Tensor) -> Explained:
    """For a flat batch, with its estimated channel and its decided bits."""
    assert link.framing is not None
    waveform, ends = link.waveform, (link.antennas.receive, link.antennas.transmit)
    count, size, kept = len(received), waveform.num_samples, waveform.kept_samples
    sent = link.modulate(bits, received.dtype)
    left = waveform.without_prefixes(received - channel.apply(sent))
    response = _response(link, channel).to(torch.complex128)
    gram = response.mH @ response
    power = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).mean(1).clamp_min(1e-300)
    # The estimate has fitted about two coefficients a tap to the noise.
    free = kept * (1 - min(2 * len(channel.delays) * ends[1] / kept, 0.5))
    noise = squared_magnitude(left).flatten(1).sum(1).double() / (free * ends[0])
    # Wrong bits leave their mark where the channel is strong, and noise leaves it everywhere.
    felt = squared_magnitude(channel.adjoint(left)).flatten(1).sum(1) / (free * power)
    symbols = link.data_symbols / ends[1]
    filled = min(symbols * waveform.value("alpha"), kept)
    floor = FLOOR * 10 ** (-link.constellation.snr_offset_db / 10) * power
    assumed = torch.maximum(noise, felt) + floor
    snr = (1 - link.framing.share) * kept / filled / assumed
    system = torch.eye(ends[1], device=gram.device) + snr[:, None, None, None] * gram
    capacity = filled * torch.linalg.slogdet(system)[1].mean(1) / math.log(2)
    # A channel with many unknowns can turn any bits into a tone, which carries none.
    held = (1 + _spectrum(received.reshape(count, -1, size)) / assumed[:, None, None]).log2()
    capacity = torch.minimum(capacity, kept * (held.mean(-1) + NARROWER).sum(1))
    spare = (capacity - link.frame_bits) / link.data_symbols
    return Explained(sent.reshape(count, -1, size), left.reshape(count, -1, size), noise, spare)


def is_trusted(link: Link, spare: np.ndarray) -> np.ndarray:
    """A short frame needs more for each symbol, or else chance could give it as much."""
    return spare >= max(TRUSTED, PROVEN / math.log(2) / link.data_symbols)


def _spectrum(frames: Tensor) -> Tensor:
    """By Welch's method, along the last axis. White noise gives its variance."""
    length = min(SEGMENT, frames.shape[-1])
    window = torch.hann_window(length + 1, device=frames.device)[1:]
    segments = frames.unfold(-1, length, max(length // 4, 1)) * window / window.norm()
    return squared_magnitude(torch.fft.fft(segments)).mean(-2)


def _response(link: Link, channel: Channel) -> Tensor:
    """``[F, points, R, T]``, over time and frequency."""
    antennas, taps = link.antennas, channel.taps
    kept = link.waveform.without_prefixes(torch.ones(taps.shape[-1])).nonzero()[:, 0]
    instants = kept[((torch.arange(INSTANTS) + 0.5) * len(kept) / INSTANTS).long()]
    taps = taps[..., instants].reshape(len(taps), antennas.receive, antennas.transmit, -1, INSTANTS)
    turns = torch.outer(torch.arange(FREQUENCIES) / FREQUENCIES, torch.tensor(channel.delays))
    return (torch.exp(-2j * math.pi * turns).to(taps) @ taps).flatten(-2).movedim(-1, 1)
