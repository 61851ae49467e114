"""Semi-analytical BER: the noise is integrated exactly, and what remains is averaged over draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from nafdm_torch.analysis.closed_forms import awgn_ber, diversity_ber, mrc_ber
from nafdm_torch.analysis.fades import weighted_channels
from nafdm_torch.channels import (
    Antennas,
    Channel,
    RayleighPaths,
)
from nafdm_torch.channels.array import as_array
from nafdm_torch.channels.noise import noise_variance
from nafdm_torch.constellation import Constellation
from nafdm_torch.detectors.common.linear import MIN_GAIN
from nafdm_torch.errors import InputError
from nafdm_torch.link import Link
from nafdm_torch.stock import may_stand_in
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.waveforms.ici import ici_power, squared_magnitude

# Symbols of a frame in all its streams, and a quarter of its samples at all antennas.
MMSE_UP_TO = 128
# Of all pairs of correlated antennas together. Beyond that, the bound draws their gains.
MIXED_PATHS_UP_TO = 256
# A mean that rests on a few deep fades is usually too low, so such points are left out.
MAX_RELATIVE_ERROR = 0.2
# MMSE errs on notches too, so its channels fade no deeper than this SNR would need.
FADES_FOR_DB = 7.0


class Baseline(NamedTuple):
    name: str
    snr_db: float
    ber: float
    standard_error: float


def baselines(link: Link, snr_db: Sequence[float], seed: int = 0) -> list[Baseline]:
    """Every analytical curve that applies: none with a code, with real radios, or beyond QAM."""
    if (
        link.code
        or link.hardware.blocks
        or not (link.is_as_modelled() and link.constellation.is_square)
    ):
        return []
    size, antennas = link.waveform.num_samples, link.antennas
    curves = {"Matched-filter bound": matched_filter_bound(link, snr_db, seed)}
    known = may_stand_in(link.csi, ["forward"]) and link.csi.kappa == 0 and link.framing is None
    square = size == link.waveform.num_subcarriers
    if known and square and size * max(antennas.transmit, antennas.receive / 4) <= MMSE_UP_TO:
        curves["MMSE, semi-analytical"] = mmse_ber(link, snr_db, seed)
    if known and (exact := _closed_form(link, snr_db)):
        curves[f"{exact[0]}, closed form"] = exact[1], np.zeros(len(snr_db))
    return [point for name, curve in curves.items() for point in trusted(name, snr_db, *curve)]


def trusted(
    name: str, snr_db: Sequence[float], rates: np.ndarray, errors: np.ndarray
) -> list[Baseline]:
    """The points of a curve whose standard errors are small enough."""
    return [
        Baseline(name, float(snr), float(ber), float(error))
        for snr, ber, error in zip(snr_db, rates, errors, strict=True)
        if ber > 0 and error <= MAX_RELATIVE_ERROR * ber
    ]


def _closed_form(link: Link, snr_db: Sequence[float]) -> tuple[str, np.ndarray] | None:
    """The name and the BER of the one that holds, if any does."""
    antennas, order = link.antennas, link.constellation.order
    receive, transmit = antennas.receive, antennas.transmit
    if ici_power(link.waveform) >= 1e-12 or link.waveform.crowding != 1 or transmit > receive:
        return None

    def of_streams(gains: Tensor) -> np.ndarray:
        return np.add.outer(snr_db, 10 * (gains * antennas.shares()).log10().numpy())

    if link.channel.is_steady() and _mixes_as_ours(link):
        return "AWGN", awgn_ber(order, of_streams(torch.tensor(receive))).mean(-1)
    if not (model := _rayleigh_paths(link)) or not _is_flat(link, model):
        return None
    at_receiver, at_transmitter = antennas.correlation_matrices()
    if transmit == 1 and antennas.is_correlated:
        branches = torch.linalg.eigvalsh(at_receiver).clamp_min(0).numpy()
        return "MRC", np.array([diversity_ber(order, snr, branches) for snr in snr_db])
    if antennas.receive_correlation or antennas.transmit_correlation == 1:
        return None
    # What is left of each stream once those that resemble it are nulled.
    kept = 1 / at_transmitter.inverse().diagonal()
    name = "Zero forcing" if transmit > 1 else "MRC" if receive > 1 else "Rayleigh"
    return name, mrc_ber(order, of_streams(kept), receive - transmit + 1).mean(-1)


def _mixes_as_ours(link: Link) -> bool:
    return may_stand_in(link.antennas, ("sample", "mixing"))


def _rayleigh_paths(link: Link) -> RayleighPaths | None:
    """The link's model, if each pair of antennas draws its own Gaussian paths from it."""
    model = link.channel
    known = isinstance(model, RayleighPaths) and model.is_rayleigh() and _mixes_as_ours(link)
    return cast(RayleighPaths, model) if known else None


def _is_flat(link: Link, model: RayleighPaths) -> bool:
    """Whether each symbol meets one Rayleigh gain at each antenna, and no other subcarrier."""
    if model.pulse is not None:
        return False
    one_delay = len(set(model.delays(link.waveform.num_samples))) == 1
    still = model.max_doppler() == 0 and (one_delay or link.waveform.name == "OFDM")
    # Each pair has its own Doppler, and those beat wherever two pairs meet at one antenna.
    alone = link.antennas.transmit == 1 and not link.antennas.is_correlated
    return still or (len(model.powers) == 1 and alone)


@torch.no_grad()
def matched_filter_bound(
    link: Link, snr_db: Sequence[float], seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The BER of a symbol sent alone, which no detector beats, and its standard error.

    All receive antennas hear it, and the BER is the mean over the streams. For Rayleigh paths the
    gains are integrated exactly too, so it is accurate at any SNR.
    """
    waveform, antennas, order = link.waveform, link.antennas, link.constellation.order
    size, pairs = waveform.num_samples, (antennas.receive, antennas.transmit)
    generator, model = generator_for(Stream.ANALYSIS, seed), _rayleigh_paths(link)
    if link.framing is not None:
        snr_db = [snr + 20 * math.log10(link.framing.amplitude) for snr in snr_db]
    values = math.prod(pairs) * size * len(link.channel.delays(size))
    if model and antennas.is_correlated:
        mixed = math.prod(pairs) * len(model.powers)
        model = model if mixed <= MIXED_PATHS_UP_TO else None
        values += antennas.transmit * mixed**2 if model else 0
    draws = min(512 if model else 8192, max(8, 2**22 // values))
    index = torch.randint(waveform.num_subcarriers, (draws,), generator=generator)
    pulses = waveform.subcarriers(index.to(waveform.device)).cpu()[:, None, None]

    def echo(of_pairs: Channel) -> Tensor:
        """``[draws, R, T, N]``."""
        return waveform.behind_prefix(of_pairs.to(waveform.device)).to("cpu").apply(pulses)

    if model:
        _, dopplers = model.draw_paths([draws, *pairs], generator)
        gains = torch.tensor(model.powers, dtype=torch.float64).sqrt()
        echoes = [echo(model.channel_of(alone, dopplers, size)) for alone in gains.diag() + 0j]
        powers = _branch_powers(torch.stack(echoes, -2), antennas).numpy()
        return _mean([diversity_ber(order, snr, powers).mean(-1) for snr in snr_db])
    channel = antennas.sample(link.channel, [draws], size, generator, torch.complex128)
    gain_db = 10 * squared_magnitude(echo(as_array(channel).pairs)).sum((1, 3)).log10().numpy()
    return _mean([awgn_ber(order, snr + gain_db).mean(-1) for snr in snr_db])


def _branch_powers(echoes: Tensor, antennas: Antennas) -> Tensor:
    """Of the independent Rayleigh branches ``[draws, T, branches]`` that a symbol reaches.

    ``echoes`` is what each path alone makes of the symbol, ``[draws, R, T, P, N]``.
    """
    if not antennas.is_correlated:
        powers = torch.linalg.svdvals(echoes).square().transpose(1, 2).flatten(2)
        return powers * antennas.shares()[:, None]
    left, right = antennas.mixing()
    overlaps = torch.einsum("drtpn,dsuqn->drtpsuq", echoes.conj(), echoes)
    grams = torch.einsum("drtpsuq,rs,tj,uj->djrtpsuq", overlaps, left.mH @ left, right, right)
    return torch.linalg.eigvalsh(grams.flatten(5).flatten(2, 4)).clamp_min(0)


@torch.no_grad()
def mmse_ber(link: Link, snr_db: Sequence[float], seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The BER of :class:`MMSE` over all streams, and its standard error.

    The ICI of a few neighbours is far from Gaussian, so the symbols are drawn, like the channels.
    """
    if link.framing is not None or link.waveform.num_samples != link.waveform.num_subcarriers:
        raise InputError("mmse_ber is for links without a pilot, with a data symbol in each sample")
    size, qam, double = link.waveform.num_samples, link.constellation, torch.complex128
    generator, matrix = generator_for(Stream.ANALYSIS, seed, 1), link.waveform.matrix().cpu()
    streams = link.antennas.transmit
    entries = size**2 * streams * max(streams, link.antennas.receive // 4)
    parts, weights, step = [], [], min(512, max(1, 2**19 // entries))
    for channel, weight in weighted_channels(link, 8 * step, step, FADES_FOR_DB, generator):
        bits = torch.randint(2, (len(weight), link.frame_bits), generator=generator)
        dense = link.waveform.behind_prefix(channel.to(double)).matrix().cpu()
        gains, modes = torch.linalg.eigh(dense.mH @ dense)
        gains, modes = gains.clamp_min(0), modes.unflatten(1, (streams, size))
        in_stream, modes = squared_magnitude(modes).mean(2), (matrix @ modes).flatten(1, 2)
        sent, spread = qam.map(bits, double)[:, None] @ modes.conj(), squared_magnitude(modes)
        noise = torch.as_tensor(noise_variance(torch.tensor(snr_db).double()))[:, None]
        passed = gains[:, None] / (gains[:, None] + noise)
        scale = (passed @ in_stream.mT).clamp_min(MIN_GAIN).repeat_interleave(size, -1)
        mean = (passed * sent) @ modes.mT / scale
        deviation = ((passed * (1 - passed)) @ spread.mT / 2).sqrt() / scale
        parts.append(_expected_errors(qam, bits[:, None], mean, deviation))
        weights.append(weight)
    rates, weight = torch.cat(parts).T, torch.cat(weights)
    # On an array few weights are far from 0, so their mean strays from 1. This takes that out.
    usual = (rates * weight).sum(-1, keepdim=True) / weight.sum() if link.antennas.is_array else 0
    return _mean(list((usual + (rates - usual) * weight).numpy()))


def _expected_errors(qam: Constellation, bits: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """The mean BER ``[...]`` of slicing Gaussians ``[..., N]`` with this deviation on each axis."""
    levels, by_size = qam.levels().sort()
    sent = (
        qam.default_bits(bits).unflatten(-1, (-1, qam.bits_per_axis, qam.num_axes)).mT[..., None, :]
    )
    wrong = (qam.choice_labels[by_size] != sent).double().mean(-1)
    gaps = levels[:-1] + qam.half_spacing - qam.to_axes(mean)[..., None]
    gaps = gaps / deviation[..., None, None].clamp_min(1e-300)
    # Start from the region that holds the mean, and add the tail across each boundary.
    home = wrong.expand(*gaps.shape[:-1], -1).gather(-1, (gaps <= 0).sum(-1, keepdim=True))[..., 0]
    tails = torch.special.erfc(gaps.abs() / math.sqrt(2)) / 2 * torch.where(gaps > 0, 1, -1)
    return (home + (tails * wrong.diff(dim=-1)).sum(-1)).mean((-2, -1))


def _mean(samples: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    table = np.array(samples)
    return table.mean(-1), table.std(-1, ddof=1) / math.sqrt(table.shape[-1])
