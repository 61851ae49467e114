"""``make bench``: speed as ratios within one run, growth with N, memory, and time to compile."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch

import nafdm_torch as nt
from benchmarks import arithmetic, arrays, loop_speed, peers, search_speed
from benchmarks.fades import fades_saving
from benchmarks.frames import filled_speed
from benchmarks.radios import compensator_speed
from benchmarks.recordings import front_end
from benchmarks.timing import Trial, best_rates, machine, print_tables
from benchmarks.transmitter import precoder_speed
from nafdm_torch.cli.configs import CONF, read_yaml
from nafdm_torch.reporting.tables import Table
from nafdm_torch.simulation import StopRule, simulate
from nafdm_torch.training import DataSettings, cross_entropy
from nafdm_torch.training.stream import training_batch

SNR_DB, NOISE_VAR = 20.0, 0.01
OUR_BATCHES, THEIR_BATCHES = (4096, 16384), (64, 256, 1024, 4096)
LOOP_FRAMES = 2**18
COMPARISONS = (
    ("MMSE", "mmse", "Sionna LinearDetector"),
    ("Soft ID with redetection", "soft_id", "Dense PyTorch soft ID"),
    ("Soft ID, the whole evaluation loop", "loop", "The same, with dense frame generation"),
    ("UnfoldedEP", "unfolded_ep", "Sionna EPDetector, 10 iterations"),
)


def all_detectors(link: nt.Link) -> dict[str, torch.nn.Module]:
    parts = link.waveform, link.constellation
    return {
        "mmse": nt.MMSE(*parts),
        "id": nt.ID(*parts),
        "soft_id": nt.SoftID(*parts),
        "unfolded_soft_id": nt.UnfoldedSoftID.pretrained(*parts),
        "unfolded_pic": nt.UnfoldedPIC.pretrained(*parts),
        "unfolded_ep": nt.UnfoldedEP.pretrained(*parts),
    }


def rates() -> Iterator[Table]:
    link, generator = nt.Link(nt.NAFDM(), nt.QAM(4)), torch.Generator().manual_seed(0)
    frames, detectors = link(max(OUR_BATCHES), SNR_DB, generator), all_detectors(link)
    dense, matrices = peers.DenseSoftID(link.waveform), frames.channel.matrix()
    differing = (
        dense(frames.received, matrices, NOISE_VAR)
        != detectors["soft_id"](*frames.observation).bits
    )
    if differing.any(-1).float().mean() > 1e-3:
        raise SystemExit("the dense baseline and SoftID decide differently")

    def sionna(kind: str, batches: tuple[int, ...]) -> list[Trial]:
        peer = peers.sionna_detector(kind, link.constellation)
        return [
            (n, partial(peer, *peers.sionna_inputs(link.waveform, *frames[:n].observation)))
            for n in batches
        ]

    loop = partial(
        simulate, link, {"soft_id": detectors["soft_id"]}, [SNR_DB], StopRule(None, LOOP_FRAMES)
    )
    theirs = [
        sionna("lmmse", THEIR_BATCHES),
        [(n, partial(dense, frames.received[:n], matrices[:n], NOISE_VAR)) for n in THEIR_BATCHES],
        [(n, partial(dense.count_errors, n, NOISE_VAR, generator)) for n in THEIR_BATCHES],
        sionna("ep", (16, 64, 256, 1024)),
    ]
    best = best_rates(
        {
            name: [(n, partial(d, *frames[:n].observation)) for n in OUR_BATCHES]
            for name, d in detectors.items()
        }
        | {
            "equalize": [
                (n, partial(nt.equalize, link.waveform, *frames[:n].observation))
                for n in OUR_BATCHES
            ]
        }
        | {"loop": [(LOOP_FRAMES, loop)], "draw": [(8192, partial(link, 8192, SNR_DB, generator))]}
        | {baseline: trials for (_, _, baseline), trials in zip(COMPARISONS, theirs, strict=True)}
    )
    rows = []
    for title, name, baseline in COMPARISONS:
        ours, (rate, batch) = best[name][0], best[baseline]
        rows.append(
            [title, f"{ours:,.0f}", baseline, f"{rate:,.0f} ({batch})", f"{ours / rate:.0f}x"]
        )
    ours, (rate, batch) = best["equalize"][0], best["mmse"]
    rows.append(
        ["equalize", f"{ours:,.0f}", "Our MMSE", f"{rate:,.0f} ({batch})", f"{ours / rate:.1f}x"]
    )
    header = ["Ours", "Frames/s", "Baseline", "Frames/s (best batch)", "Ratio"]
    yield Table("Against the baselines", header, rows)

    peak, counts = (
        arithmetic.peak_multiply_adds(),
        arithmetic.multiply_adds(detectors, frames[:2048]),
    )
    rows = [
        [name, f"{best[name][0]:,.0f}", f"{count:,.0f}", f"{count * best[name][0] / peak:.0%}"]
        for name, count in counts.items()
    ]
    header = ["Detector", "Frames/s", "Multiply-adds a frame", "Share of peak"]
    yield Table(f"Against the measured peak of {2 * peak / 1e9:.0f} GFLOP/s", header, rows)

    whole = 1e6 / best["loop"][0]
    parts = {"Detecting": 1e6 / best["soft_id"][0], "Drawing the frames": 1e6 / best["draw"][0]}
    parts["Counting and the rest"] = whole - sum(parts.values())
    rows = [[name, f"{micros:.2f}", f"{micros / whole:.0%}"] for name, micros in parts.items()]
    yield Table("The evaluation loop with soft ID", ["Part", "Microseconds a frame", "Share"], rows)


def growth() -> Iterator[Table]:
    trials: dict[str, list[Trial]] = {}
    for size in (256, 1024, 4096):
        link = nt.Link(nt.NAFDM(size), nt.QAM(4))
        frames, parts = (
            link(2**19 // size, SNR_DB, torch.Generator().manual_seed(0)),
            (link.waveform, link.constellation),
        )
        for name, detector in (
            ("MMSE", nt.MMSE(*parts)),
            ("Soft ID", nt.SoftID(*parts, redetect=32)),
        ):
            trials[f"{name} {size}"] = [(len(frames), partial(detector, *frames.observation))]
    micros = {name: 1e6 / rate for name, (rate, _) in best_rates(trials).items()}
    rows = [
        [
            name,
            *(f"{micros[f'{name} {size}']:,.1f}" for size in (256, 1024, 4096)),
            f"{micros[f'{name} 4096'] / micros[f'{name} 256']:.1f}x",
        ]
        for name in ("MMSE", "Soft ID")
    ]
    header = ["Detector", "N = 256", "1024", "4096", "Growth"]
    yield Table("Microseconds a frame, with 32 symbols redetected", header, rows)


def long_frames() -> Iterator[Table]:
    trials: dict[str, list[Trial]] = {}
    sizes = {
        nt.UnfoldedEP: (32, 128, 256),
        nt.UnfoldedVAMP: (32, 256, 4096),
        nt.WindowedEP: (32, 256, 1024, 4096),
    }
    for cls, size in ((kind, n) for kind, lengths in sizes.items() for n in lengths):
        link, dense = nt.Link(nt.NAFDM(size), nt.QAM(4)), cls is nt.UnfoldedEP and size > 32
        frames = link(32 if dense else 2**18 // size, SNR_DB, torch.Generator().manual_seed(0))
        detector = cls.pretrained(link.waveform, link.constellation)
        trials[f"{cls.__name__} {size}"] = [(len(frames), partial(detector, *frames.observation))]
    link = nt.Link(nt.NAFDM(256), nt.QAM(4))
    frames = link(4, SNR_DB, torch.Generator().manual_seed(0))
    inputs = peers.sionna_inputs(link.waveform, *frames.observation)
    peer = partial(peers.sionna_detector("ep", link.constellation), *inputs)
    best = best_rates(trials | {"SionnaEP 256": [(len(frames), peer)]})
    rate = {name: frames_a_second for name, (frames_a_second, _) in best.items()}
    rows = []
    for name, frames_a_second in rate.items():
        symbols = frames_a_second * int(name.split()[1])
        rows.append(
            [
                *name.split(),
                f"{frames_a_second:,.0f}",
                f"{32 * rate['UnfoldedEP 32'] / symbols:.2f}",
            ]
        )
    header = ["Detector", "N", "Frames/s", "Time a symbol, over EP's at N = 32"]
    yield Table("Near-ML detectors against the frame length", header, rows)
    ratios = (
        ("WindowedEP's time a frame, N = 4096 over 256", "WindowedEP 256", "WindowedEP 4096"),
        ("UnfoldedEP's time a frame, N = 256 over 128", "UnfoldedEP 128", "UnfoldedEP 256"),
        ("Sionna's EP over WindowedEP, at N = 256", "WindowedEP 256", "SionnaEP 256"),
    )
    rows = [[title, f"{rate[a] / rate[b]:,.1f}x"] for title, a, b in ratios]
    yield Table("Ratios", ["Of", "Ratio"], rows)


def windowed_parts() -> Iterator[Table]:
    """Each part is timed where it is called, so the rest is torch's work between them."""
    from nafdm_torch.detectors.common.window_grams import _ChirpGrams
    from nafdm_torch.kernels import windows
    from nafdm_torch.kernels.launch import Launch

    link = nt.Link(nt.NAFDM(256), nt.QAM(4))
    frames = link(1024, SNR_DB, torch.Generator().manual_seed(0))
    detector = nt.WindowedEP.pretrained(link.waveform, link.constellation)
    places = {
        "VAMP's kernel": (Launch, "run"),
        "Residuals": (windows, "residual_slopes"),
        "The windows' Gram matrices": (_ChirpGrams, "__call__"),
        "EP on the windows": (windows, "solve_windows"),
        "All": (nt.WindowedEP, "forward"),
    }
    seconds, calls = dict.fromkeys(places, 0.0), 20

    def timed(name: str, function: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            started, result = time.perf_counter(), function(*arguments)
            seconds[name] += time.perf_counter() - started
            return result

        return call

    detector(*frames.observation)
    with ExitStack() as patches:
        for name, (owner, attribute) in places.items():
            replacement = timed(name, getattr(owner, attribute))
            patches.enter_context(mock.patch.object(owner, attribute, replacement))
        for _ in range(calls):
            detector(*frames.observation)
    whole = seconds.pop("All")
    seconds["Choosing windows, and the output's logits"] = whole - sum(seconds.values())
    rows = [
        [n, f"{1e6 * s / calls / len(frames):.1f}", f"{s / whole:.0%}"] for n, s in seconds.items()
    ]
    yield Table("Windowed EP at N = 256", ["Part", "Microseconds a frame", "Share"], rows)


def training() -> Iterator[Table]:
    link, rows = nt.Link(nt.NAFDM(), nt.QAM(4)), []
    for name, detector in list(all_detectors(link).items())[3:]:
        recipe = read_yaml(CONF / "detector" / f"{name}.yaml")["training"]
        data = DataSettings(**{key: recipe[key] for key in ("snr_db", "batch_size", "pool")})
        draw = partial(training_batch, link, detector, data, 0, 0)
        frames, _ = draw()

        @torch.enable_grad()
        def descend(detector: torch.nn.Module = detector, frames: nt.Frames = frames) -> None:
            cross_entropy(detector(*frames.observation).logits, frames.bits).mean().backward()

        best = best_rates({"draw": [(1, draw)], "descend": [(1, descend)]})
        rows.append([name, *(f"{1e3 / rate:.0f}" for rate, _ in best.values())])
    header = ["Detector", "Drawing and scoring the pool", "Torch forward and backward"]
    yield Table("Milliseconds of a training step", header, rows)


def evaluate(*overrides: str, **environment: str) -> tuple[float, str]:
    """The peak memory in GB of one evaluation in a new process, and what it wrote to stderr."""
    # The child's own figure: the one that wait4 gives starts from this process's size.
    code = (
        "from nafdm_torch.cli.evaluate import main; main(); "
        "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    )
    with tempfile.TemporaryDirectory() as folder:
        settings = [
            f"snr_db={SNR_DB}",
            "stop.frame_errors=null",
            f"output_dir={folder}",
            *overrides,
        ]
        done = subprocess.run(
            [sys.executable, "-c", code, *settings],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            check=True,
        )
    return int(done.stdout.split()[-1]) * 1024 / 1e9, done.stderr


def resources() -> Iterator[Table]:
    both, large = (
        "detectors=[mmse,soft_id]",
        ["waveform.num_subcarriers=4096", "detectors.soft_id.redetect=32"],
    )
    runs = {
        "N = 32, 100,000 frames": ["stop.max_frames=1e5"],
        "N = 32, 3,000,000 frames": ["stop.max_frames=3e6"],
        "N = 4096, 1,000 frames": [*large, "stop.max_frames=1000"],
    }
    rows = [[name, f"{evaluate(both, *overrides)[0]:.2f}"] for name, overrides in runs.items()]
    precoded = (
        "precoder=random",
        "detectors=[soft_id,unfolded_vamp]",
        "detectors.soft_id.redetect=32",
    )
    for size in (4096, 16384):
        peak, _ = evaluate(*precoded, f"waveform.num_subcarriers={size}", "stop.max_frames=100")
        rows.append([f"Soft ID and VAMP behind a precoder: N = {size}, 100 frames", f"{peak:.2f}"])
    windowed = evaluate(
        "detectors=[windowed_ep]", large[0], "snr_db=[10,20]", "stop.max_frames=500"
    )
    rows.append(["Windowed EP alone: N = 4096, 500 frames at 10 and 20 dB", f"{windowed[0]:.2f}"])
    beam = "detectors=[beam_search]", large[0], "modulation.order=16", "snr_db=[20,26]"
    peak, _ = evaluate(*beam, "stop.max_frames=100")
    rows.append(["The beam search: N = 4096, 16QAM, 100 frames at 20 and 26 dB", f"{peak:.2f}"])
    yield Table("Peak memory of an evaluation of MMSE and soft ID", ["Run", "GB"], rows)

    rows, six = [], "detectors=[mmse,id,soft_id,unfolded_soft_id,unfolded_pic,unfolded_ep]"
    with tempfile.TemporaryDirectory() as cache:
        for name in ("First", "Second"):
            started = time.perf_counter()
            said = evaluate(six, "stop.max_frames=100", NUMBA_CACHE_DIR=cache)[1]
            rows.append(
                [name, f"{time.perf_counter() - started:.0f}", str(said.count("Compiling"))]
            )
    yield Table(
        "A short evaluation of all six detectors", ["Start", "Seconds", "Kernels compiled"], rows
    )


if __name__ == "__main__":
    print(f"{machine()}; the paper's link at {SNR_DB:g} dB\n")
    print_tables(
        rates,
        growth,
        long_frames,
        windowed_parts,
        *search_speed.PARTS,
        fades_saving,
        filled_speed,
        precoder_speed,
        arrays.beside_sionna,
        arrays.cost_of_antennas,
        loop_speed.joint,
        loop_speed.coded,
        compensator_speed,
        front_end,
        training,
        resources,
    )
