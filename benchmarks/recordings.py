"""The front end of nafdm-detect: its time, its memory, and its alarms.

python -m benchmarks.recordings front_end   # against the receiver behind it; part of make bench
python -m benchmarks.recordings growth      # time and memory at ten times the length
python -m benchmarks.recordings alarms      # 200 right recordings, and 200 of something else
"""

import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import nafdm_torch as nt
from benchmarks.air import Faults, links, recorded
from benchmarks.timing import print_tables
from nafdm_torch.detectors.windowed_ep import strong_detector
from nafdm_torch.recordings import estimates, resampling
from nafdm_torch.reporting.tables import Table
from nafdm_torch.runs import recorded as command

RECORDINGS, LENGTHS = 200, (500, 5000)
#: Those of :func:`benchmarks.air.links` on which the alarms are counted.
COUNTED = ("afdm", "gap", "otfs", "ofdm", "array", "superimposed", "precoded")


def detected(link: nt.Link, path: Path, **keys: Any) -> Any:
    return nt.detect(link, strong_detector(link.waveform, link.constellation), path, **keys)


def timed(link: nt.Link, path: Path) -> tuple[Any, float, float]:
    """The answer, and the processor's seconds in the front end and in the receiver.

    Resampling counts for the front end wherever it is done, and the last checks for neither.
    """
    spent, inside = Counter[str](), list[str]()

    def counting(name: str, call: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any, **keys: Any) -> Any:
            inside.append(name)
            started = time.process_time()
            try:
                return call(*arguments, **keys)
            finally:
                inside.pop()
                spent[name] += (seconds := time.process_time() - started)
                spent[inside[-1] if inside else ""] -= seconds

        return counted

    parts = [
        (command, "align", "front"),
        (resampling.Resampled, "__getitem__", "front"),
        (command, "estimate_recording", "receiver"),
        (estimates, "problem", "checks"),
    ]
    with ExitStack() as stack:
        for owner, attribute, name in parts:
            stack.enter_context(
                patch.object(owner, attribute, counting(name, getattr(owner, attribute)))
            )
        found = detected(link, path)
    return found, spent["front"], spent["receiver"]


def long_recording(folder: str, frames: int, bursts: int = 1) -> tuple[nt.Link, Path]:
    """AFDM at N = 256 and 16QAM, with every fault."""
    link = nt.Link(nt.AFDM(256, cp_length=16), nt.QAM(16), pilot=nt.EmbeddedPilot(0.15))
    offsets = tuple(np.random.default_rng(0).uniform(-10, 10, bursts))
    faults = Faults(lead=300.3, drift_ppm=60, dc_db=-15, offsets=offsets, frames=frames // bursts)
    faults.gap, faults.preamble = 600, 160
    return link, recorded(link, faults, Path(folder))[0]


def front_end() -> Iterator[Table]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        timed(*long_recording(folder, 8))
        for frames, bursts in ((600, 1), (600, 3), (40, 5)):
            found, front, receiver = timed(*long_recording(folder, frames, bursts))
            counts = bursts, len(found.bits), int(found.arrays["bit_errors"])
            rows.append(
                [*map(str, counts), *(f"{x:.2f}" for x in (front, receiver, front / receiver))]
            )
    names = ["Bursts", "Frames", "Bit errors", "Front end (s)", "Receiver (s)", "Ratio"]
    yield Table("The front end and windowed EP behind it, at N = 256 and 16QAM", names, rows)


def growth() -> Iterator[Table]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        timed(*long_recording(folder, 8))
        for frames in LENGTHS:
            link, path = long_recording(folder, frames)
            tracemalloc.start()
            started = time.process_time()
            found = detected(link, path)
            seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            output = sum(np.asarray(array).nbytes for array in found.arrays.values())
            sizes = path.with_suffix(".sigmf-data").stat().st_size, output, peak
            rows.append(
                [str(len(found.bits)), f"{seconds:.1f}", *(f"{n / 2**20:.0f}" for n in sizes)]
            )
    names = ["Frames", "Seconds", "File (MiB)", "Output (MiB)", "Peak of NumPy's arrays (MiB)"]
    yield Table("A recording of ten times the length", names, rows)


def outcome(folder: Path, name: str, seed: int, is_right: bool) -> Counter[str]:
    """Of a recording of that link with faults drawn by the seed; or else of noise or another."""
    every, random = links(), np.random.default_rng(seed)
    link, doppler, span = every[name]
    faults, sender = Faults.drawn(random, doppler, span), link
    kind = "right" if is_right else ("white", "coloured", "another", "another")[seed % 4]
    if kind == "another":
        # The hardest has the same pilot, and another chirp on its data.
        others = [one for one, *_ in every.values() if one.antennas.name == link.antennas.name]
        others = [
            one for one in others if one is not link and one.waveform.name != link.waveform.name
        ]
        twisted = nt.Link(
            nt.AFDM(128, c2=0.0123),
            link.constellation,
            pilot=nt.EmbeddedPilot(0.15),
            antennas=link.antennas,
        )
        sender = twisted if name in ("afdm", "array") else others[random.integers(len(others))]
    faults.offsets = faults.offsets[: 2 if is_right else 1]
    path, bits, _ = recorded(sender, faults, folder, seed)
    samples = np.fromfile(path.with_suffix(".sigmf-data"), np.complex64)
    if kind in ("white", "coloured"):
        noise = random.normal(size=(len(samples), 2)) @ [1, 1j]
        samples = np.convolve(noise, np.ones(1 if kind == "white" else 7), "same")
    # Without the metadata, so that the true bits cannot help.
    samples.astype(np.complex64).tofile(raw := folder / "capture.cfile")
    pulse = {"oversampling": faults.oversampling, "rolloff": faults.rolloff}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = detected(link, raw, samples=pulse)
        except nt.InputError:
            return Counter(recordings=1, refused=1)
    return Counter(
        recordings=1,
        warned=int(bool(said)),
        miscounted=int(is_right and len(found.bits) != len(bits)),
        trusted=int(found.arrays["trusted"].sum()),
        frames=len(found.bits),
    )


def alarms() -> Iterator[Table]:
    rows, names = [], ["recordings", "refused", "warned", "miscounted", "frames", "trusted"]
    with tempfile.TemporaryDirectory() as folder:
        for title, is_right in (("Right", True), ("Noise or another waveform", False)):
            total = Counter[str]()
            for seed in range(RECORDINGS):
                total += outcome(Path(folder), COUNTED[seed % len(COUNTED)], seed, is_right)
            rows.append([title, *(str(total[name]) for name in names)])
    yield Table("Recordings with all faults drawn", ["Kind", *map(str.capitalize, names)], rows)


if __name__ == "__main__":
    print_tables(front_end, growth, alarms)
