"""The frames of training and validation. Each batch follows from (seed, number, rank) alone."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.frames import Frames
from nafdm_torch.link import Link
from nafdm_torch.receivers import receive
from nafdm_torch.receivers.labels import channel_to_estimate, with_decisions
from nafdm_torch.state import evaluating
from nafdm_torch.streams import POOL_SCORING, Stream, generator_for, network_seed
from nafdm_torch.training.losses import NMSE, cross_entropy, estimates_in
from nafdm_torch.training.settings import DataSettings

# Every frame keeps this share of an even chance, which bounds the importance weights.
EVEN_SHARE = 0.1
VALIDATION_SAMPLES_AT_ONCE = 2**17


def training_batch(
    link: Link,
    detector: nn.Module,
    data: DataSettings,
    seed: int,
    step: int,
    rank: int = 0,
    ranks: int = 1,
    stored: Frames | None = None,
    least_precision: torch.dtype = torch.complex64,
    channel_loss: NMSE | None = None,
    decides: bool = False,
) -> tuple[Frames, Tensor]:
    """Frames, and the weights ``[B]`` under which their losses sum to the objective.

    They are drawn from the link, or with replacement from ``stored``. ``step`` counts batches.
    A pool's hard frames are those with a high cross-entropy, or else ``channel_loss``. With
    ``decides``, stored frames get the detector's own answers for their bits.
    """
    number, count = step * ranks + rank, data.batch_size * data.pool
    generator = generator_for(Stream.TRAINING, seed, number)
    if stored is None:
        low, high = data.snr_db
        snr_db = low + (high - low) * torch.rand(count, generator=generator, dtype=torch.float64)
        frames = link(count, snr_db, generator)
    else:
        frames = stored[torch.randint(len(stored), (count,), generator=generator)]
        frames = frames.to(link.waveform.device)
        frames = with_decisions(detector, link, frames) if decides else frames
        snr_db = -10 * frames.noise_var.cpu().double().clamp_min(1e-30).log10()
    frames = promoted(frames, least_precision)
    weights = (data.snr_tilt * snr_db * math.log(10) / 10).softmax(0)
    if data.pool > 1:
        with evaluating(detector, network_seed(Stream.TRAINING, seed, number, POOL_SCORING)):
            found = receive(detector, link, frames)
            if channel_loss is None:
                losses = cross_entropy(found.logits, frames.bits)
            else:
                true = channel_to_estimate(detector, link, frames.channel)
                losses = channel_loss(estimates_in(found)[-1], true)
        losses = losses.reshape(count, -1).mean(-1).cpu()
        chance = losses.double().nan_to_num(0).sqrt() * weights + 1e-300
        chance = (1 - EVEN_SHARE) * chance / chance.sum() + EVEN_SHARE / count
        picked = torch.multinomial(chance, data.batch_size, replacement=True, generator=generator)
        frames, weights = frames[picked], (weights / chance)[picked] / data.batch_size
    return frames, weights.to(frames.noise_var)


def promoted(frames: Frames, dtype: torch.dtype) -> Frames:
    """In the precision of the complex ``dtype``, unless they have more."""
    if torch.promote_types(frames.received.dtype, dtype) == frames.received.dtype:
        return frames
    seen = Observation(frames.received, frames.channel, frames.noise_var).to(dtype)
    return replace(frames, **seen._asdict())


def frames_at_once(link: Link) -> int:
    samples = link.antennas.transmit * math.prod(link.received_shape) * link.frames_per_codeword
    return max(1, VALIDATION_SAMPLES_AT_ONCE // samples)


def validation_batch(link: Link, snr_db: float, count: int, seed: int, number: int) -> Frames:
    """The same bits, channels and noise on every call, under the waveform as it is now."""
    return link(count, snr_db, generator_for(Stream.VALIDATION, seed, number, snr_db))


def validation_batches(link: Link, snr_db: float, count: int, seed: int) -> Iterator[Frames]:
    at_once = frames_at_once(link)
    for number, first in enumerate(range(0, count, at_once)):
        yield validation_batch(link, snr_db, min(at_once, count - first), seed, number)
