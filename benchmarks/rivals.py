"""The rivals' seeds and learning rates, and the classical defaults: tables of the manual.

Name parts to run only those: ``python -m benchmarks.rivals classical``.
"""

from collections.abc import Iterator
from functools import partial

import nafdm_torch as nt
from benchmarks.arrays import BARE
from benchmarks.timing import machine, print_tables
from nafdm_torch.benchmarking import LINKS
from nafdm_torch.benchmarking.entries import RIVALS, Attempt
from nafdm_torch.reporting.style import detector_label
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation.crossing import crossing

SEEDS = (1, 2)


def seeds() -> Iterator[Table]:
    """Seed 0 is the shipped one."""
    rows, on = [], LINKS["paper"]
    for first in (score for score in nt.Scores.read().ranked(on.name) if score.weights):
        attempt = Attempt(RIVALS[first.detector], on)
        runs = [first, *(attempt.score(dict(first.trials), seed) for seed in SEEDS)]
        tried = (
            f"**{lr:.3g}**" if lr == first.lr else f"{lr:.3g}" for lr, _ in sorted(first.trials)
        )
        needed = (crossing(run.rows, on.target_ber).text(".2f", interval=False) for run in runs)
        rows.append([detector_label(first.detector), ", ".join(tried), *needed])
    header = ["Detector", "Learning rates", *(f"Seed {seed}" for seed in (0, *SEEDS))]
    yield Table("SNR at BER 1e-3 on the link paper, dB", header, rows)


def classical() -> Iterator[Table]:
    """A default that stops short would gain from more work, on the same frames."""
    more = {
        "id": partial(nt.ID, iterations=100),
        "soft_id": partial(nt.SoftID, iterations=100),
        "message_passing": partial(nt.MessagePassing, iterations=500),
        "beam_search": partial(nt.BeamSearch, max_paths=2560),
        "sphere": partial(nt.SphereDecoder, max_nodes=50_000_000),
    }
    links = (
        (nt.Link(nt.NAFDM(), nt.QAM(4)), 15),
        (nt.Link(nt.NAFDM(), nt.QAM(4)), 30),
        (nt.Link(nt.AFDM(), nt.QAM(16)), 22),
        (nt.Link(nt.AFDM(), nt.QAM(16)), 60),
    )
    rows = []
    for name, make in more.items():
        cells, frames = [], 500 if name == "message_passing" else 5000
        for link, snr_db in links:
            parts = link.waveform, link.constellation
            both = {"default": make.func(*parts), "more": make(*parts)}
            found = nt.evaluate(link, both, snr_db, None, frames, **BARE).rows()
            cells.append(" to ".join(f"{row['bit_errors']:,}" for row in found))
        rows.append([detector_label(name), f"{frames:,}", *cells])
    header = [f"{link.waveform.name}, {link.constellation.name}, {snr} dB" for link, snr in links]
    title = "Bit errors by default, and with ten times the iterations, paths or nodes"
    yield Table(title, ["Detector", "Frames", *header], rows)


if __name__ == "__main__":
    print(f"{machine()}\n")
    print_tables(seeds, classical)
