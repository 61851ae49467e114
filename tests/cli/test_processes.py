"""Real processes: killed, out of disk, side by side, on Ray and under DDP."""

import os
import re
import resource
import signal
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from support import ROOT, counts, finish, paper_link, snapshot, start, wait_for

import nafdm_torch as nt
from nafdm_torch.simulation import RayExecutor, Results, StopRule, simulate
from nafdm_torch.training.checkpoints import read_checkpoint

pytestmark = pytest.mark.slow

LONG = (
    "detectors=[mmse,soft_id]",
    "snr_db=[10,20,25]",
    "stop.frame_errors=7000",
    "stop.max_frames=1600001",
    "baselines=false",
)
TRAINING = (
    "trainer.max_steps=60",
    "trainer.val_check_interval=10",
    "validation.frames=64",
    "data.batch_size=32",
    "data.pool=2",
)


def frames_done(folder):
    exists = (folder / "results.json").exists()
    return sum(tally.frames for tally in Results.read(folder).tallies.values()) if exists else 0


def test_an_evaluation_survives_signals_a_full_disk_and_a_rival(tmp_path, run, refused):
    run("evaluate", *LONG, "output_dir=whole")
    folder = tmp_path / "broken"
    arguments = (*LONG, f"output_dir={folder}")
    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)):
        before = frames_done(folder)
        process = start(
            "evaluate.py",
            *arguments,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_for(lambda before=before: frames_done(folder) > before, process)
        process.send_signal(signal.SIGSTOP)
        assert "in use by another process" in refused("evaluate", *arguments)
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        finish(process, status)

    before = snapshot(folder)
    limited = start(
        "evaluate.py",
        *arguments,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert "results.json" in finish(limited, 1)
    assert snapshot(folder) == before
    run("evaluate", *arguments)
    assert counts(folder) == counts("whole")


def test_training_resumes_to_the_weights_of_an_unbroken_run(tmp_path, run):
    run("train", *TRAINING, "output_dir=whole")
    checkpoint = tmp_path / "broken/checkpoints/last.ckpt"

    def step():
        return read_checkpoint(checkpoint)["global_step"] if checkpoint.exists() else 0

    for number, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143)):
        before, process = step(), start("train.py", *TRAINING, f"output_dir={tmp_path}/broken")
        wait_for(lambda before=before: step() > before, process)
        process.send_signal(number)
        finish(process, status)
    assert "Resuming from step" in run("train", *TRAINING, "output_dir=broken").err
    whole, broken = (
        torch.load(f"{name}/weights.pt", weights_only=True)["state_dict"]
        for name in ("whole", "broken")
    )
    torch.testing.assert_close(broken, whole, rtol=0, atol=0)


def test_two_ddp_ranks_train_on_different_frames_also_in_one_slurm_task(tmp_path):
    (tmp_path / "spy.py").write_text(
        "import os, torch, nafdm_torch\n"
        "class Spy(nafdm_torch.UnfoldedPIC):\n"
        "    def detect(self, received, *rest):\n"
        "        if self.training and len(received) == 16:  # A batch, not the probe.\n"
        "            assert torch.get_num_threads() == 2\n"
        "            with open(f'rank{os.environ.get(\"LOCAL_RANK\", 0)}', 'a') as log:\n"
        "                print(received[0, 0].item(), self.log_damping.sum().item(), file=log)\n"
        "        return super().detect(received, *rest)\n"
    )
    (tmp_path / "spy.yaml").write_text("_target_: spy.Spy\n")
    settings = (
        "detector=spy.yaml",
        "trainer.max_steps=4",
        "validation.frames=32",
        "data.batch_size=16",
        "output_dir=out",
    )
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "2"}
    environment |= {
        "SLURM_NTASKS": "1",
        "SLURM_PROCID": "0",
        "SLURM_LOCALID": "0",
        "SLURM_NODEID": "0",
    }
    finish(
        start(
            "train.py",
            *settings,
            "trainer.devices=2",
            "trainer.strategy=ddp",
            cwd=tmp_path,
            env=environment,
        )
    )
    first, second = (
        [line.split() for line in (tmp_path / f"rank{r}").read_text().splitlines()] for r in (0, 1)
    )
    assert len({sample for sample, _ in first + second}) == 8
    assert [weights for _, weights in first] == [weights for _, weights in second]
    assert len({weights for _, weights in first}) == 4
    assert (
        torch.load(tmp_path / "out/weights.pt")["trained_for"]["training"]["trainer"]["ranks"] == 2
    )


class DiesOnce(nt.SoftID):
    """Kills the worker that it first runs on."""

    def __init__(self, waveform, constellation, marker):
        super().__init__(waveform, constellation)
        self.marker, self.home = marker, os.getpid()

    def forward(self, *observation):
        if os.getpid() != self.home and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().forward(*observation)


def test_ray_gives_the_local_counts_when_a_worker_dies_and_by_address(tmp_path, run):
    link, marker, executor = paper_link(), tmp_path / "killed", RayExecutor(workers=2)
    parts = link.waveform, link.constellation
    job = (
        link,
        {"mmse": nt.MMSE(*parts), "dying": DiesOnce(*parts, marker)},
        [12.0, 22.0],
        StopRule(300, 30_001),
    )
    settings = (
        "detectors=[mmse,soft_id]",
        "snr_db=[12,22]",
        "stop.max_frames=20001",
        "baselines=false",
    )
    run("evaluate", *settings, "output_dir=local")
    expected = simulate(*job)
    sent = nt.Link(nt.Precoded(nt.NAFDM(), learnable=True), nt.Constellation(nt.PSK(8), True))
    vamp = {"vamp": nt.UnfoldedVAMP(sent.waveform, sent.constellation, 3)}

    def weighted(**options):
        found = nt.evaluate(
            sent, vamp, 25, None, 3001, sampling="fades", baselines=False, **options
        )
        return replace(found.tallies["vamp", 25], seconds=0)

    with executor.connected() as ray:
        found = simulate(*job, executor=executor)
        assert weighted(executor=executor) == weighted()
        address = ray.get_runtime_context().gcs_address
        assert address.startswith("127.0.0.1:") and os.environ["RAY_USAGE_STATS_ENABLED"] == "0"
        finish(
            start(
                "evaluate.py",
                *settings,
                "executor=ray",
                f"executor.address={address}",
                f"output_dir={tmp_path}/cluster",
            )
        )
    assert marker.exists() and found.keys() == expected.keys()
    for key, tally in expected.items():
        assert (found[key].frames, found[key].bit_errors) == (tally.frames, tally.bit_errors)
    run("evaluate", *settings, "executor=ray", "executor.workers=1", "output_dir=own")
    assert counts("cluster") == counts("own") == counts("local")


def test_a_sweep_runs_through_the_submitit_launcher(tmp_path):
    settings = (
        "detectors=[mmse]",
        "snr_db=10",
        "waveform.alpha=0.8,0.9",
        "baselines=false",
        "output_dir=sweep",
    )
    finish(
        start("evaluate.py", "--multirun", "hydra/launcher=submitit_local", *settings, cwd=tmp_path)
    )
    alphas = [
        Results.read(path).link["waveform"]["alpha"]
        for path in sorted(tmp_path.glob("sweep/*/results.json"))
    ]
    assert alphas == [0.8, 0.9]


@pytest.fixture
def installed(tmp_path):
    """The built wheel, installed apart from the checkout."""
    source, target = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    subprocess.run(
        [
            "cp",
            "-r",
            *(ROOT / name for name in ("pyproject.toml", "README.md", "nafdm_torch", "conf")),
            source,
        ],
        check=True,
    )
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", target, *tmp_path.glob("*.whl")], check=True
    )
    return target


def test_the_wheel_runs_every_command_and_compiles_once_outside_itself(tmp_path, installed):
    environment = os.environ | {
        "PYTHONPATH": str(installed),
        "PYTHONDONTWRITEBYTECODE": "1",
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    environment.pop("NUMBA_CACHE_DIR", None)
    before = snapshot(installed)

    def command(name, *arguments):
        return finish(
            start(installed / "bin" / f"nafdm-{name}", *arguments, cwd=tmp_path, env=environment)
        )

    evaluation = (
        "evaluate",
        "detectors=[unfolded_soft_id]",
        "snr_db=10",
        "export.path=frames.npz",
        "baselines=false",
    )
    assert "Compiling the soft_id kernel" in command(*evaluation, "output_dir=a")
    said = command("train", "trainer.max_steps=1", "validation.frames=16", "validation.snr_db=10")
    assert re.findall(r"Compiling the (\w+) kernel", said) == ["equalize"]
    assert "BER" in command("detect", "input=frames.npz", "detector.backend=torch")
    assert "ici_pruned.png" in command("paper", "figure=ici_pruned")
    assert snapshot(installed) == before and list((tmp_path / "cache").rglob("*.nbc"))
    assert {p.relative_to(ROOT) for p in (ROOT / "conf").rglob("*.yaml")} == {
        p.relative_to(installed / "nafdm_torch") for p in installed.rglob("*.yaml")
    }


def test_sigterm_under_ray_exits_as_documented(tmp_path):
    settings = ("detectors=[mmse]", "snr_db=10", "stop.frame_errors=null", "stop.max_frames=1e9")
    process = start(
        "evaluate.py", *settings, "executor=ray", "executor.workers=1", f"output_dir={tmp_path}"
    )
    wait_for(lambda: frames_done(tmp_path), process)
    process.send_signal(signal.SIGTERM)
    said = finish(process, 143)
    assert "The same command goes on" in said and "SIGTERM" not in said
