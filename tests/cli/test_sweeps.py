"""Scores, rankings, Optuna, and the folders that Hydra names."""

from pathlib import Path
from statistics import geometric_mean

import pytest
import yaml
from support import finish, read_rows, start

from nafdm_torch.detectors.common.weights import StoredDetector

pytestmark = pytest.mark.usefixtures("no_report", "no_pictures")
TRAIN = (
    "detector=unfolded_vamp", "detector.iterations=2", "trainer.max_steps=4", "data.pool=1",
    "trainer.val_check_interval=2", "validation.frames=64", "validation.snr_db=[10,15]",
)  # fmt: skip
EVALUATE = ("detectors=[soft_id]", "snr_db=[10,15]", "stop.max_frames=100", "baselines=false")
OPTUNA = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.sampler.seed=1")


def test_a_training_sweep_ends_ranked_even_if_a_job_fails(run, capsys):
    with pytest.raises(SystemExit):
        run("train", "-m", "optimizer.lr=1e-6,-1,0.05", *TRAIN, "output_dir=s")
    said = capsys.readouterr()
    ranking, histories = read_rows("s/ranking.csv"), read_rows("s/histories.csv")
    assert {row["optimizer.lr"] for row in ranking} == {"0.05", "1e-06"}
    assert float(ranking[0]["score"]) < float(ranking[1]["score"]) and ranking[1]["rank"] == "2"
    assert f"First: {ranking[0]['folder']}" in said.out and "comparable" not in said.err
    for row in ranking:
        own = read_rows(Path(row["folder"], "history.csv"))
        assert [line["step"] for line in own] == ["0", "2", "4"]
        assert float(row["score"]) == min(float(line["score"]) for line in own)
        stored = StoredDetector.read(Path(row["folder"], "weights.pt"))
        assert int(row["kept_step"]) == stored.trained_for["training"]["kept_step"]
        joint = [line for line in histories if line["optimizer.lr"] == row["optimizer.lr"]]
        assert [line["ber_15_dB"] for line in joint] == [line["ber_15_dB"] for line in own]
    assert not list(Path("s").glob(".scores*"))

    run("train", "-m", "optimizer.lr=1e-6,0.05", *TRAIN, "output_dir=s")
    assert read_rows("s/ranking.csv") == ranking


@pytest.mark.parametrize(
    ("swept", "named"),
    [
        ("waveform.alpha=0.8,0.9", "waveform.alpha"),
        ("validation.frames=32,64", "validation.frames"),
    ],
)
def test_scores_on_other_links_or_sets_are_said_not_to_compare(run, swept, named):
    fixed = (setting for setting in TRAIN if not setting.startswith(named))
    said = run("train", "-m", swept, *fixed, "output_dir=s")
    assert "are comparable" in said.err and f"another {named}" in said.err
    assert [row["set"] for row in read_rows("s/ranking.csv")] == ["1", "2"]


@pytest.mark.parametrize(
    ("command", "settings", "key", "space"),
    [
        ("train", TRAIN, "optimizer.lr", "tag(log,interval(0.001,0.1))"),
        ("evaluate", EVALUATE, "detectors.soft_id.redetect", "range(0,32)"),
    ],
)
def test_optuna_gets_each_jobs_score(run, command, settings, key, space):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    run(command, *OPTUNA, f"{key}={space}", *settings, "output_dir=s")
    best = yaml.safe_load(Path("s/optimization_results.yaml").read_text("utf-8"))
    first, *others = read_rows("s/ranking.csv")
    assert best["best_value"] == float(first["score"]) < float(others[-1]["score"])
    assert best["best_params"] == {key: float(first[key])}
    if command == "evaluate":
        rows = read_rows(Path(first["folder"], "results.csv"))
        rates = [(int(row["bit_errors"]) + 4) / int(row["bits"]) for row in rows]
        assert best["best_value"] == pytest.approx(geometric_mean(rates))


def test_hydras_run_dir_is_the_output_dir(run, refused):
    run("evaluate", *EVALUATE, "hydra.run.dir=here/${seed}")
    assert Path("here/0/results.csv").exists() and not Path("runs").exists()
    assert "keep one" in refused("evaluate", *EVALUATE, "hydra.run.dir=a", "output_dir=b")
    assert "single run" in refused("evaluate", "-m", "seed=1,2", *EVALUATE, "hydra.run.dir=a")


def test_optuna_keeps_its_study_in_sqlite(run):
    optuna = pytest.importorskip("optuna")
    keys = "hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=mine"
    for _ in range(2):
        run("evaluate", *OPTUNA, *keys, "detectors.soft_id.redetect=range(0,32)", *EVALUATE)
    assert len(optuna.load_study("mine", "sqlite:///study.db").trials) == 6


def test_a_storage_on_the_wrong_sqlalchemy_is_refused(refused, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    monkeypatch.setattr("nafdm_torch.cli.sweeps.metadata.version", lambda _: "2.10.1")
    keys = "hydra.sweeper.storage=sqlite:///study.db", "detectors.soft_id.redetect=range(0,32)"
    assert "pip install 'sqlalchemy<2'" in refused("evaluate", *OPTUNA, *keys, *EVALUATE)


@pytest.mark.slow
def test_two_trials_with_the_same_values_share_one_run(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    both = "hydra/launcher=submitit_local", "hydra.sweeper.n_jobs=2", "hydra.sweeper.n_trials=2"
    keys = "-m", "hydra/sweeper=optuna", *both, "optimizer.lr=choice(0.05)", *TRAIN, "output_dir=s"
    assert "in use" not in finish(start("train.py", *keys, cwd=tmp_path))
    assert len(read_rows(tmp_path / "s/ranking.csv")) == 1
