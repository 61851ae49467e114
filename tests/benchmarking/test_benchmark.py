"""A benchmark's run, on links that are small enough for a test."""

import os
from dataclasses import replace
from functools import partial

import pytest
import torch
from networks import Plain
from support import paper_link, read_rows
from torch import nn

import nafdm_torch as nt
from nafdm_torch.benchmarking import LINKS
from nafdm_torch.benchmarking.entries import RIVALS, Attempt, Entry
from nafdm_torch.simulation import RayExecutor

pytestmark = [
    pytest.mark.filterwarnings("ignore:training (did|made)"),
    pytest.mark.usefixtures("no_pictures"),
]
QUICK = {"training_snr_db": (8, 16), "batch_size": 8, "steps": 4, "target_ber": 0.05}


@pytest.fixture(autouse=True)
def short_measurements(monkeypatch):
    for name, value in (("COST_SYMBOLS", 64), ("TIMED_SECONDS", 0)):
        monkeypatch.setattr(f"nafdm_torch.benchmarking.entries.{name}", value)


def small(name="small", link=None, **changes):
    settings = QUICK | {"test_frames": {4: 64, 16: 300}, "rivals": ["soft_id", "mmse"]} | changes
    return nt.BenchmarkLink(name, link or paper_link(), **settings)


def array():
    return small("array", nt.Link(nt.NAFDM(), nt.QAM(4), antennas=nt.Antennas(2, 2)))


def counted(scores):
    return [
        (row["link"], row["detector"], row["frames"], row["bit_errors"]) for row in scores.rows()
    ]


class Watching(Plain):
    """Keeps the first sample of each frame that it is trained on."""

    seen = []  # noqa: RUF012

    def forward(self, received, channel, noise_var):
        if self.training:
            Watching.seen.append(received[:, 0].tolist())
        return super().forward(received, channel, noise_var)


def test_the_counts_are_those_of_an_evaluation_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    link, state = paper_link(), torch.get_rng_state()
    scores = nt.benchmark({"mine": partial(nt.SoftID, iterations=2)}, small(), seed=3)
    own = nt.SoftID(link.waveform, link.constellation, iterations=2)
    (expected,) = nt.evaluate(link, {"mine": own}, 16, None, 300, baselines=False).rows()
    assert scores.rows()[1] | {"seconds": 0} == expected | {"link": "small", "seconds": 0}
    assert [row["detector"] for row in scores.rows()[::2]] == ["mine", "soft_id", "mmse"]
    score = scores.score("small", "mine")
    assert sum(score.lots[1]) == expected["bit_errors"] and (score.weights, score.lr) == (0, None)
    assert score.multiplications < scores.score("small", "soft_id").multiplications
    assert not os.listdir() and torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_every_network_gets_three_trials_and_then_the_same_budget_of_frames(monkeypatch):
    seen = []
    for recipe in (None, nt.detectors.common.recipes.Recipe(pool=8, batch_size=3, lr=0.1)):
        monkeypatch.setattr(Watching, "seen", [])
        recipes = {"mine": recipe} if recipe else {}
        score = nt.benchmark({"mine": Watching}, small(rivals=[]), recipes=recipes).scores[0]
        seen.append(Watching.seen[-4:])
        first = recipe.lr if recipe else 0.02
        rates, values = zip(*score.trials, strict=True)
        assert rates == (first, first / 4, first * 4 if values[0] < values[1] else first / 16)
        assert score.lr == rates[values.index(min(values))]
    assert seen[0] == seen[1] and [len(batch) for batch in seen[0]] == [8] * 4
    assert score.weights == (3 * 5 + 1 + 2) * 8 + (8 + 1) * 2


@pytest.mark.slow
def test_a_link_that_a_network_cannot_take_gets_the_reason_and_the_rest_go_on(tmp_path):
    class Broken(nn.Module):
        def __init__(self, waveform, constellation):
            self.size = waveform.size

    with pytest.warns(nt.ResultWarning) as said:
        scores = nt.benchmark({"my net": Plain, "b_1": Broken}, [array(), small()], tmp_path)
    assert sum("has no score" in str(warning.message) for warning in said) == 3
    reasons = {(one.link, one.detector): one.reason for one in scores.scores if one.reason}
    assert "Plain failed on 2 x 2 antennas" in reasons.pop(("array", "my net"))
    assert "cannot tell 2 streams apart" in reasons.pop(("array", "soft_id"))
    assert reasons.keys() == {("array", "b_1"), ("small", "b_1")}
    assert reasons["small", "b_1"].startswith("AttributeError in test_benchmark.py, line ")
    with pytest.raises(nt.InputError, match="b_1 has no counts on small: AttributeError"):
        scores.crossing("small", "b_1")

    assert len(read_rows(tmp_path / "results.csv")) == len(scores.rows()) == 8
    table = read_rows(tmp_path / "table.csv")
    assert [row["rank"] for row in table] == ["1", "", "", "", "1", "2", "3", ""]
    assert len(read_rows(tmp_path / "differences.csv")) == 6
    assert (tmp_path / "table.md").read_text() == str(scores) == str(nt.Scores.read(tmp_path))
    assert r"b\_1 & \multicolumn{7}" in (tmp_path / "table.tex").read_text()
    assert all((tmp_path / name).exists() for name in ("multiplications.png", "time.pdf"))
    link = paper_link()
    trained = Plain(link.waveform, link.constellation)
    nt.load_weights(trained, tmp_path / "small/my net/train-0/weights.pt")
    again = nt.evaluate(link, {"it": trained}, 16, None, 300, baselines=False).rows()[0]
    assert again["bit_errors"] == scores.score("small", "my net").rows[1]["bit_errors"]


@pytest.mark.slow
def test_it_resumes_to_the_same_counts_and_refuses_another_network(tmp_path, monkeypatch):
    link = small(rivals=[], steps=8)
    monkeypatch.setattr("nafdm_torch.benchmarking.report.report", lambda *_: None)
    whole, steps = nt.benchmark({"mine": Plain}, link), []
    step = torch.optim.Adam.step

    def stepping(*arguments, **options):
        steps.append(1)
        if len(steps) == 3 * 2 + 6:
            raise KeyboardInterrupt
        return step(*arguments, **options)

    monkeypatch.setattr(torch.optim.Adam, "step", stepping)
    with pytest.raises(KeyboardInterrupt):
        nt.benchmark({"mine": Plain}, link, tmp_path)
    assert counted(nt.benchmark({"mine": Plain}, link, tmp_path)) == counted(whole)
    assert len(steps) == 12 + 4
    wider = {"mine": partial(Plain, width=9)}
    with pytest.raises(nt.InputError, match="nothing was changed"):
        nt.benchmark(wider, link, tmp_path)
    assert counted(nt.benchmark(wider, link, tmp_path, overwrite=True)) != counted(whole)


@pytest.mark.slow
def test_ray_gives_the_local_counts():
    networks, link = {"mine": Plain, "other": lambda *parts: nt.ID(*parts)}, small(steps=1)
    local = nt.benchmark(networks, link)
    remote = nt.benchmark(networks, link, executor=RayExecutor(workers=1))
    assert counted(remote) == counted(local) and remote.scores[0].trials == local.scores[0].trials


def test_ml_runs_on_ideal_hardware_and_a_stage_chooses_its_rate_where_it_works():
    link = nt.Link(nt.NAFDM(), nt.QAM(4), amplifier=nt.Amplifier(backoff_db=-5))
    ideal, real = (Entry("it", nt.MMSE, ideal=flag) for flag in (True, False))
    errors = [
        Attempt(entry, on).score({}, 0).rows[1]["bit_errors"]
        for entry, on in ((ideal, small(link=link)), (real, small()), (real, small(link=link)))
    ]
    assert errors[0] == errors[1] < errors[2] and RIVALS["ml"].ideal
    homes = [Attempt(RIVALS[name], LINKS["amplifier"]).home() for name in ("gepnet", "compensator")]
    assert [home.on.name for home in homes] == ["paper", "amplifier"]


@pytest.mark.parametrize(
    ("networks", "options", "cause"),
    [
        (Plain, {}, "must map names to classes"),
        ({"mine": nn.Identity()}, {}, "pass its class"),
        ({"GEPNet": Plain}, {}, "the name of a rival"),
        ({"../x": Plain}, {}, "also names a folder"),
        ({}, {"links": ["papr"]}, "paper"),
        ({}, {"links": []}, "links names nothing"),
        ({}, {"links": replace(LINKS["paper"], steps=2)}, "another link has the name paper"),
        ({}, {"links": small(rivals=["zf"])}, "rivals"),
        ({}, {"rerun": ["gep"]}, "gepnet"),
        ({"mine": Plain}, {"recipes": {"min": None}}, "did you mean recipes.mine"),
    ],
)
def test_bad_input_is_refused_before_any_work(networks, options, cause):
    with pytest.raises(nt.InputError, match=cause):
        nt.benchmark(networks, **options)


def test_a_link_that_would_not_be_the_same_for_all_is_refused():
    with pytest.raises(nt.InputError, match="its transmitter is fixed"):
        small(link=nt.Link(nt.Precoded(nt.NAFDM(), learnable=True), nt.QAM(4)))
    with pytest.raises(nt.InputError, match="two or more SNRs"):
        small(test_frames=[10, 20])


def test_the_command_ranks_a_class_of_the_working_folder_among_the_shipped_rivals(run, refused):
    with open("my_detector.py", "w") as file:
        file.write("import nafdm_torch as nt\n\nclass Mine(nt.MMSE):\n    pass\n")
    mine = "detectors.mine._target_=my_detector.Mine"
    said = run("benchmark", mine, "links=[paper,2x2]", "output_dir=out").out
    assert "GEPNet" in said and "mine beats: none. It loses to: " in said
    errors = {
        name: [row["bit_errors"] for row in read_rows("out/results.csv") if row["detector"] == name]
        for name in ("mine", "mmse")
    }
    assert len(errors["mine"]) == 12
    assert [*map(int, errors["mine"])] == pytest.approx([*map(int, errors["mmse"])], rel=2e-3)
    assert "trains anew" in refused("benchmark", mine, "detectors.mine.weights=w.pt")
