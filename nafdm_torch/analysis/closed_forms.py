"""Exact expressions: the effective channel of one path, and the BER of Gray QAM."""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import betainc, ndtr
from torch import Tensor

from nafdm_torch import checks
from nafdm_torch.constellation import QAM
from nafdm_torch.detectors.common.sweep import has_chirps
from nafdm_torch.errors import InputError
from nafdm_torch.waveforms import Waveform
from nafdm_torch.waveforms.fourier import dirichlet, phasor


def path_response(waveform: Waveform, delay: int, doppler: float) -> Tensor:
    """H_i = A Delta Pi^l A^H for one path, ``[N, N]`` in complex128, as eta zeta / N.

    The paper's zeta holds only where the chirp is N-periodic. Here the l samples that come from
    the prefix keep their own chirp phase, so this holds for every c1.
    """
    if not has_chirps(waveform) or (size := waveform.num_subcarriers) != waveform.num_samples:
        raise InputError("path_response is for nAFDM and its presets, with a subcarrier a sample")
    delay = checks.whole_number("delay", delay, 0, size)
    alpha, c1, c2 = (waveform.value(name) for name in ("alpha", "c1", "c2"))
    q = torch.arange(size, dtype=torch.float64)
    p = q[:, None]
    frequency = (alpha * (p - q) + doppler) / size + 2 * c1 * delay
    eta = phasor(c1 * delay**2 - alpha * q * delay / size + c2 * (q**2 - p**2))
    wrap = phasor(alpha * q + c1 * size * (size - 2 * delay))
    prefix = wrap * dirichlet(frequency - 2 * c1 * size, delay)
    return eta * (prefix - dirichlet(frequency, delay) + dirichlet(frequency, size)) / size


@cache
def tail_weights(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights w and factors c for which the BER in AWGN is sum w Q(sqrt(2 c Es/N0))."""
    qam = QAM(order)
    labels = qam.level_labels[qam.levels().argsort()].numpy()
    weights = np.zeros(qam.num_levels - 1)
    for sent, label in enumerate(labels):
        wrong = (labels != label).sum(-1)
        for steps in (np.diff(wrong[sent:]), np.diff(wrong[sent::-1])):
            weights[: len(steps)] += steps
    distances = (2 * np.arange(len(weights)) + 1) * qam.half_spacing
    return weights / (qam.num_levels * qam.bits_per_axis), distances**2


def awgn_ber(order: int, snr_db: ArrayLike) -> np.ndarray:
    """The exact BER of Gray QAM in AWGN at Es/N0 ``snr_db``.

    >>> round(float(awgn_ber(2, 0.0)), 4)
    0.0786
    """
    weights, factors = tail_weights(order)
    return ndtr(-np.sqrt(2 * factors * _linear(snr_db)[..., None])) @ weights


def rayleigh_ber(order: int, snr_db: ArrayLike) -> np.ndarray:
    """The exact BER of Gray QAM in flat Rayleigh fading at the mean Es/N0 ``snr_db``."""
    return mrc_ber(order, snr_db, 1)


def mrc_ber(order: int, snr_db: ArrayLike, receive: int) -> np.ndarray:
    """The exact BER of maximum-ratio combining, for Gray QAM in flat Rayleigh fading.

    The ``receive`` antennas fade independently, and each has the mean Es/N0 ``snr_db``.

    >>> round(float(mrc_ber(2, 10.0, receive=2)), 5)
    0.0016
    """
    receive = checks.whole_number("receive", receive, 1)
    weights, factors = tail_weights(order)
    snr = factors * _linear(snr_db)[..., None]
    alone = 0.5 / (1 + snr + np.sqrt(snr * (1 + snr)))
    # The textbook's p^R sum over k < R of C(R - 1 + k, k) (1 - p)^k.
    return betainc(receive, receive, alone) @ weights


def zero_forcing_ber(order: int, snr_db: ArrayLike, receive: int, transmit: int) -> np.ndarray:
    """The exact BER of zero forcing, for Gray QAM in flat and independent Rayleigh fading.

    Each of the ``transmit`` streams has 1 / T of the power, and the diversity R - T + 1.
    ``snr_db`` is the mean SNR of one receive antenna, from all streams together.
    """
    transmit = checks.whole_number("transmit", transmit, 1)
    if checks.whole_number("receive", receive, 1) < transmit:
        raise InputError(f"zero forcing needs receive={receive} to be transmit={transmit} or more")
    return mrc_ber(order, np.subtract(snr_db, 10 * math.log10(transmit)), receive - transmit + 1)


def diversity_ber(order: int, snr_db: float, branch_powers: np.ndarray) -> np.ndarray:
    """The BER when independent Rayleigh branches ``[..., P]`` combine."""
    weights, factors = tail_weights(order)
    snr = factors[:, None] * _linear(snr_db)
    return pairwise_error(branch_powers[..., None, :] * snr) @ weights


def pairwise_error(branch_snrs: np.ndarray) -> np.ndarray:
    """The mean of Q(sqrt(2 x)), where x sums Rayleigh branches with these means ``[..., P]``.

    It is Craig's integral, by Gauss's rule.
    """
    nodes, widths = np.polynomial.legendre.leggauss(32)
    factors = np.sin((nodes + 1) * math.pi / 4) ** -2
    log_terms = sum(np.log1p(snr[..., None] * factors) for snr in np.moveaxis(branch_snrs, -1, 0))
    return np.exp(-log_terms) @ widths / 4


def _linear(snr_db: ArrayLike) -> np.ndarray:
    return 10 ** (np.asarray(snr_db, dtype=float) / 10)
