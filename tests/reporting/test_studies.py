"""Plots against a swept key or a cost."""

import math
from pathlib import Path

import pytest
import scipy.io
from matplotlib import pyplot
from networks import on
from support import DATA, read_rows

import nafdm_torch as nt
from nafdm_torch.reporting.settings import part_names
from nafdm_torch.simulation import Results, Tally

pytestmark = pytest.mark.filterwarnings("error::nafdm_torch.errors.ResultWarning")
ALPHA = "\N{GREEK SMALL LETTER ALPHA}"
FRAMES = 10**6


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def made_up(link, detectors=None, shift=0.0, points=(10, 20, 30), seed=0):
    """A run whose BER is 10^(-(SNR - shift) / 10), in single errors, and takes 2 us a frame."""
    results = Results.start(link, detectors or {"mmse": on(link, nt.MMSE)}, seed)
    for name in results.detectors:
        for snr in points:
            errors = round(FRAMES * link.payload_bits * 10 ** (-(snr - shift) / 10))
            tally = Tally(FRAMES, errors, min(errors, FRAMES // 2), 8 * errors, seconds=2.0)
            results.tallies[name, snr] = tally
    return results


def link_at(alpha=0.85, order=4, size=32, channel=None, **waveform):
    return nt.Link(nt.NAFDM(size, alpha, **waveform), nt.QAM(order), channel)


def drawn(axes):
    lines = (line for line in axes.get_lines() if not line.get_label().startswith("_"))
    return {line.get_label(): (list(line.get_xdata()), list(line.get_ydata())) for line in lines}


def places(axes):
    return {label: x for label, (x, _) in drawn(axes).items()}


ALPHAS = [made_up(link_at(alpha), shift=s) for alpha, s in ((1.0, 0), (0.8, 3), (0.9, 1))]


def test_by_default_each_snr_has_a_curve_that_runs_on_to_alpha_one():
    axes = nt.plot(ALPHAS, x="waveform.alpha")
    assert list(drawn(axes)) == [f"MMSE, SNR {snr} dB" for snr in (10, 20, 30)]
    x, y = drawn(axes)["MMSE, SNR 20 dB"]
    assert x == [0.8, 0.9, 1.0] and y == pytest.approx([10**-1.7, 10**-1.9, 1e-2], rel=1e-5)
    assert axes.get_xlabel() == r"Compression factor $\alpha$"
    assert nt.plot(ALPHAS, x="alpha", snr_db=20).get_ylabel().endswith("at SNR = 20 dB")


def test_the_snr_at_a_ber_has_its_interval():
    axes = nt.plot(ALPHAS, x="alpha", target_ber=5e-3)
    needed = -10 * math.log10(5e-3)
    assert drawn(axes)["MMSE"][1] == pytest.approx([needed + 3, needed + 1, needed], abs=1e-3)
    (_, low), (_, high) = axes.collections[0].get_segments()[0]
    assert (low, high) == ALPHAS[1].crossing("mmse", 5e-3)[1:] and low < needed + 3 < high
    assert axes.get_ylabel() == r"SNR for BER = $5 \times 10^{-3}$ (dB)"


def test_a_curve_that_misses_the_target_leaves_a_gap_and_is_named():
    with pytest.warns(
        nt.ResultWarning, match=r"both sides of BER 0.0015.*mmse in nAFDM \(alpha 0.8"
    ):
        first, *rest = drawn(nt.plot(ALPHAS, x="alpha", target_ber=1.5e-3))["MMSE"][1]
    assert math.isnan(first) and all(map(math.isfinite, rest))


def test_what_follows_from_the_key_splits_no_curve_but_a_second_key_does():
    runs = [
        made_up(link_at(order=order, channel=nt.ProfileChannel("eva", speed_kmh=speed), c1=c1))
        for order in (16, 4)
        for speed, c1 in ((0, 1 / 64), (100, 3 / 64), (300, 3 / 64))
    ]
    expected = {"MMSE, 4QAM": [0, 100, 300], "MMSE, 16QAM": [0, 100, 300]}
    assert places(nt.plot(runs, x="channel.speed_kmh", snr_db=20)) == expected


def test_experiments_are_not_joined_just_because_their_points_do_not_overlap():
    runs = [made_up(link_at(a, order)) for a, order in ((0.7, 4), (0.8, 4), (0.9, 16), (1.0, 16))]
    assert sorted(places(nt.plot(runs, x="alpha", snr_db=20)).values()) == [[0.7, 0.8], [0.9, 1.0]]
    runs = [made_up(link_at(a, c1=c1)) for a, c1 in ((0.7, 0), (0.8, 0), (0.9, None), (1.0, None))]
    expected = {"MMSE, SEFDM": [0.7, 0.8], "MMSE, nAFDM": [0.9, 1.0]}
    assert places(nt.plot(runs, x="alpha", snr_db=20)) == expected
    with pytest.warns(nt.ResultWarning, match="modulation.order changes along with waveform.alpha"):
        nt.plot([made_up(link_at(0.8, 4)), made_up(link_at(0.9, 16))], x="alpha", snr_db=20)


def test_seeds_pool_or_get_a_curve_each_and_runs_that_nothing_tells_apart_are_refused():
    runs = [made_up(link_at(alpha), seed=seed) for alpha in (0.8, 0.9) for seed in (0, 1)]
    assert list(places(nt.plot(runs, x="alpha", snr_db=20))) == ["MMSE"]
    apart = nt.plot(runs, x="alpha", snr_db=20, pool=False)
    assert list(places(apart)) == ["MMSE, seed 0", "MMSE, seed 1"]
    with pytest.raises(nt.InputError, match="same settings, but other counts"):
        nt.plot([*ALPHAS, made_up(link_at(0.8), shift=2)], x="alpha")
    with pytest.warns(nt.ResultWarning, match="only the one with more frames"):
        nt.plot([*ALPHAS, made_up(link_at(0.8), shift=3, points=[10])], x="alpha")
    runs = [made_up(link_at(alpha), shift=shift) for alpha in (0.8, 0.9) for shift in (0, 2)]
    for number, each in enumerate(runs):
        each.config = {"offset": number % 2}
    assert list(places(nt.plot(runs, x="alpha", snr_db=20))) == ["MMSE, offset 0", "MMSE, offset 1"]


def test_a_key_of_one_detector_has_the_others_as_levels():
    link = link_at()
    runs = [
        made_up(link, {"soft_id": on(link, nt.SoftID, iterations=k), "mmse": on(link, nt.MMSE)})
        for k in (2, 1, 3)
    ]
    for key in ("detectors.soft_id.iterations", "iterations"):
        assert places(nt.plot(runs, x=key, snr_db=20)) == {"Soft ID": [1, 2, 3], "MMSE": [1, 2, 3]}
    assert list(places(nt.plot(runs, x="time", snr_db=20))) == ["Soft ID, 1/2/3 iterations", "MMSE"]


def test_detectors_of_one_class_in_one_run_make_a_curve():
    link = link_at()
    run = made_up(link, {f"ep{k}": on(link, nt.UnfoldedEP, iterations=k) for k in (2, 5)})
    assert places(nt.plot(run, x="iterations", snr_db=20)) == {"Unfolded EP": [2, 5]}


def test_names_go_on_the_axis_and_lengths_on_a_logarithmic_one():
    waveforms = nt.OFDM, nt.AFDM, nt.NOTFS
    runs = [made_up(nt.Link(w(size), nt.QAM(4))) for w in waveforms for size in (32, 128, 512)]
    axes = nt.plot(runs, x="waveform", snr_db=20)
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["OFDM", "AFDM", "nOTFS"]
    assert list(places(axes)) == ["MMSE, N = 32", "MMSE, N = 128", "MMSE, N = 512"]
    axes = nt.plot(runs, x="num_subcarriers", y="time", snr_db=20)
    assert axes.get_xscale() == "log"
    assert drawn(axes)["MMSE, AFDM"] == ([32, 128, 512], [2e-6] * 3) and len(drawn(axes)) == 3


def test_the_pilots_share_and_a_key_of_the_users_own_config():
    runs = []
    for share in (0.1, 0.2):
        link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot(share))
        runs.append(made_up(link))
        runs[-1].config = {"boost_db": 100 * share}
    assert places(nt.plot(runs, x="pilot.share", snr_db=20)) == {"MMSE": [0.1, 0.2]}
    assert nt.plot(runs, x="boost_db", snr_db=20).get_xlabel() == "Boost (dB)"


def test_a_stored_run_of_the_first_release_has_a_time_but_no_operations():
    assert drawn(nt.plot(DATA / "format_1", x="time"))
    with pytest.raises(nt.InputError, match="repeat their evaluation"):
        nt.plot(DATA / "format_1", x="operations")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"x": "waveform.alpa"}, "did you mean waveform.alpha"),
        ({"x": "modulation.order"}, "do not differ in modulation.order; choose from .*alpha"),
        ({"x": "alpha", "snr_db": 21}, "choose from 10, 20, 30"),
        ({"x": "alpha", "snr_db": 20, "target_ber": 0.1}, "both set"),
        ({"x": "alpha", "target_ber": 1e-9}, "nothing to plot"),
        ({"x": "alpha", "target_ber": 2}, "target_ber"),
        ({"x": "alpha", "y": "nmse"}, "no nmse"),
        ({"snr_db": 20}, "needs an x other than the SNR"),
    ],
)
def test_a_wrong_choice_is_named(choices, message):
    with pytest.raises(nt.InputError, match=message):
        nt.plot(ALPHAS, **choices)


def test_a_sweep_is_plotted_against_its_keys_in_every_format(run, no_report):
    quick = "detectors=[mmse]", "snr_db=[5,10]", "stop.max_frames=50", "baselines=false"
    run("evaluate", "-m", "waveform.alpha=0.8,0.9", "channel=eva,awgn", *quick, "output_dir=s")
    run("plot", "s", "-x", "waveform.alpha", "--snr-db", "10", "--style", "ieee", "-o", "a")
    rows = read_rows("a.csv")
    assert len(rows) == 4
    for row in rows:
        folder = f"s/waveform.alpha={row['waveform.alpha']},channel={row['channel'].lower()}"
        assert row["ber"] == read_rows(f"{folder}/results.csv")[1]["ber"]
    curves = scipy.io.loadmat("a.mat", simplify_cells=True)["curves"]
    assert [curve["label"] for curve in curves] == ["MMSE, AWGN", "MMSE, EVA"]
    assert list(curves[0]["waveform_alpha"]) == [0.8, 0.9]

    run("plot", "s", "-x", "channel", "--snr-db", "10", "-o", "b")
    tex = Path("b.tex").read_text("utf-8")
    assert "xticklabels={{AWGN},{EVA}}" in tex and r"{MMSE, $\alpha$ = 0.8}" in tex
    first, _ = scipy.io.loadmat("b.mat", simplify_cells=True)["curves"]
    assert list(first["channel"]) == ["AWGN", "EVA"]
    assert f"{ALPHA} = 0.8, EVA: MMSE" in drawn(nt.plot("s"))


@pytest.mark.usefixtures("no_report")
def test_a_sweep_of_filled_frames_is_one_curve_up_to_alpha_one(run):
    short = "detectors=[mmse]", "snr_db=10", "stop.max_frames=20", "baselines=false"
    run("evaluate", "-m", "waveform.fill=true", "waveform.alpha=0.8,0.9,1", *short, "output_dir=s")
    axes = nt.plot("s", x="waveform.alpha", y="bit_metric_rate")
    assert places(axes) == {"MMSE": [0.8, 0.9, 1]}
    (filled,) = Path("s").glob("*0.8*")
    assert part_names(nt.Results.read(filled))["channel"] == "4-path channel"
