"""The frames of training and validation. Each batch follows from (seed, step, rank) alone."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from nafdm_torch.link import Frames, Link
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.training.settings import DataSettings

# Every frame keeps this share of an even chance, which bounds the importance weights.
EVEN_SHARE = 0.1
VALIDATION_SAMPLES_AT_ONCE = 2**17


def frame_losses(logits: Tensor, bits: Tensor) -> Tensor:
    """Bitwise cross-entropy of each frame, ``[B]``."""
    return binary_cross_entropy_with_logits(logits, bits.to(logits), reduction="none").mean(-1)


def training_batch(
    link: Link,
    detector: nn.Module,
    data: DataSettings,
    seed: int,
    step: int,
    rank: int = 0,
    ranks: int = 1,
) -> tuple[Frames, Tensor]:
    """Frames, and the weights ``[B]`` under which their losses sum to the objective."""
    generator = generator_for(Stream.TRAINING, seed, step * ranks + rank)
    count, (low, high) = data.batch_size * data.pool, data.snr_db
    snr_db = low + (high - low) * torch.rand(count, generator=generator, dtype=torch.float64)
    frames, weights = (
        link(count, snr_db, generator),
        (data.snr_tilt * snr_db * math.log(10) / 10).softmax(0),
    )
    if data.pool > 1:
        with torch.no_grad():
            losses = frame_losses(detector(*frames.observation).logits, frames.bits).cpu()
        chance = losses.double().nan_to_num(0).sqrt() * weights + 1e-300
        chance = (1 - EVEN_SHARE) * chance / chance.sum() + EVEN_SHARE / count
        picked = torch.multinomial(chance, data.batch_size, replacement=True, generator=generator)
        frames, weights = frames[picked], (weights / chance)[picked] / data.batch_size
    return frames, weights.to(frames.noise_var)


def validation_batches(link: Link, snr_db: float, count: int, seed: int) -> Iterator[Frames]:
    """The same bits, channels and noise on every call, under the waveform as it is now."""
    at_once = max(1, VALIDATION_SAMPLES_AT_ONCE // link.waveform.num_subcarriers)
    for index, first in enumerate(range(0, count, at_once)):
        generator = generator_for(Stream.VALIDATION, seed, index, snr_db)
        yield link(min(at_once, count - first), snr_db, generator)
