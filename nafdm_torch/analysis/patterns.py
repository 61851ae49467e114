"""What the error patterns of a short frame say of maximum likelihood: a bound, and its slope."""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.analysis.closed_forms import pairwise_error
from nafdm_torch.analysis.fades import count_gains, unit_channels
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.link import Link
from nafdm_torch.streams import Stream, generator_for

MAX_BITS, MAX_GAINS, MAX_ORDER = 64, 64, 256
# Beyond this many bits, the patterns are so many that their sum is far above the true BER.
TIGHT_UP_TO = 20
# Patterns for each number of wrong symbols, and the draws of the Dopplers that they share.
PATTERNS, DRAWS = 2**14, 512
RANK_TOLERANCE = 1e-12


class _Stratum(NamedTuple):
    """Patterns with one number of wrong symbols, each through a draw of the Dopplers.

    Attributes:
        weights: ``[B]``: the BER is at most the mean of these times the pairwise probabilities.
        gains: ``[B, branches]``: the energy that it arrives with on each Rayleigh branch, or
            ``[B, 1]`` without fading.
        whole: Whether each pattern is there.
    """

    weights: np.ndarray
    gains: np.ndarray
    whole: bool


def union_bound(link: Link, snr_db: Sequence[float] | float, seed: int = 0) -> np.ndarray:
    """An upper bound on the BER of maximum likelihood, for each SNR. At a low one it exceeds 1.

    It sums, over all pairs of frames, the probability that one fits better than the other, which is
    exact for Rayleigh paths, times the share of their bits that differ. The Dopplers are drawn, and
    so are the patterns where there are too many to list.
    """
    return bound_with_error(link, snr_db, seed)[0]


def bound_with_error(
    link: Link, snr_db: Sequence[float] | float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """:func:`union_bound`, and its standard error."""
    points, strata = checks.numbers("snr_db", snr_db), list(_strata(link, seed))
    if link.frame_bits > TIGHT_UP_TO:
        message = (
            f"the union bound is loose on a frame of {link.frame_bits} bits; it is useful up to "
            f"about {TIGHT_UP_TO}"
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    fading, by_draw = link.channel.is_rayleigh(), np.zeros((len(points), DRAWS))
    for (snr, total), (weights, gains, _) in product(zip(points, by_draw, strict=True), strata):
        halfway = gains * 10 ** (snr / 10) / 4
        each = pairwise_error(halfway) if fading else ndtr(-np.sqrt(2 * halfway[:, 0]))
        total += (weights * each).reshape(-1, DRAWS).mean(0)
    return by_draw.mean(1), by_draw.std(1, ddof=1) / math.sqrt(DRAWS)


def diversity_order(link: Link, seed: int = 0) -> int:
    """The fewest Rayleigh branches that any error pattern reaches: the least rank of its echoes.

    No curve falls faster in the end. One falls more slowly where a branch is very weak, as when two
    paths have nearly the same Doppler.

    >>> from nafdm_torch import AFDM, OFDM, QAM, DoublySelectiveChannel
    >>> still = DoublySelectiveChannel(2, max_doppler=0)
    >>> waveforms = OFDM(4), AFDM(4, c1=1 / 8, c2=0.3)
    >>> [diversity_order(Link(one, QAM(2), still)) for one in waveforms]
    [1, 2]
    """
    strata = list(_strata(link, seed))
    if not link.channel.is_rayleigh():
        raise InputError(f"the channel {link.channel.name} does not fade, so it has no diversity")
    if not all(stratum.whole for stratum in strata):
        message = (
            "the frame has too many error patterns to list, so the diversity order may be lower; "
            "all are listed up to 10 BPSK symbols, or 4 of 4QAM"
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    least = RANK_TOLERANCE**2 * max(stratum.gains.max() for stratum in strata)
    return min(int((stratum.gains > least).sum(1).min()) for stratum in strata)


@torch.no_grad()
def _strata(link: Link, seed: int) -> Iterator[_Stratum]:
    _check(link)
    generator, size = generator_for(Stream.ANALYSIS, checks.seed(seed), 4), link.data_symbols
    steady, *units = unit_channels(link, DRAWS, generator, torch.complex128)
    sent, (steps, shares, flips) = _symbols_sent(link), _differences(link)
    for wrong in range(1, size + 1):
        count = math.comb(size, wrong) * len(steps) ** wrong
        places, choices, present = _patterns(size, len(steps), wrong, count, generator)
        symbols = steps.new_zeros(len(places), size).scatter(1, places, steps[choices])
        frames = torch.tensordot(symbols.to(sent.device), sent, 1).unflatten(0, (-1, DRAWS))
        echoes = [channel.apply(frames).flatten(2).flatten(0, 1) for channel in units or [steady]]
        gains = torch.linalg.svdvals(torch.stack(echoes, -1).cpu()).square()
        weights = shares[choices].prod(1) * flips[choices].sum(1) / link.frame_bits * present
        yield _Stratum((weights * float(count)).numpy(), gains.numpy(), count <= PATTERNS)


def _check(link: Link) -> None:
    fading, gains = link.channel.is_rayleigh(), count_gains(link)
    reasons = {
        f"a frame has {link.frame_bits} bits, above {MAX_BITS}; lower waveform.num_subcarriers": (
            link.frame_bits > MAX_BITS
        ),
        f"{link.constellation.name} has over {MAX_ORDER} points": link.constellation.order
        > MAX_ORDER,
        f"the channel {link.channel.name} is neither AWGN nor known to be Rayleigh": not (
            fading or link.channel.is_steady()
        ),
        f"the channel has {gains} gains, above {MAX_GAINS}": gains > MAX_GAINS,
        "the link has a code": link.code,
        "its hardware is not ideal": link.hardware.blocks,
        "csi.kappa is not 0": link.csi.kappa,
        "the link or its noise has code of your own": not link.is_as_modelled(),
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        raise InputError(f"the error patterns cannot be summed, since {reason}")


def _symbols_sent(link: Link) -> Tensor:
    """``[K, ...]``: what each data symbol alone adds to the samples, for a change of 1."""
    qam, size = link.constellation, link.data_symbols
    bits = torch.zeros(size + 1, size, qam.bits_per_symbol, dtype=torch.int8)
    bits[1:, :, -1] = torch.eye(size)
    frames = link.modulate(bits.flatten(1).to(link.waveform.device), torch.complex128)
    first, second = qam.map(bits[:2, 0].flatten().to(frames.device), torch.complex128)
    return (frames[1:] - frames[0]) / (second - first)


def _differences(link: Link) -> tuple[Tensor, Tensor, Tensor]:
    """Those between two points; how many pairs have each, over M; and their mean wrong bits."""
    qam = link.constellation
    labels = qam.point_labels.cpu()
    points = qam.map(labels.flatten().to(link.waveform.device), torch.complex128).cpu()
    apart = ~torch.eye(len(points), dtype=torch.bool)
    steps, flips = (points[:, None] - points)[apart], (labels[:, None] != labels).sum(-1)[apart]
    _, kinds, counts = (
        torch.view_as_real(steps)
        .round(decimals=9)
        .unique(dim=0, return_inverse=True, return_counts=True)
    )
    means = [
        x.new_zeros(len(counts)).index_add(0, kinds, x) / counts for x in (steps, flips.double())
    ]
    return means[0], counts.double() / len(points), means[1]


def _patterns(
    size: int, steps: int, wrong: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Which symbols are wrong and by which step, both ``[PATTERNS, wrong]``, and a factor for each.

    All ``count`` patterns are there if they fit, and the factor evens out how often.
    """
    if count > PATTERNS:
        places = torch.rand(PATTERNS, size, generator=generator).argsort(1)[:, :wrong]
        return places, torch.randint(steps, places.shape, generator=generator), torch.ones(())
    listed = product(combinations(range(size), wrong), product(range(steps), repeat=wrong))
    index = torch.randperm(PATTERNS, generator=generator) % count
    places, choices = torch.tensor(list(listed))[index].unbind(1)
    return places, choices, PATTERNS / count / index.bincount()[index].double()
