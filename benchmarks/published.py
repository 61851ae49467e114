"""The published networks against the results that others stored: the tables of docs/networks.md.

Name parts to run only those: ``python -m benchmarks.published gepnet``.
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

import nafdm_torch as nt
from benchmarks.timing import machine, print_tables
from nafdm_torch.reporting.tables import Table
from nafdm_torch.streams import Stream, generator_for, lending_global_generators

# Symbol error rates by SNR, on GitHub. From krpratik/RE-MIMO, iid_channels/qam_16:
OAMP_NET = {9: 2.42e-2, 11: 3.31e-3, 13: 2.0e-4}
DETNET = {9: 3.46e-2, 11: 6.76e-3, 13: 6.6e-4}
# From GNN-based-MIMO-Detection:
GEPNET = {15: 0.216, 20: 1.12e-2, 25: 2.27e-4}
BATCH, ERRORS, MOST_FRAMES = 256, 2000, 30_000


def flat(receive: int, transmit: int) -> nt.Link:
    channel = nt.DoublySelectiveChannel(1, max_doppler=0)
    return nt.Link(nt.OFDM(1), nt.QAM(16), channel, antennas=nt.Antennas(receive, transmit))


def symbol_errors(link: nt.Link, network: nn.Module, snr_db: float) -> str:
    """With the wrong frames in brackets."""
    wrong = torch.zeros(0, link.data_symbols, dtype=torch.bool)
    while wrong.any(1).sum() < ERRORS and len(wrong) < MOST_FRAMES:
        frames = link(BATCH, snr_db, generator_for(Stream.EVALUATION, 0, len(wrong), snr_db))
        bits = network(*frames.observation).bits != frames.bits
        wrong = torch.cat([wrong, bits.view(BATCH, link.data_symbols, -1).any(-1)])
    return f"{wrong.float().mean():.2e} ({wrong.any(1).sum()})"


def against(
    cls: type, link: nt.Link, stored: Mapping[int, float], **options: Any
) -> Iterator[Table]:
    with lending_global_generators(0):
        network = cls(link.waveform, link.constellation)
    middle, started = sorted(stored)[1], time.process_time()
    options |= {"validation_snr_db": middle, "validation_frames": 2048, "keep": "last"}
    with torch.enable_grad():
        outcome = nt.train(link, network, **options)
    seconds = time.process_time() - started
    rows = [
        [str(snr), f"{rate:.2e}", symbol_errors(link, network, snr)] for snr, rate in stored.items()
    ]
    frames = options["steps"] * options["batch_size"]
    title = (
        f"{cls.__name__} on {link.antennas.name}: {frames:,} frames in {seconds:.0f} s of a core"
    )
    yield Table(title, ["SNR, dB", "Stored", "Ours"], rows)
    curve = [
        [str(one.step), *(f"{ber:.2e}" for ber in one.ber.values())] for one in outcome.history
    ]
    yield Table(f"Its validation BER at {middle} dB", ["Step", "BER"], curve)


def oamp_net2() -> Iterator[Table]:
    options = {"snr_db": (8, 12), "steps": 300, "batch_size": 128}
    yield from against(nt.OAMPNet2, flat(64, 16), OAMP_NET, **options)


def detnet() -> Iterator[Table]:
    options = {"snr_db": (8, 12), "steps": 400, "batch_size": 256}
    yield from against(nt.DetNet, flat(64, 16), DETNET, **options)


def gepnet() -> Iterator[Table]:
    options = {"snr_db": (15, 21), "steps": 1000, "batch_size": 64}
    yield from against(
        nt.GEPNet, flat(8, 8), GEPNET, **options, trainer={"val_check_interval": 250}
    )


if __name__ == "__main__":
    print(f"{machine()}\n")
    print_tables(oamp_net2, detnet, gepnet)
