"""What the tests share: the paper's sums in NumPy, and ways to run and read the commands."""

import csv
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.callbacks import Timer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from nafdm_torch import NAFDM, QAM, Link

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
DOUBLE = torch.complex128
COUNTS = ("detector", "snr_db", "frames", "bit_errors", "frame_errors", "squared_errors")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0, dtype=DOUBLE):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def paper_link(order=4, **waveform):
    return Link(NAFDM(**waveform), QAM(order))


def paper_a(size, alpha, c1, c2):
    m, n = np.ogrid[:size, :size]
    return np.exp(-2j * np.pi * (c1 * n**2 + c2 * m**2 + alpha * n * m / size)) / np.sqrt(size)


def paper_h(gains, delays, dopplers, size):
    shift = np.roll(np.eye(size), 1, axis=0)
    return sum(
        h
        * np.diag(np.exp(-2j * np.pi * nu * np.arange(size) / size))
        @ np.linalg.matrix_power(shift, d)
        for h, d, nu in zip(gains, delays, dopplers, strict=True)
    )


def close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(
        torch.as_tensor(actual).detach().numpy(), expected, rtol=0, atol=tolerance
    )


def ber_and_error(tally, bits_per_frame):
    """The BER and its standard error, with the frame as the sample."""
    mean = tally.bit_errors / tally.frames
    error = np.sqrt((tally.squared_errors / tally.frames - mean**2) / tally.frames)
    return mean / bits_per_frame, error / bits_per_frame


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def counts(folder):
    return sorted(
        tuple(row[key] for key in COUNTS) for row in read_rows(Path(folder, "results.csv"))
    )


class OutOfTime(Timer):
    """As ``max_time``, on a clock that counts the steps of this call."""

    def __init__(self, steps):
        super().__init__({"seconds": steps})

    def on_train_start(self, trainer, module):
        self.trainer, self.first = trainer, trainer.global_step

    def time_elapsed(self, stage="train"):
        return self.trainer.global_step - self.first if hasattr(self, "trainer") else 0


def events(folder, run="learned"):
    return EventAccumulator(str(Path(folder, "tensorboard", run))).Reload()


def snapshot(folder):
    return {p: p.read_bytes() for p in Path(folder).rglob("*") if p.is_file() and p.name != ".lock"}


def start(script, *arguments, **options):
    command = [sys.executable, ROOT / script, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, status=0):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.02)


def lab_signal(count, seed=0, share=0.25):
    """Noise in that share of the band, with the peak 1."""
    spectrum = normal(count, seed=seed).numpy() * (abs(np.fft.fftfreq(count)) <= share / 2)
    return (signal := np.fft.ifft(spectrum)) / abs(signal).max()


def lab_amplifier(signal):
    """A filter, Saleh's curve and an echo: an amplifier with memory that is no polynomial."""
    driven = signal + 0.15j * (np.roll(signal, 1) - np.roll(signal, -1))
    power = abs(driven) ** 2
    bent = driven / (1 + 0.3 * power) * np.exp(0.2j * power)
    return 3 * (bent + 0.08 * np.roll(bent, 9))
