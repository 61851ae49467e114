"""The commands' results, configs and errors."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT, counts, events, read_rows, snapshot

import nafdm_torch as nt
from nafdm_torch.cli.configs import CONF, read_yaml
from nafdm_torch.reporting.curves import Panel, plot_panels
from nafdm_torch.reporting.overlay import find_runs, overlay

QUICK = ("snr_db=10", "stop.max_frames=50", "baselines=false")
MMSE = ("detectors=[mmse]", *QUICK)


@pytest.mark.smoke
def test_an_evaluation_leaves_its_files(run):
    said = run(
        "evaluate",
        "detectors=[mmse,soft_id]",
        "waveform=afdm",
        "snr_db=[5,10,60]",
        "stop.max_frames=1e3",
        "output_dir=my run (1)",
    )
    folder = Path("my run (1)")
    rows = read_rows(folder / "results.csv")
    assert [(r["detector"], float(r["snr_db"])) for r in rows] == [
        (d, s) for d in ("mmse", "soft_id") for s in (5, 10, 60)
    ]
    assert (
        float(rows[-1]["ber"]) == 0 < float(rows[-1]["ber_high"]) and rows[-1]["frames"] == "1000"
    )
    assert float(rows[0]["effective_se"]) == pytest.approx(1.6 * (1 - float(rows[0]["ber"])))
    assert "Gain over soft ID" in said.out and "<" in said.out
    record = json.loads((folder / "results.json").read_text())
    assert record["format_version"] == 1 and record["versions"]["torch"]
    assert record["config"]["waveform"]["alpha"] == 1 and record["link"]["waveform"]["c1"] == 5 / 64
    assert (folder / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in (folder / "ber.pdf").read_bytes()
    # TensorBoard would smooth a curve of scalars, and move its crossing.
    tags = events(folder, "evaluation").Tags()
    assert tags["images"] and not tags["scalars"]


@pytest.mark.parametrize(
    "setting",
    [
        f"{group}={path.stem}"
        for group in ("waveform", "channel")
        for path in sorted((CONF / group).iterdir())
        if path.stem not in ("profile", "stored")
    ],
)
@pytest.mark.filterwarnings("ignore::nafdm_torch.LinkMismatchWarning")
def test_every_detector_runs_on_every_waveform_and_channel(run, no_report, setting):
    names = [path.stem for path in (CONF / "detector").iterdir()]
    if setting != "waveform=ofdm_slot":
        # It needs OFDM whose Dopplers are a small part of a subcarrier spacing.
        names.remove("one_tap")
    else:
        # A slot is beyond their stated size. test_published.py has them on a small one.
        names = [name for name in names if name not in ("oamp_net2", "detnet", "gepnet", "amp_gnn")]
    # Untrained, it is random.
    names.remove("conv_net")
    run(
        "evaluate",
        setting,
        f"detectors=[{','.join(names)}]",
        "snr_db=20",
        # Four slots hold more bits than 64 of the other frames.
        f"stop.max_frames={4 if setting == 'waveform=ofdm_slot' else 64}",
        "output_dir=out",
    )
    rows = read_rows("out/results.csv")
    assert len(rows) == len(names) and all(float(row["ber"]) < 0.2 for row in rows)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("waveform.alpha=1.2", "waveform.alpha=1.2 is outside (0, 1]"),
        ("waveform.alpha=0,85", "a decimal with a point"),
        ("waveform.cp_length=2", "waveform.cp_length=2 is shorter"),
        ("modulation.order=8", "modulation.order=8 is unknown"),
        ("modulation=16", "modulation.order"),
        ("detectors.unfolded_ep.weights=none.pt", "none.pt does not exist"),
        ("waveform.alpa=0.9", "did you mean waveform.alpha?"),
        ("wavefrom.alpha=0.9", "did you mean waveform?"),
        ("stop.max_frame=9", "did you mean stop.max_frames?"),
        ("detectors.soft_id.ici_spam=3", "did you mean detectors.soft_id.ici_span?"),
        ("detectors.soft_id.ici_span=32", "detectors.soft_id.ici_span=32"),
        ("detectors.id.iterations=3", "not among"),
        ("detectors=[mmse,softid]", "did you mean soft_id?"),
        ("detectors=[]", "names nothing"),
        ("detectors.unfolded_ep.iterations=3", "trained with iterations=5 (now 3)"),
        ("channel=profile", "channel.profile needs a value"),
        ("snr_db=5 ebn0_db=5", "both set"),
        ("snr_db=[]", "snr_db"),
        ("snr_db=nan", "snr_db"),
        ("stop.max_frames=2.5", "stop.max_frames=2.5"),
        ("csi.kappa=-1", "csi.kappa"),
        ("seed=-1", "seed"),
        ("device=quantum", "device=quantum"),
        ("code=ldpc code.length=1000", "such as 960 or 1024"),
        ("code.rate=0.5", "code.rate"),
        ("waveform=otfs waveform.num_subcarriers=30", "waveform.delay_bins=4"),
        ("waveform.num_subcarriers=1e9", "above the limit"),
        ("channel.num_paths=1e7", "above the limit"),
        ("detectors.soft_id.iterations=1e9", "above the limit"),
        ("export.path=frames.txt", ".mat or .npz"),
        ("experiment=absent.yaml", "does not exist"),
    ],
)
def test_a_wrong_setting_gets_one_line_and_writes_nothing(refused, settings, message):
    assert message in refused("evaluate", *settings.split())
    assert not list(Path().iterdir())


def test_weights_away_from_home_warn_and_name_the_difference(run):
    said = run(
        "evaluate", "detectors=[unfolded_ep]", "waveform.alpha=0.82", "csi.kappa=0.1", *QUICK
    ).err
    assert "waveform.alpha=0.8 (now 0.82)" in said and "csi.kappa=0.0 (now 0.1)" in said
    assert (
        "warning"
        not in run("evaluate", "detectors=[unfolded_ep]", "waveform.alpha=0.9", *QUICK).err
    )


def test_a_run_extends_and_refuses_another_experiment(run, refused):
    shipped = ROOT / "nafdm_torch/detectors/shipped"
    shutil.copy(shipped / "unfolded_pic-4qam-0.85.pt", "w.pt")
    full = (
        "detectors=[mmse,unfolded_pic]",
        "detectors.unfolded_pic.weights=w.pt",
        "snr_db=[10,14]",
        "stop.max_frames=700",
    )
    run("evaluate", *MMSE, "output_dir=a")
    assert "Nothing to do" not in run("evaluate", *full, "output_dir=a").err
    run("evaluate", *full, "output_dir=b")
    assert "Nothing to do" in run("evaluate", *MMSE, "output_dir=a").err
    assert counts("a") == counts("b")

    before = snapshot("a")
    assert "waveform.alpha=0.85 (now 0.9)" in refused(
        "evaluate", *MMSE, "waveform.alpha=0.9", "output_dir=a"
    )
    assert "seed=0 (now 1)" in refused("evaluate", *MMSE, "seed=1", "output_dir=a")
    run(
        "train",
        "detector=unfolded_pic",
        "trainer.max_steps=1",
        "validation.frames=8",
        "output_dir=t",
    )
    shutil.copy("t/weights.pt", "w.pt")
    assert "detectors.unfolded_pic.weights=" in refused("evaluate", *full, "output_dir=a")
    assert snapshot("a") == before


def test_a_sweep_is_overlaid_without_running_again(run):
    run(
        "evaluate",
        "--multirun",
        "waveform.alpha=0.8,0.9",
        "channel=paper,awgn",
        *MMSE,
        "output_dir=sweep",
    )
    assert len(list(Path("sweep").glob("*/results.csv"))) == 4
    before = snapshot("sweep")
    run("plot", "sweep", "-o", "all.png")
    assert snapshot("sweep") == before and Path("all.pdf").exists()
    assert "waveform.alpha=0.8, channel=awgn" in [row["label"] for row in read_rows("all.csv")]


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        ("007", "007"),
        ("1e5", "1e5"),
        ("=1+1", "'=1+1"),
        ("_κ, it's $5 or $\\x", "_κ, it's $5 or $\\x"),
    ],
)
def test_labels_stay_text(run, label, cell):
    run("evaluate", *MMSE, f"label={label}", "output_dir=out")
    text = Path("out/results.csv").read_text(encoding="utf-8")
    assert f',"{cell}",{64 / 40},' in text  # The true SE follows the label.
    figure = plot_panels([Panel(overlay(find_runs([Path("out")]), None))])
    assert figure.legends[0].get_texts()[0].get_text() == label.replace("$", r"\$") + ": MMSE"


@pytest.mark.slow
def test_every_figure_of_the_paper_is_drawn(run):
    run("paper", "budget=tiny", "output_dir=out")
    for path in (CONF / "figures").iterdir():
        if "only_by_name" in path.read_text("utf-8"):
            assert not Path(f"out/{path.stem}.csv").exists()
            continue
        assert read_rows(f"out/{path.stem}.csv")
        assert Path(f"out/{path.stem}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/{path.stem}.pdf").read_bytes().startswith(b"%PDF")
        assert b"/Type3" not in Path(f"out/{path.stem}.pdf").read_bytes()
    floor = {(row["run"], row["detector"]) for row in read_rows("out/error_floor.csv")}
    assert floor == {("written", "soft_id"), ("chirped", "soft_id"), ("soft", "unfolded_soft_id")}
    counted = [
        row for row in read_rows("out/claims.csv") if row["claim"].startswith("Multiplications")
    ]
    assert [round(float(row["ours"])) for row in counted] == [240, 200, 16640, 12800]


def test_the_long_comparisons_are_drawn_by_name_and_their_contest_is_fair(run):
    few = "budget=tiny", "budgets.tiny.point_step=10"
    run("paper", "figure=[rate,message_passing]", *few, "output_dir=out")
    rates = [row for row in read_rows("out/rate.csv") if row["bit_metric_rate"]]
    assert len(rates) == 6 and all(row["capacity"] for row in rates)
    coded = {row["true_se"] for row in read_rows("out/rate.csv") if not row["bit_metric_rate"]}
    assert len(coded) == 2 and len(read_rows("out/message_passing.csv")) == 8

    contest = read_yaml(CONF / "figures/contest.yaml")
    for settings in (contest["shared"], *contest["runs"].values()):
        if "choices" in settings:
            settings["choices"] = {"one": settings["choices"]["4qam_1/2"]}
    Path("contest.yaml").write_text(yaml.safe_dump(contest), "utf-8")
    run("paper", "figure=contest.yaml", *few, "output_dir=contest")
    links = [nt.Results.read(folder) for folder in Path("contest/runs").iterdir()]
    assert len(links) == 10
    assert {round(one.summary["payload_bits"] / one.true_se) for one in links} == {966}
    assert {one.link["channel"]["sample_rate_hz"] for one in links} == {960e3}


def test_a_run_with_choices_takes_the_best_at_each_point(run):
    Path("mine.yaml").write_text(
        """
kind: curves
shared: {waveform: afdm, detectors: [mmse], snr_db: [0, 30]}
runs:
  first:
    choices: &both {low: {modulation.order: 4}, high: {modulation.order: 64}}
  again:
    choices: {<<: *both}
panels: [{y: bit_metric_rate}]
"""
    )
    run("paper", "figure=mine.yaml", "output_dir=out")
    assert [row["choice"] for row in read_rows("out/mine.csv")] == ["low", "high"] * 2


def test_a_copied_figure_config_runs(run):
    Path("mine.yaml").write_text(
        (CONF / "figures/by_kappa.yaml").read_text("utf-8").replace("kappa: 0.4", "kappa: 0.9"),
        "utf-8",
    )
    run("paper", "figure=mine.yaml", "budget=tiny", "output_dir=out")
    assert float(read_rows("out/mine.csv")[-1]["ber"]) > 0.03


def test_a_bad_job_does_not_end_a_sweep(run, capsys):
    with pytest.raises(SystemExit) as stop:
        run("evaluate", "--multirun", "waveform.alpha=0.8,1.5,0.9", *MMSE, "output_dir=sweep")
    said = capsys.readouterr().err
    assert stop.value.code == 2 and "Traceback" not in said
    assert "error: job waveform.alpha=1.5: waveform.alpha=1.5 is outside" in said
    assert len(list(Path("sweep").glob("*/results.csv"))) == 2


@pytest.mark.parametrize(
    ("sweep", "folders"),
    [
        ("waveform=choice(afdm,ofdm)", {"waveform=afdm", "waveform=ofdm"}),
        ("channel=glob(e*,exclude=etu)", {"channel=epa", "channel=eva"}),
        ("detectors=glob(*id,exclude=unf*)", {"detectors=id", "detectors=soft_id"}),
        ("detectors=choice([mmse,id],[id])", {"detectors=_mmse,id_", "detectors=_id_"}),
        ("label=choice(a,b)", {"label=a", "label=b"}),
    ],
)
def test_hydras_sweep_functions_work(run, no_report, sweep, folders):
    given = QUICK if sweep.startswith("detectors") else MMSE
    run("evaluate", "--multirun", sweep, *given, "output_dir=sweep")
    assert {path.parent.name for path in Path("sweep").glob("*/results.csv")} == folders


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("waveform=o", "waveform=otfs"),
        ("stop.ma", "stop.max_frames="),
        ("detectors=so", "detectors=soft_id"),
    ],
)
def test_tab_completion(run, monkeypatch, typed, offered):
    assert "complete " in run("evaluate", "-sc", "install=bash").out
    monkeypatch.setenv("COMP_LINE", f"nafdm-evaluate {typed}")
    assert offered in run("evaluate", "-sc", "query=bash").out.split()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "own", "foreign"),
    [
        ("train", "optimizer: adam", "executor"),
        ("evaluate", "error rates", "optimizer"),
        ("detect", "received frames", "optimizer"),
        ("paper", "by_detector", "optimizer"),
        ("plot", "pgfplots", "optimizer"),
    ],
)
def test_help_describes_its_command_without_importing_torch(command, own, foreign):
    code = (
        f"import sys; sys.modules['torch'] = None; import nafdm_torch.cli.{command} as c; c.main()"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    said = subprocess.check_output(
        [sys.executable, "-c", code, "--help"], text=True, env=environment
    )
    assert own in said and foreign not in said
