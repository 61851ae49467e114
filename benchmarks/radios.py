"""The compensator beside its baselines: the tables of docs/radios.md.

Name parts to run only those: ``python -m benchmarks.radios saleh limits``. The part ``measured``
takes an amplifier's two files: ``python -m benchmarks.radios measured input.csv output.csv``.
"""

import math
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

import nafdm_torch as nt
from benchmarks.arrays import BARE, shipped
from benchmarks.timing import best_rates, machine, print_tables
from nafdm_torch.reporting.tables import Table
from nafdm_torch.streams import Stream, generator_for

SEEDS, BATCH = (0, 1, 2), 2048
QUIET = {"enable_progress_bar": False}
WALK = nt.Oscillator(phase_walk=0.3)


class Case(NamedTuple):
    """Ideal hardware crosses BER 1e-4 near ``ideal_db``, and the real one near ``snr_db``."""

    waveform: nt.Waveform
    order: int
    hardware: dict[str, Any]
    snr_db: float
    ideal_db: float | None = None
    pilot: nt.EmbeddedPilot | None = None

    def link(self, ideal: bool = False) -> nt.Link:
        radio = {} if ideal else self.hardware
        return nt.Link(self.waveform, nt.QAM(self.order), pilot=self.pilot, **radio)

    def whole(self, link: nt.Link, detector: nn.Module) -> nn.Module:
        return nt.Receiver(link, detector) if self.pilot else detector


AFDM, RAPP = nt.AFDM(256), {"amplifier": nt.Amplifier(backoff_db=0)}
CASES = {
    "A": Case(AFDM, 16, RAPP, 25.5, 24.25),
    "B": Case(AFDM, 16, {"amplifier": nt.Amplifier(backoff_db=3), "oscillator": WALK}, 30),
    "C": Case(nt.NAFDM(256), 4, RAPP | {"oscillator": WALK}, 18, 17.25),
    "D": Case(AFDM, 16, RAPP, 26, 24.5, nt.EmbeddedPilot()),
}


def rates(
    link: nt.Link, modules: list[nn.Module], snr_db: float, batches: int, seed: int
) -> list[float]:
    """The BER of each, on plain frames."""
    named = {str(number): module for number, module in enumerate(modules)}
    found = nt.evaluate(link, named, snr_db, None, batches * BATCH, seed, **BARE)
    return [row["ber"] for row in found.rows()]


def rare_rates(link: nt.Link, modules: list[nn.Module], snr_db: float, seed: int) -> list[float]:
    """Likewise near BER 1e-4, from weighted fades."""
    named = {str(number): module for number, module in enumerate(modules)}
    options = {"sampling": "fades", "precision": 0.07, "max_frames": 4 * BATCH, "seed": seed}
    return [row["ber"] for row in nt.evaluate(link, named, snr_db, **options, **BARE).rows()]


def trained(link: nt.Link, seed: int = 0, **options: Any) -> nt.Compensator:
    compensator = nt.Compensator(link, shipped(nt.WindowedEP, link))
    nt.train(link, compensator, seed=seed, trainer=QUIET, **options)
    return compensator.eval()


def crossing(snr_db: float, below: float, above: float) -> float:
    """At BER 1e-4, from the BER half a dB on either side of ``snr_db``."""
    return snr_db - 0.5 + math.log(below / 1e-4) / math.log(below / above)


def links() -> Iterator[Table]:
    """Each seed trains and evaluates on its own frames."""
    header = ["Link", "Seed", "SNR, dB", "As noise", "Untrained", "Classical", "Trained"]
    header += ["Classical, dB lost", "Trained, dB lost", "Trained, at 35 dB", "Training, s"]
    for name, case in CASES.items():
        link, ideal, rows = case.link(), case.link(ideal=True), []
        detector = shipped(nt.WindowedEP, link)
        for seed in SEEDS:
            started = time.perf_counter()
            ours, seconds = trained(link, seed), time.perf_counter() - started
            poor = nt.Canceller(link, detector, turns=1), nt.Compensator(link, detector)
            good = [case.whole(link, one) for one in (nt.Canceller(link, detector), ours)]
            floors = rates(link, [case.whole(link, one) for one in poor], case.snr_db, 1, seed)
            if case.ideal_db is None:
                near, lost = rates(link, good, case.snr_db, 8, seed), ["", ""]
            else:
                plain = [case.whole(ideal, detector)]
                ends, best = (
                    [rare_rates(on, modules, at + step, seed) for step in (-0.5, 0.5)]
                    for on, modules, at in (
                        (link, good, case.snr_db),
                        (ideal, plain, case.ideal_db),
                    )
                )
                least = crossing(case.ideal_db, best[0][0], best[1][0])
                near = [math.sqrt(a * b) for a, b in zip(*ends, strict=True)]
                lost = [
                    f"{crossing(case.snr_db, *two) - least:.2f}" for two in zip(*ends, strict=True)
                ]
            (clean,) = rates(link, good[1:], 35, 5, seed)
            cells = [f"{ber:.1e}" for ber in (*floors, *near)]
            rows.append(
                [
                    name,
                    str(seed),
                    f"{case.snr_db:g}",
                    *cells,
                    *lost,
                    f"{clean:.1e}",
                    f"{seconds:.0f}",
                ]
            )
        yield Table(link.title, header, rows)


def saleh() -> Iterator[Table]:
    """The compensator is built and trained on a link that has no amplifier."""
    case = Case(AFDM, 16, {"amplifier": nt.Amplifier(6, "saleh")}, 27)
    link, ideal = case.link(), case.link(ideal=True)
    frames = link(1000, 27, generator_for(Stream.TRAINING, 0))
    arrays = {name: getattr(frames, name).numpy() for name in ("received", "bits", "noise_var")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frames.npz")
        np.savez(path, taps=frames.channel.taps.numpy(), **arrays)
        ours = trained(ideal, data=path)
    detector = shipped(nt.WindowedEP, link)
    modules = [nt.Canceller(link, detector, turns=1), nt.Canceller(link, detector), ours]
    found = rare_rates(ideal, [detector], 27, 0) + rare_rates(link, modules, 27, 0)
    header = ["Ideal hardware", "As noise", "Classical", "Trained on the file"]
    yield Table(f"{link.title}, at 27 dB", header, [[f"{ber:.1e}" for ber in found]])


def measured(inputs: str, outputs: str) -> Iterator[Table]:
    """At the back-off of the measurement. The decisions are those on 500 frames without bits."""
    model, rows = nt.MeasuredAmplifier(inputs, outputs), []
    link = nt.Link(nt.AFDM(64), nt.QAM(64), amplifier=nt.Amplifier(model.backoff_db, model))
    detector = shipped(nt.WindowedEP, link)
    for seed in SEEDS:
        frames = link(500, 34, generator_for(Stream.TRAINING, seed))
        unknown = replace(frames, payload=torch.empty(0), bits=torch.empty(0))
        learned = trained(link, seed), trained(link, seed, data=unknown, labels="decisions")
        found = rates(link, [nt.Canceller(link, detector, turns=1)], 34, 1, seed)
        found += rates(link, [nt.Canceller(link, detector), *learned], 34, 8, seed)
        rows.append([str(seed), *(f"{ber:.2e}" for ber in found)])
    header = ["Seed", "As noise", "Classical", "Trained", "Trained on its decisions"]
    yield Table(f"{link.title}, at 34 dB. The fit's NMSE is {model.nmse_db:.1f} dB", header, rows)


def limits() -> Iterator[Table]:
    """One change at a time to AFDM, 16QAM and a back-off of 3 dB, at 30 dB."""
    changes: dict[str, dict[str, Any]] = {
        "None": {},
        "Back-off of -3 dB": {"amplifier": nt.Amplifier(-3)},
        "Phase walk of 0.6 rad": {"oscillator": nt.Oscillator(phase_walk=0.6)},
        "Carrier offset of 1.5 bins": {"oscillator": nt.Oscillator(1.5)},
        "Carrier offset of 5 bins": {"oscillator": nt.Oscillator(5)},
        "Converter of 5 bits": {"converter": nt.Converter(5)},
        "Converter of 4 bits": {"converter": nt.Converter(4)},
        "Imbalance of 0.5 dB and 3°": {"imbalance": nt.IQImbalance(0.5, 3)},
        "Imbalance of 1 dB and 10°": {"imbalance": nt.IQImbalance(1, 10)},
    }
    rows = []
    for name, change in changes.items():
        link = Case(AFDM, 16, {"amplifier": nt.Amplifier(3)} | change, 30).link()
        detector = shipped(nt.WindowedEP, link)
        modules = [nt.Canceller(link, detector), trained(link)]
        found = rates(link, [nt.Canceller(link, detector, turns=1)], 30, 1, 0)
        rows.append([name, *(f"{ber:.1e}" for ber in found + rates(link, modules, 30, 2, 0))])
    yield Table("BER at 30 dB", ["Change", "As noise", "Classical", "Trained"], rows)


def compensator_speed() -> Iterator[Table]:
    rows = []
    for name, case in list(CASES.items())[:3]:
        link, ideal = case.link(), case.link(ideal=True)
        ours = trained(link, steps=50, validation_frames=16)
        for snr_db in (case.snr_db - 10, case.snr_db):
            real, clean = (
                one(512, snr_db, torch.Generator().manual_seed(0)) for one in (link, ideal)
            )
            calls = (ours, real), (ours.detector, real), (ours.detector, clean)
            trials = {
                str(n): [(512, partial(module, *f.observation))]
                for n, (module, f) in enumerate(calls)
            }
            whole, same, easy = (rate for rate, _ in best_rates(trials, 3).values())
            rows.append(
                [
                    name,
                    f"{snr_db:g}",
                    f"{whole:,.0f}",
                    f"{same / whole:.1f}x",
                    f"{easy / whole:.1f}x",
                ]
            )
    header = [
        "Link",
        "SNR, dB",
        "Frames/s",
        "Time over its detector's",
        "Over that on ideal hardware",
    ]
    yield Table("The compensator round windowed EP", header, rows)


if __name__ == "__main__":
    print(f"{machine()}\n")
    if sys.argv[1:2] != ["measured"]:
        print_tables(links, saleh, limits, compensator_speed)
    elif len(sys.argv) == 4:
        print_tables(update_wrapper(partial(measured, *sys.argv[2:]), measured))
    else:
        sys.exit("measured needs two files: the amplifier's input and its output")
