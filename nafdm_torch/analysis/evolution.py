"""State evolution: the BER that VAMP reaches on an endless frame, without detecting one."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.analysis.closed_forms import awgn_ber
from nafdm_torch.analysis.fades import weighted_channels
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors import LinearSystem
from nafdm_torch.errors import InputError, ResultWarning
from nafdm_torch.link import Link
from nafdm_torch.streams import Stream, generator_for

# On a shorter frame, single bad draws of the noise cause most errors.
SHORTEST = 256
# Symbols in all the channels that are drawn, and in all the probes of one channel.
SYMBOLS, PROBED = 2**21, 1024
MOST_DRAWS, LANCZOS_STEPS, LAYERS_TO_SETTLE = 4096, 32, 100


def state_evolution(link: Link, snr_db: Sequence[float] | float, seed: int = 0) -> np.ndarray:
    """The BER at which VAMP settles, for each SNR. A warning says where it does not hold.

    For one channel, a layer turns the variance v of its input into tau = v (1 / g - 1), where g is
    the mean of lambda / (lambda + sigma^2 / v) over the eigenvalues of F^H F. The alphabet leaves
    the error w of that noise, and the next v is 1 / (1 / w - 1 / tau). The BER is that of AWGN with
    the variance tau, averaged over weighted fades.
    """
    return evolve(link, snr_db, LAYERS_TO_SETTLE, seed)[0][:, -1]


def state_evolution_by_layer(
    link: Link, snr_db: Sequence[float] | float, layers: int = 10, seed: int = 0
) -> np.ndarray:
    """``[SNRs, layers]``: :func:`state_evolution` after each layer of VAMP without damping."""
    return evolve(link, snr_db, checks.whole_number("layers", layers, 1, checks.MAX_LAYERS), seed)[
        0
    ]


@torch.no_grad()
def evolve(
    link: Link, snr_db: Sequence[float] | float, layers: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The BER and its standard error, both ``[SNRs, layers]``."""
    points, qam = checks.numbers("snr_db", snr_db), link.constellation
    if not qam.is_square:
        raise InputError(f"state evolution is worked out for square QAM, and not for {qam.name}")
    if doubts := list(_doubts(link)):
        message = f"state evolution does not hold on this link, since {'; and '.join(doubts)}"
        warnings.warn(message, ResultWarning, stacklevel=3)
    gains, masses, weights = _spectra(link, max(points), checks.seed(seed))
    log_noise, log_left, log_ber = _scalar_channel(qam.order)
    rates = np.empty((len(points), layers, len(weights)))
    for snr, own in zip(points, rates, strict=True):
        noise = np.full(len(weights), 10 ** (-snr / 10))
        variance = np.ones(len(weights))
        for layer in own:
            passed = gains * variance[:, None] + noise[:, None]
            # This is v (1 / g - 1), in a form that keeps its digits as v goes to 0.
            tau = noise * (masses / passed).sum(1) / (masses * gains / passed).sum(1).clip(1e-300)
            layer[:] = np.exp(np.interp(np.log(tau), log_noise, log_ber, -np.inf)) * weights
            left = np.exp(np.interp(np.log(tau), log_noise, log_left))
            variance = (left / (1 - (left / tau).clip(0, 1 - 1e-9))).clip(0, 1)
    return rates.mean(-1), rates.std(-1, ddof=1) / math.sqrt(len(weights))


def _doubts(link: Link) -> Iterator[str]:
    if not link.waveform.is_precoded:
        yield "it has no precoder to make all symbols alike (set precoder=random)"
    if (size := link.waveform.num_subcarriers) < SHORTEST:
        yield f"it takes the frame as endless, and {size} symbols are under {SHORTEST}"
    left_out = {
        "the pilot or the guards": link.layout,
        "the code": link.code,
        "the hardware": link.hardware.blocks,
        "the error of the channel's estimate": link.csi.kappa,
        "that each stream has a precoder of its own": link.antennas.transmit > 1,
    }
    if parts := [name for name, present in left_out.items() if present]:
        yield f"it leaves out {', '.join(parts)}"


def _spectra(link: Link, snr_db: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues of F^H F ``[draws, nodes]``, the share that each stands for, and the weights."""
    symbols = link.antennas.transmit * link.waveform.num_subcarriers
    probes = -(-PROBED // max(symbols, SHORTEST))
    draws = min(MOST_DRAWS, max(256, SYMBOLS // max(PROBED, probes * symbols)))
    step, generator = (
        max(1, 2**19 // (probes * link.tap_values)),
        generator_for(Stream.ANALYSIS, seed, 3),
    )
    parts = []
    for channel, weights in weighted_channels(link, draws, step, snr_db, generator):
        # A precoder is unitary, and so moves no eigenvalue.
        system = LinearSystem(link.waveform.without_precoder(), channel[:, None])
        turns = torch.rand(len(weights), probes, symbols, generator=generator)
        start = torch.polar(torch.full_like(turns, symbols**-0.5), 2 * math.pi * turns)
        gains, masses = _lanczos(system, start.to(channel.taps.device))
        parts.append((gains.flatten(1), masses.flatten(1) / probes, weights))
    gains, masses, weights = (torch.cat(same) for same in zip(*parts, strict=True))
    return gains.numpy(), masses.numpy(), weights.numpy()


def _lanczos(system: LinearSystem, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and masses of the Gauss quadrature for the spectrum as a unit ``vector`` sees it."""
    diagonal, beside, before = [], [], torch.zeros_like(vector)
    length = torch.zeros_like(vector.real[..., :1])
    for _ in range(LANCZOS_STEPS):
        image = system.adjoint(system.apply(vector)) - length * before
        along = torch.linalg.vecdot(vector, image).real[..., None]
        image = image - along * vector
        length = torch.view_as_real(image).norm(dim=(-2, -1))[..., None]
        before, vector = vector, image * length.clamp_min(1e-30).reciprocal()
        diagonal.append(along)
        beside.append(length)
    matrix = torch.cat(diagonal, -1).diag_embed() + torch.cat(beside[:-1], -1).diag_embed(-1)
    nodes, vectors = torch.linalg.eigh(matrix.cpu().double())
    return nodes.clamp_min(0), vectors[..., 0, :].square()


@cache
def _scalar_channel(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The logs of rising noise variances, of the alphabet's MMSE in each, and of its BER."""
    qam = QAM(order)
    levels, noises = qam.levels().numpy(), np.geomspace(qam.half_spacing**2 / 100, 1e6, 600)
    left = []
    for noise in noises:
        reach = levels.max() + 6 * math.sqrt(noise)
        seen, step = np.linspace(-reach, reach, 128 * len(levels), retstep=True)
        scores = -((seen[:, None] - levels) ** 2) / noise
        total = logsumexp(scores, 1)
        odds = np.exp(scores - total[:, None])
        spread = (odds * (levels - (odds @ levels)[:, None]) ** 2).sum(1)
        left.append(np.exp(total) @ spread * step / (len(levels) * math.sqrt(math.pi * noise)))
    ber = awgn_ber(order, -10 * np.log10(noises))
    return np.log(noises), np.log(qam.num_axes * np.array(left)), np.log(ber)
