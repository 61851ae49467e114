"""What was written against a release, or stored with it, keeps working."""

import importlib
import json
import shutil
from pathlib import Path

import pytest
import stored_runs
import torch
from support import DATA, counts, paper_link, seeded, snapshot

import nafdm_torch as nt
from nafdm_torch import training
from nafdm_torch.simulation import Results
from nafdm_torch.training.checkpoints import read_checkpoint

FORMAT_1, VERSION_3 = DATA / "format_1", DATA / "version_0.3"
SHORT = ("detector=unfolded_ep", "validation.frames=64", "data.batch_size=16")
HALFWAY = (*SHORT, "detector.iterations=8", "data.pool=2", "trainer.max_steps=8")

pytestmark = pytest.mark.usefixtures("no_pictures", "no_report")


def test_every_released_name_imports():
    for line in (FORMAT_1 / "names.txt").read_text().splitlines():
        module, *names = line.split()
        assert all(hasattr(importlib.import_module(module), name) for name in names), module
    assert nt.block.Block is nt.description.Described


def test_a_program_that_builds_the_lightning_module_still_trains(tmp_path):
    link = paper_link()
    detector = nt.UnfoldedSoftID(link.waveform, link.constellation, temperature=5)
    settings = training.DataSettings(batch_size=16), training.OptimizerSettings()
    module = training.DetectorTraining(link, detector, *settings, 0)
    weights = training.fit(module, tmp_path, training.ValidationSettings([15], 64), 3, 2, devices=1)
    assert nt.load_detector(weights).log_temperature.exp().mean() < 5


def test_results_of_format_1_extend_to_the_counts_of_a_new_run(run):
    detector, frames = nt.load_detector(FORMAT_1 / "weights.pt"), paper_link()(50, 20.0, seeded())
    assert (detector(*frames.observation).bits != frames.bits).float().mean() < 0.01
    shutil.copytree(FORMAT_1, "out")
    settings = (
        "detectors=[mmse,unfolded_ep]",
        f"detectors.unfolded_ep.weights={FORMAT_1}/weights.pt",
        "snr_db=10",
        "stop.frame_errors=null",
    )
    assert Results.read(FORMAT_1).tallies["mmse", 10].frames == 100
    for name in ("out", "fresh"):
        run("evaluate", *settings, "stop.max_frames=300", f"output_dir={name}")
    assert counts("out") == counts("fresh")


@pytest.mark.parametrize("source", ["format_1", "format_2"])
def test_a_finished_training_is_left_alone_and_can_be_extended(run, source):
    shutil.copytree(DATA / source, "out")
    before = snapshot("out")
    said = run("train", *SHORT, "trainer.max_steps=3", "output_dir=out")
    assert "Nothing to do" in said.err and snapshot("out") == before
    run("train", *SHORT, "trainer.max_steps=4", "output_dir=out")
    assert read_checkpoint(Path("out/checkpoints/last.ckpt"))["global_step"] == 4


@pytest.mark.smoke
def test_a_broken_off_training_of_format_1_ends_where_its_release_ended_it(run):
    """Found in its default folder, and once more broken off in the present format."""
    folder = shutil.copytree(FORMAT_1 / "halfway", "runs/train-5337666a")
    Path("clock.yaml").write_text("_target_: support.OutOfTime\nsteps: 1\n")
    run("train", *HALFWAY, "callbacks=clock.yaml", f"output_dir={folder}")
    assert "Resuming from step 5" in run("train", *HALFWAY, "trainer.val_check_interval=4").err
    ours, theirs = (
        nt.load_detector(p) for p in (f"{folder}/weights.pt", FORMAT_1 / "halfway_finished.pt")
    )
    # Another CPU rounds differently, but a step moves each value by 1e-3 or more.
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore::nafdm_torch.ResultWarning")
def test_default_folders_keep_their_names(run):
    run(
        "train",
        "trainer.max_steps=1",
        "validation.snr_db=10",
        "channel=eva",
        "detector=unfolded_pic",
    )
    run("evaluate", "snr_db=5", "detectors=[mmse,unfolded_ep]", "channel=eva", "baselines=false")
    assert {path.name for path in Path("runs").iterdir()} == {"train-a97f1d02", "evaluate-0b20bab5"}


@pytest.mark.parametrize(
    "make",
    [
        stored_runs.louder,
        stored_runs.subclasses,
        stored_runs.stages,
        stored_runs.searching,
        stored_runs.sweeping,
    ],
)
@pytest.mark.filterwarnings("error:.*cannot tell", "ignore:.*sends the mean power")
def test_an_evaluation_of_version_0_3_goes_on_to_its_releases_counts(make, tmp_path):
    folder = shutil.copytree(VERSION_3 / make.__name__, tmp_path / "run")
    expected = json.loads((VERSION_3 / "counts.json").read_text())[make.__name__]
    assert stored_runs.evaluate(make, folder, 48) == expected
    anew = stored_runs.evaluate(make, tmp_path / "new", 48)
    assert (anew == expected) == (
        make not in (stored_runs.louder, stored_runs.searching, stored_runs.sweeping)
    )


def test_counts_without_their_passes_are_not_added_to(tmp_path):
    folder = shutil.copytree(VERSION_3 / "passes_inside", tmp_path / "run")
    with pytest.raises(nt.InputError, match="without the passes inside"):
        stored_runs.evaluate(stored_runs.passes_inside, folder, 48)
    assert Results.read(folder).rows()[0]["frames"] == 16


@pytest.mark.filterwarnings("error:.*cannot tell", "ignore:training ", "ignore:.*mean power")
def test_a_training_of_version_0_3_keeps_its_power_and_its_validation(tmp_path):
    outcome, table = stored_runs.train(shutil.copytree(VERSION_3 / "halfway", tmp_path / "run"))
    assert list(outcome.history[-1].ber) == ["10 dB", "15 dB", "20 dB", "25 dB"]
    theirs = torch.load(VERSION_3 / "halfway_table.pt")
    torch.testing.assert_close(table.to(theirs), theirs, rtol=0, atol=1e-4)
