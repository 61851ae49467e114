"""Weighted fades against plain counting and against exact values: the tables of docs/rare.md.

Name parts to run only those: ``python -m benchmarks.fades fades_saving``.
"""

import logging
import time
import warnings
from collections.abc import Iterator
from statistics import median
from typing import Any

from torch import nn

import nafdm_torch as nt
from benchmarks.arrays import BARE, crossing_of, shipped
from benchmarks.search import ep_for, paper_link
from benchmarks.timing import machine, print_tables
from nafdm_torch.analysis.fades import Fades
from nafdm_torch.reporting.tables import Table
from nafdm_torch.streams import Stream, generator_for


def row_of(link: nt.Link, detector: nn.Module, snr_db: float, **options: Any) -> dict[str, Any]:
    """With the whole call's time as ``wall``."""
    started = time.perf_counter()
    results = nt.evaluate(link, {"it": detector}, snr_db, **BARE, **options)
    return results.rows()[0] | {"wall": time.perf_counter() - started}


def fades_saving() -> Iterator[Table]:
    """A weighted run's time is that of the whole call, with its trial."""
    rows = []
    for size, snr_db, frames, seeds in ((32, 22.5, 200_000, 15), (256, 22.5, 20_000, 9)):
        link = paper_link(size, 4)
        detector = ep_for(link)
        row_of(link, detector, snr_db, sampling="fades", max_frames=1024)
        plain = min(
            row_of(link, detector, snr_db, frame_errors=None, max_frames=frames)["wall"] / frames
            for _ in range(2)
        )
        runs = [
            row_of(link, detector, snr_db, sampling="fades", seed=seed, max_frames=2**23 // size)
            for seed in range(seeds)
        ]
        ber, savings = median(run["ber"] for run in runs), []
        # The bits that a wrong one shares its frame with, which widen a plain count's interval.
        bursts = median(burst_size(link, detector, snr_db, seed) for seed in range(3))
        for run in runs:
            reached = run["ber_high_fades"] / run["ber"] - 1
            needed = (1.96 / reached) ** 2 * bursts / (ber * link.frame_bits)
            savings.append(needed * plain / run["wall"])
        rows.append(
            [
                f"{type(detector).__name__}, N = {size}",
                f"{ber:.1e}",
                f"{median(run['frames'] for run in runs):,}",
                f"{median(run['wall'] for run in runs):.2f}",
                f"{median(savings):,.0f}x",
                f"{min(savings):,.0f}x to {max(savings):,.0f}x",
            ]
        )
    header = ["Detector", "BER", "Frames", "Seconds", "Less time than plain", "Over the seeds"]
    yield Table("Weighted fades to a precision of 10 %, at 22.5 dB: medians", header, rows)


def burst_size(link: nt.Link, detector: nn.Module, snr_db: float, seed: int) -> float:
    """E[e^2] / E[e] of a plain frame's bit errors e."""
    fades, generator = Fades.of(link), generator_for(Stream.ANALYSIS, seed)
    mixture, count = fades.even_mixture(snr_db), 2**20 // link.waveform.num_subcarriers
    given = fades.draw(count, mixture, generator)
    frames, weights = link(count, snr_db, given), fades.weights(given, mixture)
    errors = (detector(*frames.observation).bits != frames.bits).sum(1).double()
    return float(weights @ errors.square() / (weights @ errors))


def closed_forms() -> Iterator[Table]:
    rows, waveform, qam = [], nt.OFDM(8), nt.QAM(4)
    flat = nt.DoublySelectiveChannel(1, max_doppler=0)
    for branches, snr_db in ((1, 97), (2, 49), (3, 34), (4, 26)):
        link = nt.Link(waveform, qam, flat, antennas=nt.Antennas(branches))
        exact = float(nt.analysis.mrc_ber(4, snr_db, branches))
        runs = [
            row_of(link, nt.MMSE(waveform, qam), snr_db, sampling="fades", seed=seed)
            for seed in range(200)
        ]
        held = sum(run["ber_low"] <= exact <= run["ber_high_fades"] for run in runs)
        mean = sum(run["ber"] for run in runs) / len(runs)
        rows.append([str(branches), str(snr_db), f"{exact:.2e}", f"{mean:.2e}", str(held)])
    header = ["Branches", "SNR, dB", "Exact", "Mean", "Intervals that hold it, of 200"]
    yield Table("Maximum-ratio combining in flat Rayleigh fading", header, rows)


def hidden_floor() -> Iterator[Table]:
    link = paper_link(32, 4)
    vamp = shipped(nt.UnfoldedVAMP, link)
    plain = row_of(link, vamp, 32, frame_errors=None, max_frames=20_000_000, seed=100)
    runs = [row_of(link, vamp, 32, sampling="fades", seed=seed) for seed in range(20)]
    held = [
        sum(run["ber_low"] <= plain["ber"] <= run[end] for run in runs)
        for end in ("ber_high", "ber_high_fades")
    ]
    marked = sum(bool(run["frames_to_settle"]) for run in runs)
    floor = f"{plain['ber']:.1e} ({plain['frame_errors']} wrong frames)"
    header = ["Plain BER", "Held by ber_high", "By ber_high_fades", "Marked"]
    yield Table(
        "Shipped VAMP at 32 dB, over 20 seeds", header, [[floor, *map(str, (*held, marked))]]
    )


def headlines() -> Iterator[Table]:
    cases = (
        (nt.UnfoldedEP, 32, 17.3),
        (nt.WindowedEP, 256, 17.3),
        (nt.WindowedEP, 1024, 17.3),
    )
    rows = []
    for cls, size, near in cases:
        link = paper_link(size, 4)
        rows.append(
            [
                cls.__name__,
                str(size),
                crossing_of(link, shipped(cls, link), [near - 0.4, near + 0.4]),
            ]
        )
    yield Table("SNR at BER 1e-4, dB", ["Detector", "N", "SNR"], rows)


def evolution() -> Iterator[Table]:
    rows = []
    for waveform, order, snr_db in (
        (nt.AFDM(1024), 4, (10, 13.5, 17)),
        (nt.NAFDM(1024), 4, (10.5, 14, 17)),
        (nt.NAFDM(1024).filled(), 4, (11.5, 15, 18)),
        (nt.NAFDM(1024).filled(), 16, (20.5, 24, 27)),
    ):
        link = nt.Link(nt.Precoded(waveform), nt.QAM(order))
        vamp = nt.UnfoldedVAMP(link.waveform, link.constellation, 30)
        theory = nt.analysis.state_evolution(link, snr_db)
        found = [row_of(link, vamp, snr, sampling="fades", max_frames=8192) for snr in snr_db]
        cells = (
            f"{row['snr_db']:g} dB: {row['ber']:.1e} ({row['ber'] / own:.2f})"
            for row, own in zip(found, theory, strict=True)
        )
        rows.append([link.title, *cells])
    title = "BER of untrained VAMP with 30 layers, and in brackets over that of state evolution"
    yield Table(title, ["Link", "", "", ""], rows)


if __name__ == "__main__":
    print(f"{machine()}\n")
    warnings.simplefilter("ignore", nt.LinkMismatchWarning)
    logging.disable(logging.WARNING)
    print_tables(fades_saving, closed_forms, hidden_floor, headlines, evolution)
