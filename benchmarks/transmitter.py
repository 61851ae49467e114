"""Precoders and learned points: the tables of docs/transmitter.md.

Name parts to run only those: ``python -m benchmarks.transmitter floors``.
"""

import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

import nafdm_torch as nt
from benchmarks.arrays import shipped
from benchmarks.timing import best_rates, machine, print_tables
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation import Results, StopRule, simulate

SEEDS = 0, 1, 2
QPSK = nt.QAM(4)
# Two rings of 4 points, which lie further apart than those of 8PSK.
OUTER = 1 + 3**0.5
EIGHT = [1 + 1j, OUTER, 1 - 1j, -1j * OUTER, -1 + 1j, 1j * OUTER, -1 - 1j, -OUTER]


def count(link: nt.Link, detector: nn.Module, snr_db: Any, *stop: Any, seed: int = 0) -> Results:
    results = Results.start(link, {"it": detector}, seed)
    simulate(link, {"it": detector}, list(snr_db), StopRule(*stop), seed, tallies=results.tallies)
    return results


def ber(link: nt.Link, detector: nn.Module, snr_db: float, *stop: Any, seed: int = 0) -> str:
    """With the wrong frames that it rests on."""
    (row,) = count(link, detector, [snr_db], *stop, seed=seed).rows()
    if not row["bit_errors"]:
        return f"none in {row['bits']:.0e} bits"
    return f"{row['ber']:.1e} ({row['frame_errors']})"


def needed(
    link: nt.Link, detector: nn.Module, start: float, target: float, *stop: Any, step: float = 1.0
) -> Any:
    """The SNR at this BER, or at this BLER on a coded link, going up from ``start``."""
    rate, results = "bler" if link.code else "ber", count(link, detector, [start], *stop)
    while results.rows()[-1][rate] > target / 1.5 and len(results.tallies) < 12:
        start += step
        results.tallies.update(count(link, detector, [start], *stop).tallies)
    return results.crossing("it", target, rate=rate)


def trained(link: nt.Link, detector: nn.Module, **settings: Any) -> str:
    """The seconds that it took."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=nt.ResultWarning):
        nt.train(link, detector, trainer={"enable_progress_bar": False}, **settings)
    return f"{time.perf_counter() - started:.0f}"


def floors() -> Iterator[Table]:
    rows = []
    for size, frames in ((32, 10**6), (64, 10**6), (128, 4 * 10**5)):
        waveforms = [nt.NAFDM(size), *(nt.Precoded(nt.NAFDM(size), seed) for seed in SEEDS)]
        rates = [ber(nt.Link(w, QPSK), nt.SoftID(w, QPSK), 35, 300, frames) for w in waveforms]
        rows.append([str(size), *rates])
    header = ["N", "Plain", *(f"Precoder of seed {seed}" for seed in SEEDS)]
    yield Table("BER of soft ID at alpha 0.85 and 35 dB", header, rows)


def learned_precoder() -> Iterator[Table]:
    rows = []
    for kind, seed in [("None", 0), *((kind, s) for kind in ("Random", "Learned") for s in SEEDS)]:
        plain = nt.NAFDM(32, 0.75)
        link = nt.Link(
            plain if kind == "None" else nt.Precoded(plain, seed, kind == "Learned"), QPSK
        )
        detector = nt.UnfoldedSoftID(link.waveform, QPSK)
        seconds = trained(link, detector, steps=800, seed=seed)
        rates = [ber(link, detector, snr, 5000, 2 * 10**6) for snr in (23, 35)]
        rows.append([kind, str(seed), *rates, seconds])
    header = ["Precoder", "Seed", "23 dB", "35 dB", "Seconds of training"]
    yield Table("BER of unfolded soft ID at N = 32 and alpha 0.75", header, rows)


def long_frames() -> Iterator[Table]:
    cases = [
        (nt.NAFDM(256, 0.65), 4, nt.UnfoldedSoftID, 28, {"redetect": 0}),
        (nt.NAFDM(256, 0.668).filled(), 4, nt.UnfoldedVAMP, 21, {"iterations": 20}),
        (nt.NAFDM(256, 0.85).filled(), 16, nt.UnfoldedVAMP, 24, {"iterations": 20}),
    ]
    rows = []
    for plain, order, cls, snr, options in cases:
        links = [
            nt.Link(w, nt.QAM(order)) for w in (plain, *(nt.Precoded(plain, s) for s in SEEDS))
        ]
        untrained = [cls(link.waveform, link.constellation, **options) for link in links[:2]]
        pairs = [*zip(links, untrained, strict=False), *((k, shipped(cls, k)) for k in links[1:])]
        errors = 300 if order == 4 else 2000
        rates = [ber(*pair, snr, errors, 10**5, seed=max(n - 2, 0)) for n, pair in enumerate(pairs)]
        rows.append([links[0].title, cls.__name__, str(snr), *rates])
    header = ["Link", "Detector", "SNR, dB", "Plain", "Precoded", *(f"Shipped, {s}" for s in SEEDS)]
    yield Table("BER on long frames: untrained, and then by the precoder's seed", header, rows)


def chirps_and_peaks() -> Iterator[Table]:
    plain = nt.NAFDM(256, 0.85).filled(), nt.SEFDM(256, 0.85).filled(), nt.AFDM(256), nt.OFDM(256)
    rows = []
    for waveform in plain:
        links = [nt.Link(w, QPSK) for w in (waveform, nt.Precoded(waveform))]
        detectors = [nt.UnfoldedVAMP(link.waveform, QPSK, 20) for link in links]
        snrs = [
            needed(*pair, 12, 1e-3, 300, 30000).text(".1f")
            for pair in zip(links, detectors, strict=True)
        ]
        peaks = [f"{nt.analysis.emissions(k, 20000).papr_db.quantile(0.99):.1f}" for k in links]
        rows.append([waveform.name, *snrs, *peaks])
    header = ["Waveform", "SNR, plain", "SNR, precoded", "PAPR, plain", "PAPR, precoded"]
    yield Table("SNR at BER 1e-3 under VAMP, and the PAPR of one frame in 100, in dB", header, rows)


def rate_curve(alphabet: nt.Constellation, snr_db: Any) -> np.ndarray:
    """A line through the rates of three seeds, by MMSE with exact logits."""
    link = nt.Link(nt.AFDM(32), alphabet)
    detector = nt.MMSE(link.waveform, alphabet, max_log=False)
    runs = [count(link, detector, snr_db, None, 2**15, seed=seed).rows() for seed in SEEDS]
    rates = np.mean([[row["bit_metric_rate"] for row in rows] for rows in runs], 0)
    return np.polyval(np.polyfit(snr_db, rates, 1), snr_db)


def learned_points() -> Iterator[Table]:
    rows = []
    for order, snr in ((64, 14), (256, 22)):
        grid = snr + np.linspace(0, 1.5, 4)
        best = np.max([rate_curve(nt.QAM(order >> less), grid) for less in (0, 1, 2)], 0)
        alphabets, seconds = [nt.Constellation.pretrained(order)], ""
        for seed in SEEDS:
            link = nt.Link(nt.AFDM(32), nt.Constellation(nt.QAM(order), learnable=True))
            seconds = trained(link, nt.MMSE(link.waveform, link.constellation), seed=seed)
            alphabets.append(link.constellation)
        rates = [rate_curve(one, [snr - 0.25, snr, snr + 0.25])[1] for one in alphabets]
        gains = [f"{np.interp(rate, best, grid) - snr:.2f}" for rate in rates]
        rows.append([str(order), str(snr), f"{best[0]:.2f}", f"{rates[0]:.2f}", *gains, seconds])
    header = ["Points", "SNR", "Best QAM's rate", "Rate", "Shipped", *map(str, SEEDS), "Seconds"]
    yield Table("Gain in dB over the best QAM at equal bit-metric rate, by seed", header, rows)


def autoencoder() -> Iterator[Table]:
    """The link of Sionna's tutorial: AWGN, and LDPC of length 1500 and rate 1/2."""
    alphabets = {"64QAM": nt.QAM(64), "Shipped": nt.Constellation.pretrained(64, "awgn")}
    for seed in SEEDS:
        link = nt.Link(nt.OFDM(32), nt.Constellation(nt.QAM(64), True), nt.AWGNChannel())
        trained(link, nt.MMSE(link.waveform, link.constellation), snr_db=(10, 11), seed=seed)
        alphabets[f"Seed {seed}"] = link.constellation
    rows = []
    for name, alphabet in alphabets.items():
        rows.append([name])
        for interleaver in ("ts38212", "random"):
            code = nt.LDPCCode(1500, "1/2", 1500, interleaver=interleaver)
            link = nt.Link(nt.OFDM(250), alphabet, nt.AWGNChannel(), code=code)
            detector, shift = nt.MMSE(link.waveform, alphabet, max_log=False), link.snr_over_ebn0_db
            found = count(link, detector, shift + np.arange(5.5, 7.1, 0.25), 400, 20000)
            rows[-1] += [
                found.crossing("it", t, "ebn0_db", "bler").text(".2f") for t in (0.1, 0.01)
            ]
    header = ["Points", "5G's interleaver, 0.1", "0.01", "Random interleaver, 0.1", "0.01"]
    yield Table("Eb/N0 in dB at a BLER", header, rows)


def amplifier() -> Iterator[Table]:
    qam, rows = nt.QAM(16), []
    for name in ("None", "Random", "Learned", "Learned, with the penalty"):
        waveform = nt.AFDM(32) if name == "None" else nt.Precoded(nt.AFDM(32), 0, "Learned" in name)
        link = nt.Link(waveform, qam, amplifier=nt.Amplifier(backoff_db=2))
        if "Learned" in name:
            penalty = {"papr_penalty": 0.1 * ("penalty" in name), "transmitter_lr": 0.1}
            trained(link, nt.MMSE(waveform, qam), snr_db=(20, 30), steps=600, **penalty)
        sent = nt.analysis.emissions(link)
        detector = nt.Canceller(link, nt.UnfoldedVAMP(waveform, qam), turns=1)
        rates = [ber(link, detector, snr, 2000, 50000) for snr in (24, 30)]
        figures = sent.papr_db.quantile(0.99), sent.adjacent_leakage_db, 100 * sent.evm
        rows.append([name, *(f"{figure:.1f}" for figure in figures), *rates])
    header = ["Precoder", "PAPR, dB", "Leakage, dB", "EVM, %", "BER at 24 dB", "At 30 dB"]
    yield Table("AFDM at N = 32 and 16QAM, at a back-off of 2 dB", header, rows)


def rivals() -> Iterator[Table]:
    """At 3 bits in each of 256 samples, and with a code at 2."""
    full, orthogonal = nt.NAFDM(256, 0.668).filled(), nt.AFDM(256)
    eight, vamp = nt.Constellation(EIGHT), partial(nt.UnfoldedVAMP, iterations=20)
    cases: list[tuple[Any, Any, Any]] = [
        (full, QPSK, nt.BeamSearch.pretrained),
        (nt.Precoded(full), QPSK, nt.UnfoldedVAMP.pretrained),
        (orthogonal, eight, nt.WindowedEP),
        (nt.Precoded(orthogonal), eight, vamp),
        (orthogonal, nt.QAM(16), nt.WindowedEP),
        (nt.Precoded(orthogonal), nt.QAM(16), vamp),
    ]
    rows = []
    for waveform, alphabet, make in cases:
        link, detector = nt.Link(waveform, alphabet), make(waveform, alphabet)
        plain = (
            ""
            if alphabet.order == 16
            else needed(link, detector, 18.5, 1e-4, 250, 50000).text(".1f")
        )
        code = nt.LDPCCode(
            link.frame_bits, 512 / link.frame_bits, 4 * link.frame_bits, interleaver="ts38212"
        )
        coded = link.with_code(code)
        passes = nt.TurboReceiver(coded, detector, 4)
        with_code = needed(coded, passes, 9, 0.1, 60, 400).text(".1f")
        rows.append([waveform.name, alphabet.name, type(detector).__name__, plain, with_code])
    header = ["Waveform", "Alphabet", "Detector", "BER 1e-4 at 3 bits", "BLER 0.1 at 2 bits"]
    yield Table("SNR in dB at equal bits a sample", header, rows)


def short_rivals() -> Iterator[Table]:
    rows = []
    for waveform in (
        nt.NAFDM(32, 0.75),
        *(nt.Precoded(nt.NAFDM(32, 0.75), 0, k) for k in (False, True)),
    ):
        link = nt.Link(waveform, QPSK)
        detectors = [shipped(cls, link) for cls in (nt.UnfoldedSoftID, nt.BeamSearch)]
        starts = zip(detectors, (22, 16), strict=True)
        rows.append(
            [waveform.name, *(needed(link, *s, 1e-4, 300, 10**6).text(".1f") for s in starts)]
        )
    header = ["Waveform", "Unfolded soft ID", "Beam search"]
    yield Table("SNR at BER 1e-4 in dB, at N = 32 and alpha 0.75", header, rows)


def precoder_speed() -> Iterator[Table]:
    rows = []
    for plain in (nt.NAFDM(256), nt.NAFDM(4096), nt.NAFDM(256).filled()):
        trials = {}
        for waveform in (plain, nt.Precoded(plain)):
            size = 2 ** math.ceil(math.log2(2**18 / plain.num_samples))
            frames = nt.Link(waveform, QPSK)(size, 20.0, torch.Generator().manual_seed(0))
            detector = nt.UnfoldedVAMP(waveform, QPSK, max_snr_db=22)
            trials[waveform.name] = [(size, partial(detector, *frames.observation))]
        without, behind = (rate for rate, _ in best_rates(trials).values())
        rows.append([plain.size_in_words, f"{without / behind:.2f}x"])
    yield Table(
        "VAMP's time a layer behind a random precoder", ["Frame", "Over that without"], rows
    )


if __name__ == "__main__":
    print(f"{machine()}\n")
    warnings.simplefilter("ignore", nt.LinkMismatchWarning)
    parts = floors, learned_precoder, long_frames, chirps_and_peaks, learned_points, autoencoder
    print_tables(*parts, amplifier, rivals, short_rivals, precoder_speed)
