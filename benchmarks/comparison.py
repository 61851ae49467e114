"""``make comparison``: every detector from MMSE to maximum likelihood, on the same frames.

Name parts to run only those: ``python -m benchmarks.comparison ranking coded``.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

import nafdm_torch as nt
from benchmarks.peers import SionnaEP
from benchmarks.timing import machine, print_tables
from nafdm_torch import analysis
from nafdm_torch.detectors.common.pretrained import closest_shipped
from nafdm_torch.detectors.common.weights import describe_detector
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation import Results, StopRule, simulate
from nafdm_torch.simulation.crossing import Estimate, crossing
from nafdm_torch.streams import Stream, generator_for
from nafdm_torch.training.figures import CONFIDENCE_EDGES, reliability

HOME = nt.Link(nt.NAFDM(), nt.QAM(4))
PARTS = HOME.waveform, HOME.constellation
LEARNED = (nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.UnfoldedEP)
HIGHEST_SNR_DB = 40
# Detectors close to ML all see this many frames at these points, so that their gaps are paired.
PAIRED_SNR_DB, PAIRED_FRAMES = (17.0, 18.0), 300_000
DAMPINGS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)


def needed(
    link: nt.Link, detector: nn.Module, target: float = 1e-4, rate: str = "ber", errors: int = 400
) -> Estimate:
    """The SNR at the target: a coarse search, then full counts on a grid of 1 dB around it."""
    results = Results.start(link, {"it": detector}, 0)

    def below(snr_db: float, stop: StopRule) -> bool:
        simulate(link, {"it": detector}, [snr_db], stop, tallies=results.tallies)
        return next(row for row in results.rows() if row["snr_db"] == snr_db)[rate] <= target

    coarse = StopRule(20, 1_000 if link.code else 30_000)
    fine = StopRule(errors, 20_000 if link.code else 2_000_000)
    snr = next(
        (s for s in map(float, range(8, HIGHEST_SNR_DB, 2)) if below(s, coarse)),
        float(HIGHEST_SNR_DB),
    )
    counted = {snr: below(snr, fine)}
    step = -1 if counted[snr] else 1
    while len(set(counted.values())) == 1 and snr + step <= HIGHEST_SNR_DB:
        snr += step
        counted[snr] = below(snr, fine)
    # Two more points, so that the interval's ends are bracketed too.
    for outer in (min(counted) - 1, min(max(counted) + 1, HIGHEST_SNR_DB)):
        counted[outer] = below(
            outer, StopRule(errors // 2, fine.max_frames // (4 if link.code else 1))
        )
    axis = "snr_db" if link.code is None else "ebn0_db"
    return crossing([row for row in results.rows() if row["snr_db"] in counted], target, axis, rate)


@cache
def paired(detector: nn.Module, frames: int = PAIRED_FRAMES) -> Estimate:
    results = Results.start(HOME, {"it": detector}, 0)
    simulate(HOME, {"it": detector}, PAIRED_SNR_DB, StopRule(None, frames), tallies=results.tallies)
    simulate(HOME, {"it": detector}, [16.0], StopRule(400), tallies=results.tallies)
    if results.rows()[-1]["ber_high"] > 1e-4:
        simulate(HOME, {"it": detector}, [19.0, 20.0], StopRule(200), tallies=results.tallies)
    return crossing(results.rows(), 1e-4)


@cache
def sphere() -> nt.SphereDecoder:
    return nt.SphereDecoder(*PARTS)


def gap_to_ml(estimate: Estimate, frames: int = PAIRED_FRAMES) -> str:
    return estimate.minus(paired(sphere(), frames)).text(".2f", interval=False)


def bound(link: nt.Link) -> float:
    grid = np.arange(5.0, 60.0, 0.25)
    ber = analysis.matched_filter_bound(link, grid.tolist())[0]
    return float(np.interp(-np.log(1e-4), -np.log(ber), grid))


def ranking() -> Iterator[Table]:
    far = [
        nt.MMSE(*PARTS),
        nt.ID(*PARTS),
        nt.SoftID(*PARTS),
        *(cls.pretrained(*PARTS) for cls in LEARNED[:2]),
    ]
    # Sionna's EP is a hundred times slower, so it is paired with ML on fewer frames.
    near = {
        nt.UnfoldedEP.pretrained(*PARTS): PAIRED_FRAMES,
        SionnaEP(*PARTS): 100_000,
        sphere(): PAIRED_FRAMES,
    }
    rows = []
    for detector in (*far, *near):
        count = near.get(detector, PAIRED_FRAMES)
        snr = paired(detector, count) if detector in near else needed(HOME, detector)
        size = sum(p.numel() for p in detector.parameters() if p.requires_grad)
        rows.append(
            [
                type(detector).__name__,
                snr.text(".2f"),
                gap_to_ml(snr, count),
                str(size),
            ]
        )
    rows.append(["Matched-filter bound", f"{bound(HOME):.2f}", "", ""])
    yield Table(
        "All detectors",
        ["Detector", "SNR at 1e-4, dB", "Behind ML, dB", "Parameters"],
        rows,
    )

    tallies = simulate(HOME, {"ml": sphere()}, [15.0], StopRule(None, 50_000))
    rows = [[f"{tally.frames:,}", str(tally.budget_hits)] for tally in tallies.values()]
    yield Table("The sphere decoder at 15 dB", ["Frames", "Out of nodes"], rows)


def best_damping(make: Callable[..., nn.Module], snr_db: float) -> float:
    """Chosen on the validation stream."""
    frames = HOME(60_000, snr_db, generator_for(Stream.VALIDATION, 0))
    return min(
        DAMPINGS,
        key=lambda d: int((make(damping=d)(*frames.observation).bits != frames.bits).sum()),
    )


def learning() -> Iterator[Table]:
    shipped = describe_detector(nt.UnfoldedEP.pretrained(*PARTS))
    start = {key: value for key, value in shipped.items() if key not in ("class", "damping")}
    families: list[tuple[str, Any, dict[str, Any], float]] = [
        ("UnfoldedSoftID", nt.UnfoldedSoftID, {}, 24),
        ("UnfoldedPIC", nt.UnfoldedPIC, {}, 20),
        ("UnfoldedEP, textbook", nt.UnfoldedEP, {}, 18),
        ("UnfoldedEP, from the recipe's start values", nt.UnfoldedEP, start, 17),
    ]
    rows = []
    for name, cls, options, snr_db in families:
        make = partial(cls, *PARTS, **options)
        measure = paired if cls is nt.UnfoldedEP and options else partial(needed, HOME)
        damping = best_damping(make, snr_db)
        untrained = make(damping=shipped["damping"]) if options else make()
        trained = (
            ""
            if cls is nt.UnfoldedEP and not options
            else measure(cls.pretrained(*PARTS)).text(".2f")
        )
        fixed = measure(make(damping=damping)).text(".2f")
        rows.append([name, measure(untrained).text(".2f"), f"{fixed} at {damping:g}", trained])
    yield Table(
        "SNR at BER 1e-4, dB", ["Layers", "Untrained", "Best fixed damping", "Trained"], rows
    )


def train(*overrides: str) -> tuple[nn.Module, float]:
    """The detector that ``train.py`` gives, and the seconds that the command took."""
    with tempfile.TemporaryDirectory() as folder:
        started, script = time.perf_counter(), Path(__file__).parents[1] / "train.py"
        subprocess.run(
            [sys.executable, script, *overrides, f"output_dir={folder}"],
            check=True,
            capture_output=True,
        )
        return nt.load_detector(Path(folder, "weights.pt")), time.perf_counter() - started


def seeds() -> Iterator[Table]:
    rows = []
    for name in ("unfolded_pic", "unfolded_ep"):
        for seed in range(3):
            detector, seconds = train(f"detector={name}", f"seed={seed}")
            snr = paired(detector) if name == "unfolded_ep" else needed(HOME, detector)
            floors = simulate(HOME, {name: detector}, [25.0, 40.0], StopRule(200, 2_000_000))
            bers = [
                f"{t.bit_errors / (64 * t.frames):.1e} ({t.frame_errors})" for t in floors.values()
            ]
            rows.append([name, str(seed), f"{seconds:.0f}", snr.text(".2f"), gap_to_ml(snr), *bers])
    header = [
        "Detector",
        "Seed",
        "Training, s",
        "SNR at 1e-4, dB",
        "Behind ML, dB",
        "BER at 25 dB (frame errors)",
        "At 40 dB",
    ]
    yield Table("Trained from scratch", header, rows)


def away() -> Iterator[Table]:
    qam, eva = nt.QAM(4), nt.ProfileChannel("eva")
    links = {
        "alpha 0.7": (nt.Link(nt.NAFDM(alpha=0.7), qam), []),
        "16QAM": (nt.Link(nt.NAFDM(), nt.QAM(16)), []),
        "N = 64": (
            nt.Link(nt.NAFDM(64), qam),
            ["waveform.num_subcarriers=64", "data.pool=8", "data.batch_size=32"],
        ),
        "EVA": (nt.Link(nt.NAFDM(c1=3 / 64), qam, eva), ["channel=eva", "data.snr_db=[18,28]"]),
        "kappa 0.2": (nt.Link(nt.NAFDM(), qam, csi=nt.ImperfectCSI(0.2)), ["csi.kappa=0.2"]),
    }
    rows = []
    for name, (link, overrides) in links.items():
        parts = link.waveform, link.constellation
        detectors = [nt.SoftID(*parts)]
        detectors += [closest_shipped(cls, *PARTS).build(*parts, cls) for cls in LEARNED]
        detectors.append(
            train("detector=unfolded_ep", *overrides)[0]
            if overrides
            else nt.UnfoldedEP.pretrained(*parts)
        )
        rows.append(
            [name, *(needed(link, d, errors=200).text() for d in detectors), f"{bound(link):.1f}"]
        )
    header = [
        "Link",
        "SoftID",
        *(cls.__name__ for cls in LEARNED),
        "EP trained there",
        "Matched-filter bound",
    ]
    yield Table(
        "The weights for 4QAM at alpha 0.85 on other links: SNR at BER 1e-4, dB", header, rows
    )


def coded() -> Iterator[Table]:
    link = nt.Link(*PARTS, code=nt.LDPCCode(HOME.frame_bits))
    detectors = [nt.SoftID(*PARTS), *(cls.pretrained(*PARTS) for cls in LEARNED)]
    found = [needed(link, detector, 1e-2, "bler", 200) for detector in detectors]
    rows = [
        [type(d).__name__, snr.text(), found[0].minus(snr).text(interval=False)]
        for d, snr in zip(detectors, found, strict=True)
    ]
    yield Table(
        "With the (768, 640) LDPC code",
        ["Detector", "Eb/N0 at BLER 1e-2, dB", "Gain over soft ID, dB"],
        rows,
    )

    frames, rows = HOME(200_000, 15.0, generator_for(Stream.EVALUATION, 0)), []
    # EP's are in benchmarks.coding.
    for detector in (d for d in detectors if not isinstance(d, nt.UnfoldedEP)):
        _, stated, made = reliability(detector(*frames.observation).logits, frames.bits)
        cells = [f"{m / s:.2g}" if m >= 30 else "" for m, s in zip(made, stated, strict=True)]
        rows.append([type(detector).__name__, *cells])
    yield Table(
        "Errors made over errors stated at 15 dB, by the logit's size",
        ["From", *map(str, CONFIDENCE_EDGES)],
        rows,
    )


if __name__ == "__main__":
    print(f"{machine()}\n")
    print_tables(ranking, learning, coded, seeds, away)
