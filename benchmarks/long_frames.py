"""VAMP and windowed EP against frame length, training and link: the second half of the comparison.

Trained weights are kept under runs/comparison, so a second run trains nothing. Name parts to run
only those: ``python -m benchmarks.long_frames lengths``.
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from torch import nn

import nafdm_torch as nt
from benchmarks.comparison import bound
from benchmarks.timing import machine, print_tables
from nafdm_torch.detectors.common.pretrained import closest_shipped
from nafdm_torch.detectors.common.weights import StoredDetector
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation import Results, StopRule, simulate
from nafdm_torch.streams import Stream, generator_for

ROOT = Path(__file__).parents[1]
CLASSES = {"unfolded_vamp": nt.UnfoldedVAMP, "windowed_ep": nt.WindowedEP}
# Frames at each point. Every detector in a column sees the same ones.
FRAMES = {32: 200_000, 256: 30_000, 1024: 10_000}
HAND_SET = {
    "damping": (0.5, 0.7, 0.9, 1.0),
    "variance_floor": (0.005, 0.02, 0.1, 0.3),
    "variance_scale": (1.0, 1.4, 2.0, 3.0, 4.5),
}


def paper_link(size: int, alpha: float = 0.85, order: int = 4) -> nt.Link:
    return nt.Link(nt.NAFDM(size, alpha), nt.QAM(order))


def trained(name: str, seed: int) -> StoredDetector:
    """VAMP at N = 32 and windowed EP at N = 256, by their recipes."""
    folder, size = ROOT / f"runs/comparison/{name}-{seed}", 256 if name == "windowed_ep" else 32
    settings = f"detector={name}", f"seed={seed}", f"waveform.num_subcarriers={size}"
    if not (folder / "weights.pt").exists():
        command = [sys.executable, ROOT / "train.py", *settings, f"output_dir={folder}"]
        subprocess.run(command, check=True, capture_output=True)
    return StoredDetector.read(folder / "weights.pt")


@cache
def hand_set(name: str) -> dict[str, float]:
    """The best of a grid, the same in every layer, at N = 256 on the validation stream."""
    link = paper_link(256)
    frames = link(4096, 18.0, generator_for(Stream.VALIDATION, 0))
    grid = [dict(zip(HAND_SET, values, strict=True)) for values in product(*HAND_SET.values())]

    def errors(options: dict[str, Any]) -> int:
        detector = CLASSES[name](link.waveform, link.constellation, **options)
        return int((detector(*frames.observation).bits != frames.bits).sum())

    return min(grid, key=errors)


def needed(
    link: nt.Link, detector: nn.Module, frames: int, first: float = 17, last: float = 24
) -> str:
    """The SNR at BER 1e-4, from points 1 dB apart; or the BER at which the search gave up."""
    results, snr, step = Results.start(link, {"it": detector}, 0), first, 1

    def ber(snr_db: float) -> float:
        # Points far from the target only steer the search.
        for stop in (StopRule(None, frames // 20), StopRule(None, frames)):
            simulate(link, {"it": detector}, [snr_db], stop, tallies=results.tallies)
            (row,) = (row for row in results.rows() if row["snr_db"] == snr_db)
            if row["ber_low"] > 3e-4:
                break
        return row["ber"]

    if ber(snr) <= 1e-4:
        step = -1
    while (rate := ber(snr := snr + step)) * step > 1e-4 * step:
        if snr >= last:
            return f"{rate:.0e} at {snr:g} dB"
    return f"{results.snr_at('it', 1e-4):.2f}"


def lengths() -> Iterator[Table]:
    rows, links = [], [paper_link(size) for size in FRAMES]
    for name, cls in CLASSES.items():
        best = hand_set(name)
        makers: dict[str, Any] = {
            "untrained": cls,
            f"hand-set {tuple(best.values())}": partial(cls, **best),
        }
        makers |= {f"seed {seed}": partial(trained(name, seed).build, cls=cls) for seed in range(3)}
        for title, make in makers.items():
            cells = [
                needed(link, make(link.waveform, link.constellation), frames, last=20)
                for link, frames in zip(links, FRAMES.values(), strict=True)
            ]
            rows.append([f"{cls.__name__}, {title}", *cells])
    yield Table("SNR at BER 1e-4, dB", ["Detector", *(f"N = {size}" for size in FRAMES)], rows)


def dense() -> Iterator[Table]:
    cells = []
    for size in (32, 256):
        link = paper_link(size)
        cells.append(
            needed(link, nt.UnfoldedEP.pretrained(link.waveform, link.constellation), FRAMES[size])
        )
    yield Table("On the same frames", ["Detector", "N = 32", "N = 256"], [["UnfoldedEP", *cells]])


def floors() -> Iterator[Table]:
    rows = []
    for (size, frames), cls in product(
        {32: 10**6, 256: 200_000, 1024: 50_000}.items(), CLASSES.values()
    ):
        link = paper_link(size)
        detector = cls.pretrained(link.waveform, link.constellation)
        tallies = simulate(link, {"it": detector}, [25.0, 40.0], StopRule(50, frames)).values()
        cells = [
            f"{t.bit_errors / t.frames / link.frame_bits:.1e} ({t.frame_errors})" for t in tallies
        ]
        rows.append([cls.__name__, str(size), *cells])
    yield Table("BER (frame errors)", ["Detector", "N", "25 dB", "40 dB"], rows)


def other_links() -> Iterator[Table]:
    qam, eva = nt.QAM(4), nt.ProfileChannel("eva")
    links = {
        "alpha 0.7": (paper_link(256, 0.7), 18),
        "16QAM": (paper_link(256, order=16), 26),
        "EVA": (nt.Link(nt.NAFDM(256, c1=3 / 512, cp_length=19), qam, eva), 16),
        "nOTFS, 4 delay bins": (nt.Link(nt.NOTFS(256), qam), 18),
        "nOTFS, 16 delay bins": (nt.Link(nt.NOTFS(256, delay_bins=16), qam), 26),
    }
    rows = []
    for title, (link, first) in links.items():
        parts = link.waveform, link.constellation
        detectors = [nt.UnfoldedVAMP(*parts)]
        detectors += [closest_shipped(cls, *parts).build(*parts, cls) for cls in CLASSES.values()]
        cells = [needed(link, detector, 10_000, first, first + 8) for detector in detectors]
        rows.append([title, *cells, f"{bound(link):.1f}"])
    header = [
        "Link at N = 256",
        "VAMP, untrained",
        "UnfoldedVAMP",
        "WindowedEP",
        "Matched-filter bound",
    ]
    yield Table("SNR at BER 1e-4, dB", header, rows)


def coded() -> Iterator[Table]:
    rows, classes = [], (*CLASSES.values(), nt.UnfoldedEP)
    for size, ebn0_db, codewords in ((32, 8.5, 10_000), (256, 9.0, 2000)):
        plain = paper_link(size)
        parts = plain.waveform, plain.constellation
        link = nt.Link(*parts, code=nt.LDPCCode(plain.frame_bits))
        detectors = {cls.__name__: cls.pretrained(*parts) for cls in classes}
        stop, snr_db = StopRule(None, codewords), ebn0_db + link.snr_over_ebn0_db
        tallies = simulate(link, detectors, [snr_db], stop).values()
        title = f"N = {size}, {link.code.length} bits, {ebn0_db:g} dB, {codewords:,} codewords"
        rows.append([title, *(str(tally.frame_errors) for tally in tallies)])
    yield Table("Codewords lost at rate 5/6", ["Link", *(cls.__name__ for cls in classes)], rows)


if __name__ == "__main__":
    print(f"{machine()}\n")
    print_tables(lengths, dense, floors, other_links, coded)
