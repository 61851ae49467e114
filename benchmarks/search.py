"""The beam search on hard links, against EP and maximum likelihood: the tables of docs/search.md.

Name parts to run only those: ``python -m benchmarks.search needed``.
"""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import nafdm_torch as nt
from benchmarks.arrays import counted, crossing_of, shipped
from benchmarks.timing import machine, print_tables
from nafdm_torch.receivers import receive
from nafdm_torch.reporting.tables import Table
from nafdm_torch.streams import Stream, generator_for

BITS_FOR_A_FLOOR = 2e7
SYMBOLS_A_BATCH = 2**16


def paper_link(size: int, order: int, alpha: float = 0.85, **parts: object) -> nt.Link:
    return nt.Link(nt.NAFDM(size, alpha), nt.QAM(order), **parts)


def ep_for(link: nt.Link) -> nn.Module:
    return shipped(nt.UnfoldedEP if link.waveform.num_subcarriers <= 32 else nt.WindowedEP, link)


def needed() -> Iterator[Table]:
    # N, order, alpha, and two SNRs on either side of BER 1e-4.
    curves = (
        (32, 16, 0.85, [24.8, 25.8]),
        (256, 16, 0.85, [25, 26]),
        (1024, 16, 0.85, [25.2, 26.2]),
        (32, 4, 0.7, [17.5, 18.5]),
        (256, 4, 0.7, [17.5, 18.5]),
        (32, 4, 0.85, [16.8, 17.6]),
    )
    rows = []
    for size, order, alpha, snr_db in curves:
        link = paper_link(size, order, alpha)
        beam = shipped(nt.BeamSearch, link)
        (floor,) = counted(link, beam, [40], BITS_FOR_A_FLOOR).rows()
        cells = (
            size,
            link.constellation.name,
            alpha,
            crossing_of(link, beam, snr_db),
            floor["bit_errors"],
        )
        rows.append([*map(str, cells)])
    header = ["N", "Modulation", "alpha", "SNR at BER 1e-4, dB", "Errors at 40 dB"]
    yield Table("The beam search", header, rows)


def squared_residual(link: nt.Link, frames: nt.Frames, bits: Tensor) -> Tensor:
    residual = frames.received - frames.channel.apply(link.modulate(bits))
    return residual.abs().square().flatten(1).sum(1)


def against_ml() -> Iterator[Table]:
    """Where a wrong answer fits the true channel better than what was sent, ML errs too."""
    eva = nt.Link(nt.NAFDM(256, c1=3 / 512, cp_length=19), nt.QAM(16), nt.ProfileChannel("eva"))
    notfs = nt.Link(nt.NOTFS(256, delay_bins=16), nt.QAM(4))
    two = nt.Antennas(2, 2)
    # The link, its SNR, and the frames.
    cases = {
        "16QAM, N = 32": (paper_link(32, 16), 25, 200_000),
        "16QAM, N = 256": (paper_link(256, 16), 25, 20_000),
        "16QAM, N = 1024": (paper_link(1024, 16), 25, 5000),
        "alpha 0.7, N = 32": (paper_link(32, 4, 0.7), 17.5, 200_000),
        "alpha 0.7, N = 256": (paper_link(256, 4, 0.7), 17.5, 20_000),
        "64QAM, N = 32": (paper_link(32, 64), 32, 50_000),
        "64QAM, N = 256": (paper_link(256, 64), 32, 3000),
        "alpha 0.6, N = 32": (paper_link(32, 4, 0.6), 19, 50_000),
        "alpha 0.6, N = 256": (paper_link(256, 4, 0.6), 19, 3000),
        "16QAM, N = 256, EVA": (eva, 23, 2000),
        "N = 256, nOTFS with 16 delay bins": (notfs, 24, 2000),
        "16QAM, N = 32, 2 x 2": (paper_link(32, 16, antennas=two), 21, 20_000),
        "16QAM, N = 256, 2 x 2": (paper_link(256, 16, antennas=two), 21, 1500),
        "16QAM, N = 256, gap pilot, `joint`": (paper_link(256, 16, pilot=nt.GapPilot()), 25, 3000),
    }
    rows = []
    for title, (link, snr_db, count) in cases.items():
        whole = nt.BeamSearch.pretrained(link.waveform, link.constellation, hand_over=False)
        rivals = ep_for(link), whole
        if link.pilot is not None:
            rivals = tuple(nt.Receiver(link, detector) for detector in rivals)
        batches, totals = math.ceil(count * link.data_symbols / SYMBOLS_A_BATCH), torch.zeros(6)
        for batch in range(batches):
            generator = generator_for(Stream.EVALUATION, 0, batch)
            frames = link(count // batches, snr_db, generator)
            ep, beam = (receive(rival, link, frames) for rival in rivals)
            theirs, ours = ((found.bits != frames.bits).sum(1) for found in (ep, beam))
            fits, sent = (squared_residual(link, frames, one.bits) for one in (beam, frames))
            parts = theirs, ours, ours * (fits < sent), ours > 0, fits < sent, beam.budget_hit
            totals += torch.stack(parts).sum(1)
        count = count // batches * batches
        theirs, ours, shared, wrong, also, hits = totals.tolist()
        rates = (f"{errors / count / link.frame_bits:.1e}" for errors in (theirs, ours, shared))
        rows.append(
            [title, str(snr_db), *rates, f"{also:.0f} of {wrong:.0f}", f"{hits / count:.1%}"]
        )
    header = ["Link", "SNR, dB", "EP", "Beam", "Of that, ML too", "In wrong frames", "At the bound"]
    yield Table("BER", header, rows)


def coded() -> Iterator[Table]:
    rows = []
    for order, alpha, snr_db in ((16, 0.85, 19), (4, 0.7, 11.5), (4, 0.85, 10.5)):
        link = paper_link(32, order, alpha, code=nt.LDPCCode(32 * order.bit_length() - 32))
        beam = shipped(nt.BeamSearch, link)
        untrained = nt.BeamSearch(link.waveform, link.constellation)
        rivals = [ep_for(link), untrained, beam]
        rivals += [nt.TurboReceiver(link, one, 4) for one in (ep_for(link), beam)]
        named = {f"rival{number}": rival for number, rival in enumerate(rivals)}
        found = nt.evaluate(link, named, snr_db, None, 3000, baselines=False).rows()
        cells = link.constellation.name, alpha, snr_db, *(row["frame_errors"] for row in found)
        rows.append([*map(str, cells)])
    header = ["EP", "Beam, untrained", "Beam", "EP, 4 passes", "Beam, 4 passes"]
    yield Table("Codewords lost of 3,000", ["Modulation", "alpha", "SNR, dB", *header], rows)


def as_a_start() -> Iterator[Table]:
    link, rows = paper_link(32, 16), []
    for start in ("ep", "beam_search"):
        sphere = nt.SphereDecoder(link.waveform, link.constellation, start=start)
        (row,) = counted(link, sphere, [25], 4000 * link.frame_bits).rows()
        rows.append([start, str(row["bit_errors"]), str(row["budget_hits"])])
    header = ["Start", "Bit errors", "Out of nodes"]
    yield Table("The sphere decoder at 16QAM and 25 dB, on 4,000 frames", header, rows)


if __name__ == "__main__":
    print(f"{machine()}\n")
    warnings.simplefilter("ignore", nt.LinkMismatchWarning)
    print_tables(needed, against_ml, coded, as_a_start)
