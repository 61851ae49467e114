"""A radio link in NumPy that shares no code with the front end, for its benchmarks and tests."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import nafdm_torch as nt
from nafdm_torch.runs.transmission import transmit

# The taps on either side of the interpolator, a windowed sinc.
TAPS = 24


@dataclass
class Faults:
    """Those of the radios. Times count symbols, and offsets cycles a frame."""

    snr_db: float = 30.0
    oversampling: float = 2.0
    rolloff: float = 0.25
    lead: float = 300.0
    drift_ppm: float = 0.0
    dc_db: float | None = None
    #: For each burst.
    offsets: tuple[float, ...] = (0.0,)
    frames: int = 8
    gap: int = 0
    #: The symbols of a foreign signal before each burst.
    preamble: int = 0
    #: The gain, the delay and the Doppler of each.
    paths: tuple[tuple[complex, float, float], ...] = (
        (0.85, 0, 0.2),
        (0.45j, 1, -0.5),
        (0.3, 2, 0.6),
    )

    @classmethod
    def drawn(cls, random: np.random.Generator, doppler: float, span: float) -> "Faults":
        """All at once, with Dopplers up to ``doppler`` and offsets up to ``span``."""
        powers = np.array([1, *random.uniform(0.05, 0.4, 2)])
        gains = np.sqrt(powers / powers.sum()) * np.exp(2j * np.pi * random.random(3))
        dopplers = random.uniform(-doppler, doppler, 3)
        return cls(
            snr_db=random.uniform(24, 34),
            oversampling=random.choice([2, 2.5, random.uniform(1.5, 4)]),
            rolloff=random.choice([0.2, 0.25, 0.35]),
            lead=random.uniform(200, 900),
            drift_ppm=random.uniform(-100, 100),
            dc_db=random.uniform(-30, -5),
            offsets=tuple(random.uniform(-span, span, random.integers(1, 4))),
            frames=int(random.integers(3, 9)),
            gap=int(random.integers(200, 700)),
            preamble=int(random.choice([0, 80, 160])),
            paths=tuple(
                zip(gains, [0, *random.choice([1, 2, 3], 2, False)], dopplers, strict=True)
            ),
        )


def between(samples: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Oversampled ``[length, ...]`` at any times, with silence beyond either end."""
    padded = np.pad(samples, [(1, 1)] + [(0, 0)] * (samples.ndim - 1))
    total, below = 0, np.floor(times).astype(int)
    for tap in range(1 - TAPS, TAPS + 1):
        away = times - below - tap
        weights = np.sinc(away) * np.cos(np.pi * away / (2 * TAPS)) ** 4
        total = total + (padded[(below + tap + 1).clip(0, len(padded) - 1)].T * weights).T
    return total


def recorded(
    link: nt.Link, faults: Faults, folder: Path, seed: int = 0
) -> tuple[Path, np.ndarray, np.ndarray]:
    """What ``nafdm-transmit`` writes, with its samples replaced by those that a radio receives.

    The answer has the metadata's path, the bits, and the sample at which each frame arrives.
    """
    random, rate, size = np.random.default_rng(seed), faults.oversampling, link.waveform.num_samples
    keys = {
        "frames": faults.frames * len(faults.offsets),
        "burst": faults.frames,
        "gap": faults.gap,
    }
    pulse = {"oversampling": rate, "rolloff": faults.rolloff}
    sent = transmit(link, folder / "air", **keys, samples=pulse, seed=seed, overwrite=True)
    ends = link.antennas.receive, link.antennas.transmit
    played = np.fromfile(sent.path, np.complex64).reshape(-1, ends[1]).astype(complex)
    first = int(sent.starts[0])
    played /= played[first : first + int(faults.frames * size * rate)].std()
    stretch, firsts = 1 + 1e-6 * faults.drift_ppm, sent.starts[:: faults.frames]
    time = np.arange(len(played) + int(2 * faults.lead * rate)) / stretch - faults.lead * rate
    burst = np.searchsorted(firsts[1:] - faults.gap * rate / 2, time)
    received = np.zeros((len(time), ends[0]), complex)
    for gain, delay, doppler in faults.paths:
        pairs = np.exp(2j * np.pi * random.random(ends[::-1])) / np.sqrt(ends[1])
        turn = np.exp(2j * np.pi * (np.array(faults.offsets)[burst] - doppler) * time / rate / size)
        received += gain * turn[:, None] * between(played, time - delay * rate) @ pairs
    for start in firsts if faults.preamble else ():
        (inside,) = np.nonzero(
            (time < start - 8 * rate) & (time > start - (faults.preamble + 8) * rate)
        )
        # Sixteen symbols that repeat, as in Wi-Fi's short training field.
        tones = np.exp(
            2j * np.pi * (np.outer(time[inside] / rate / 16, np.arange(-6, 7)) + random.random(13))
        )
        received[inside] += tones.sum(1, keepdims=True) / 13**0.5
    noise = random.normal(size=(*received.shape, 2)) @ [1, 1j]
    received += noise * np.sqrt(rate / 2 * 10 ** (-faults.snr_db / 10))
    if faults.dc_db is not None:
        received += 10 ** (faults.dc_db / 20) * np.exp(2j * np.pi * random.random(ends[0]))
    received.astype(np.complex64).tofile(sent.path)
    text = sent.metadata.read_text().replace(f'channels": {ends[1]}', f'channels": {ends[0]}')
    sent.metadata.write_text(text)
    return sent.metadata, sent.bits.numpy(), (sent.starts + faults.lead * rate) * stretch


@cache
def links() -> dict[str, tuple[nt.Link, float, float]]:
    """Some links, each with the Doppler and the offsets that are drawn for it."""

    def link(waveform: nt.Waveform, order: int, pilot: nt.Pilot, **rest: object) -> nt.Link:
        return nt.Link(waveform, nt.QAM(order), pilot=pilot, **rest)

    usual, still = nt.EmbeddedPilot(0.15), nt.DoublySelectiveChannel(max_doppler=0.05)
    slow = nt.DoublySelectiveChannel(max_doppler=1)
    slots = nt.OTFS(128, delay_bins=16, cp_length=4, prefix="slot")
    return {
        "afdm": (link(nt.AFDM(128), 16, usual), 1, 10),
        "gap": (link(nt.NAFDM(128, 0.7), 4, nt.GapPilot(0.15)), 1, 10),
        "superimposed": (link(nt.NAFDM(128), 4, nt.SuperimposedPilot()), 1, 10),
        "otfs": (link(nt.OTFS(128, delay_bins=16), 16, usual), 1, 10),
        "ofdm": (link(nt.OFDM(128), 16, usual, channel=still), 0.02, 0.45),
        "array": (link(nt.AFDM(128), 16, usual, antennas=nt.Antennas(2)), 1, 10),
        "streams": (link(nt.AFDM(256), 4, usual, antennas=nt.Antennas(2, 2)), 1, 10),
        "precoded": (link(nt.Precoded(nt.AFDM(128)), 4, usual), 1, 10),
        "otfs slots": (link(slots, 4, nt.EmbeddedPilot(0.2), channel=slow), 0.7, 10),
        "ofdm slot": (link(nt.OFDMSlot(32, 7, 4), 16, usual, channel=still), 0.04, 10),
    }
