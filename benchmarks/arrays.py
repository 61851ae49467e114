"""Several antennas: error rates, two published results, and speed beside Sionna.

Name parts to run only those: ``python -m benchmarks.arrays needed``. ``make bench`` runs the last
two.
"""

import math
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import nafdm_torch as nt
from benchmarks import peers
from benchmarks.timing import Trial, best_rates, machine, print_tables
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation import Results, StopRule, simulate
from nafdm_torch.streams import Stream, generator_for

ARRAYS = (2, 1), (2, 2)
# Detector, N, and for each array two SNRs on either side of BER 1e-4.
CURVES = (
    (nt.UnfoldedEP, 32, ([10.4, 11.2], [13.5, 14.3])),
    (nt.WindowedEP, 256, ([10.4, 11.2], [13.5, 14.3])),
    (nt.WindowedEP, 1024, ([10.4, 11.2], [13.5, 14.3])),
)
BITS_FOR_A_FLOOR = 1e7
BARE: dict[str, Any] = {"baselines": False, "multiplications": False}
# github.com/GNN-based-MIMO-Detection, GEPNet_MIMO_detector/Test_reports: EP's symbol errors.
PUBLISHED_EP = {15: 0.251, 20: 2.07e-2, 25: 1.49e-3}
# github.com/LeiLiu-s-Lab/Random-Modulation, RM_uncoded: the BER of AFDM with OAMP.
PUBLISHED_OAMP = {8: 2.68e-2, 12: 4.03e-3, 16: 6.70e-4, 20: 8.85e-5}


def paper_link(size: int, receive: int, transmit: int) -> nt.Link:
    return nt.Link(nt.NAFDM(size), nt.QAM(4), antennas=nt.Antennas(receive, transmit))


def flat_link() -> nt.Link:
    channel = nt.DoublySelectiveChannel(num_paths=1, max_doppler=0)
    return nt.Link(nt.OFDM(1), nt.QAM(16), channel, antennas=nt.Antennas(8, 8))


def shipped(cls: type[nt.Detector], link: nt.Link) -> nn.Module:
    return getattr(cls, "pretrained", cls)(link.waveform, link.constellation)


def counted(link: nt.Link, detector: nn.Module, snr_db: list[float], bits: float) -> Results:
    results, frames = Results.start(link, {"it": detector}, 0), math.ceil(bits / link.frame_bits)
    simulate(link, {"it": detector}, snr_db, StopRule(None, frames), tallies=results.tallies)
    return results


def crossing_of(link: nt.Link, detector: nn.Module, snr_db: list[float]) -> str:
    """The SNR at BER 1e-4 from weighted fades, to 3 % of the BER or 10 million symbols a point."""
    frames = 10**7 // link.data_symbols
    options = {"sampling": "fades", "precision": 0.03, "max_frames": frames}
    found = nt.evaluate(link, {"it": detector}, snr_db, **options, **BARE)
    return found.crossing("it", 1e-4, floor=False).text(".2f")


def needed() -> Iterator[Table]:
    rows = []
    for cls, size, snr_db in CURVES:
        rows.append([cls.__name__, str(size)])
        for antennas, points in zip(ARRAYS, snr_db, strict=True):
            link = paper_link(size, *antennas)
            detector = shipped(cls, link)
            (floor,) = counted(link, detector, [30], BITS_FOR_A_FLOOR).rows()
            rows[-1] += [crossing_of(link, detector, points), str(floor["bit_errors"])]
    header = [f"{r} x {t}{part}" for r, t in ARRAYS for part in ("", ", errors at 30 dB")]
    yield Table("SNR at BER 1e-4, dB", ["Detector", "N", *header], rows)


def published_ep() -> Iterator[Table]:
    link, rows = flat_link(), []
    detector = nt.UnfoldedEP(link.waveform, link.constellation, iterations=10)
    for snr_db, theirs in PUBLISHED_EP.items():
        frames = link(200_000, snr_db, generator_for(Stream.EVALUATION, 0, key=snr_db))
        wrong = (detector(*frames.observation).bits != frames.bits).unflatten(1, (8, -1)).any(-1)
        rows.append([str(snr_db), f"{theirs:.3g}", mean_text(wrong.float().mean(-1))])
    yield Table("Symbol errors of EP at 8 x 8", ["SNR, dB", "Published", "Ours"], rows)


class OneVarianceOAMP(nt.Detector):
    """OAMP for 4QAM with one variance for all streams, as the published script has it."""

    dense_matrices = 0

    def detect(self, received: Tensor, channel: nt.Channel, noise_var: Tensor) -> Tensor:
        system, qam = nt.LinearSystem(self.waveform, channel), self.constellation
        mean = received.new_zeros(len(received), system.num_symbols)
        variance = torch.ones_like(noise_var)[:, None]
        for _ in range(10):
            update, mse = system.equalize(received - system.apply(mean), noise_var / variance[:, 0])
            gain = 1 - mse.mean(-1, keepdim=True)
            equalized, spread = mean + update / gain, variance * (1 / gain - 1)
            logits = qam.demap(equalized, spread)
            symbols = qam.soft_symbols(logits)
            left = (1 - symbols.abs().square()).mean(-1, keepdim=True)
            onsager = (left / spread).clamp(1e-3, 0.9)
            mean = (symbols - onsager * equalized) / (1 - onsager)
            variance = onsager * spread / (1 - onsager)
        return logits


def published_oamp() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        profile = Path(folder, "equal.csv")
        delays = "".join(f"{delay},0\n" for delay in (0, 300, 670, 950, 1500))
        profile.write_text(f"delay_ns,power_db\n{delays}")
        pulse = {"pulse": "raised_cosine", "rolloff": 0.4, "pulse_margin": 3}
        model = nt.ProfileChannel(profile, 4e9, speed_kmh=150, sample_rate_hz=480e3, **pulse)
    waveform, qam = nt.AFDM(1024, c1=67 / 2048, c2=1e-5, cp_length=16), nt.QAM(4)
    link = nt.Link(waveform, qam, model, antennas=nt.Antennas(2, 2, 0.3, 0.3))
    vamp, rows = nt.UnfoldedVAMP(waveform, qam, damping=1.0, variance_floor=1e-9), []
    detectors = OneVarianceOAMP(waveform, qam), vamp
    for snr_db, theirs in PUBLISHED_OAMP.items():
        rates = []
        for batch in range(snr_db // 2):
            frames = link(128, snr_db, generator_for(Stream.EVALUATION, 0, batch, snr_db))
            seen = with_unit_power(link, frames)
            wrong = torch.stack([detector(*seen).bits != frames.bits for detector in detectors])
            rates.append(wrong.float().mean(-1))
        rows.append([str(snr_db), f"{theirs:.3g}", *map(mean_text, torch.cat(rates, 1))])
    header = ["SNR, dB", "Published", "One variance", "A variance for each stream"]
    yield Table("BER of OAMP on 2 x 2 AFDM", header, rows)


def with_unit_power(link: nt.Link, frames: nt.Frames) -> tuple[Tensor, nt.Channel, Tensor]:
    """The same bits and noise, as if each frame's channel had the power 1."""
    scale = frames.channel.power().rsqrt()[:, None, None]
    signal = frames.channel.apply(link.modulate(frames.bits))
    channel = frames.channel.with_taps(frames.channel.taps * scale[..., None, None])
    return frames.received + (scale - 1) * signal, channel, frames.noise_var


def mean_text(rates: Tensor) -> str:
    """The mean over the frames, and two standard errors."""
    return f"{rates.mean():.3g} +- {2 * rates.std() / len(rates) ** 0.5:.1g}"


def beside_sionna() -> Iterator[Table]:
    rows = []
    for title, link, ours, theirs in (
        ("2 x 2, N = 32, 4QAM", paper_link(32, 2, 2), (2048, 8192), (16, 64, 256)),
        ("Flat 8 x 8, 16QAM", flat_link(), (16384, 65536), (256, 1024, 4096)),
    ):
        frames = link(max(ours), 20.0, torch.Generator().manual_seed(0))
        for kind, cls in (("lmmse", nt.MMSE), ("ep", nt.UnfoldedEP)):
            with warnings.catch_warnings(action="ignore", category=nt.LinkMismatchWarning):
                detector = shipped(cls, link)
            peer = peers.sionna_detector(kind, link.constellation)
            inputs = [peers.sionna_inputs(link.waveform, *frames[:n].observation) for n in theirs]
            best = best_rates(
                {
                    "ours": [(n, partial(detector, *frames[:n].observation)) for n in ours],
                    "theirs": [(len(given[0]), partial(peer, *given)) for given in inputs],
                }
            )
            (rate, _), (other, batch) = best.values()
            rates = f"{rate:,.0f}", f"{other:,.0f} ({batch})", f"{rate / other:.0f}x"
            rows.append([title, cls.__name__, *rates])
    header = ["Link", "Ours", "Frames/s", "Sionna's (best batch)", "Ratio"]
    yield Table("Arrays against Sionna's LMMSE and EP", header, rows)


def cost_of_antennas() -> Iterator[Table]:
    rows = []
    for size in (256, 1024, 4096):
        trials: dict[str, list[Trial]] = {}
        for receive, transmit in ((1, 1), *ARRAYS):
            link = paper_link(size, receive, transmit)
            frames = link(2**18 // link.data_symbols, 20.0, torch.Generator().manual_seed(0))
            call = partial(shipped(nt.WindowedEP, link), *frames.observation)
            trials[f"{receive} x {transmit}"] = [(2**18, call)]
        one, *others = (rate for rate, _ in best_rates(trials).values())
        rows.append([str(size), f"{1e9 / one:.0f}", *(f"{one / rate:.2f}x" for rate in others)])
    yield Table("Windowed EP's time a symbol", ["N", "One antenna, ns", *list(trials)[1:]], rows)


if __name__ == "__main__":
    print(f"{machine()}\n")
    print_tables(needed, published_ep, published_oamp, beside_sionna, cost_of_antennas)
