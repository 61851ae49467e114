"""Runs that differ in a seed, and legends that say what else they differ in."""

import statistics
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from matplotlib.colors import to_hex
from networks import on
from support import paper_link, read_rows

import nafdm_torch as nt

BARE = {"baselines": False, "multiplications": False}
FEW = {"batch_size": 8, "pool": 1, "validation_frames": 16, "keep": "last"}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def counted(link=None, detectors=None, frames=100, **options):
    link = link or paper_link()
    detectors = detectors or {"mmse": on(link, nt.MMSE)}
    return nt.evaluate(link, detectors, [5, 10], None, frames, **BARE, **options)


def legend(axes):
    return [text.get_text().replace("\n", " ") for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("sampling", ["plain", "fades"])
def test_evaluations_that_differ_in_their_seed_pool_into_one_curve(sampling):
    runs = [counted(seed=seed, frames=300 * (1 + seed), sampling=sampling) for seed in range(2)]
    rows = nt.Results.pooled(runs).rows()
    for row, first, second in zip(rows, *(run.rows() for run in runs), strict=True):
        assert row["frames"] == 900
        assert row["ber"] == pytest.approx((first["ber"] + 2 * second["ber"]) / 3)
        assert row["ber_high"] - row["ber_low"] < second["ber_high"] - second["ber_low"]
    axes = nt.plot(runs)
    assert legend(axes) == ["MMSE"] and list(axes.lines[0].get_ydata()) == [r["ber"] for r in rows]
    assert legend(nt.plot(runs, pool=False)) == ["seed 0: MMSE", "seed 1: MMSE"]
    assert legend(nt.plot(dict(zip("ab", runs, strict=True)))) == ["a: MMSE", "b: MMSE"]


def test_other_experiments_and_the_same_frames_are_not_pooled():
    first = counted()
    for other, reason in (
        (counted(), "the same seed"),
        (counted(paper_link(alpha=0.9), seed=1), "waveform.alpha"),
        (counted(seed=1, sampling="fades"), "sampling"),
    ):
        with pytest.raises(nt.InputError, match=reason):
            nt.Results.pooled([first, other])
        assert len(legend(nt.plot([first, other]))) >= 2
    assert len(legend(nt.plot([counted(seed=n, label=f"day {n}") for n in range(2)]))) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.filterwarnings("ignore:training ")
def test_trainings_that_differ_in_their_seed_give_a_median_and_a_band(tmp_path):
    link, trained = paper_link(), {}
    for seed, lr in ((0, 0.3), (1, 0.3), (2, 0.3), (3, 0.1)):
        trained[f"vamp_seed{seed}"] = detector = on(link, nt.UnfoldedVAMP, iterations=2)
        nt.train(link, detector, None, 3, seed, tmp_path / str(seed), lr=lr, **FEW)
    together = counted(link, trained)
    loaded = [nt.load_detector(tmp_path / f"{seed}/weights.pt") for seed in range(3)]
    apart = [counted(link, {"vamp": detector}) for detector in loaded]
    rates = [run.rows()[0]["ber"] for run in apart]
    assert len(set(rates)) == 3
    for runs, others in ((together, ["vamp_seed3"]), (apart, [])):
        axes = nt.plot(runs)
        assert legend(axes) == ["vamp, median and range of 3 trainings", *others]
        assert axes.lines[0].get_ydata()[0] == statistics.median(rates)
        corners = axes.collections[0].get_paths()[0].vertices
        assert {min(rates), max(rates)} == set(corners[corners[:, 0] == 5, 1])
    assert len(legend(nt.plot(together, pool=False))) == 4


def test_a_legend_names_the_settings_and_config_keys_that_differ():
    links = [nt.Link(nt.NAFDM(), nt.QAM(4), nt.ProfileChannel(speed_kmh=v)) for v in (50, 120)]
    assert legend(nt.plot([counted(link) for link in links])) == ["50 km/h: MMSE", "120 km/h: MMSE"]
    runs = [counted(config={"net": {"dropout": share}}) for share in (0.1, 0.2)]
    assert legend(nt.plot(runs)) == ["net dropout 0.1: MMSE", "net dropout 0.2: MMSE"]
    link = paper_link()
    runs = [counted(link, {"id": on(link, nt.SoftID, iterations=n)}, label="Ours") for n in (1, 2)]
    assert legend(nt.plot(runs)) == ["Ours, 1 iteration: ID", "Ours, 2 iterations: ID"]


@pytest.mark.parametrize(("runs", "detectors"), [(12, 1), (1, 12), (4, 3)])
def test_twelve_curves_differ_in_more_than_one_way_or_in_their_colour(runs, detectors):
    links = [paper_link(alpha=1 - n / 50) for n in range(runs)]
    each = [counted(one, {f"d{n}": on(one, nt.MMSE) for n in range(detectors)}, 8) for one in links]
    axes = nt.plot(each)
    lines = axes.get_legend().legend_handles
    looks = {(to_hex(one.get_color()), one.get_marker(), one.get_linestyle()) for one in lines}
    assert len(looks) == len(set(legend(axes))) == 12
    assert len({look[:2] for look in looks}) == len({look[::2] for look in looks}) == 12


def test_a_point_that_needs_no_floor_has_a_ring_and_the_bar_without_one():
    link = nt.Link(nt.OFDM(8), nt.QAM(4), nt.DoublySelectiveChannel(1, max_doppler=0))
    results = nt.evaluate(link, {"mmse": on(link, nt.MMSE)}, [0, 60], sampling="fades", **BARE)
    axes, row = nt.plot(results), results.rows()[1]
    assert legend(axes)[1] == "Holds if there is no floor: up to 4e6 plain frames would settle it"
    assert list(axes.lines[1].get_xdata()) == [60]
    assert axes.collections[0].get_segments()[1][1, 1] == row["ber_high_fades"] < row["ber_high"]
    assert "if there is no floor" in results._repr_html_()
    assert results.crossing("mmse", 1e-5).high > results.crossing("mmse", 1e-5, floor=False).high


@pytest.mark.usefixtures("no_report")
def test_a_sweep_over_seeds_pools_in_overlays_and_in_studies(run):
    settings = "detectors=[mmse]", "snr_db=[5,10]", "stop.max_frames=50", "baselines=false"
    run("evaluate", "-m", *settings, "seed=0,1", "waveform.alpha=0.8,0.9", "output_dir=runs")
    for options, frames in (
        ([], 100),
        (["-x", "alpha"], 100),
        (["--no-pool"], 50),
        (["-x", "seed"], 50),
    ):
        run("plot", "runs", *options)
        assert [int(row["frames"]) for row in read_rows("overlay.csv")] == [frames] * (
            400 // frames
        )
    run("plot", "runs")
    assert r"\addlegendentry{$\alpha$ = 0.8: MMSE}" in Path("overlay.tex").read_text("utf-8")
