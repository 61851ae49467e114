"""Training a precoder and points from end to end, and what becomes of them afterwards."""

import math
from pathlib import Path

import pytest
import torch
from networks import on
from support import OutOfTime, close, counts, events, normal, seeded

import nafdm_torch as nt
from nafdm_torch.receivers import receive
from nafdm_torch.runs.evaluation import run_names
from nafdm_torch.simulation.bit_metric import bit_metric_rate, losses_of
from nafdm_torch.training import rate_loss

pytestmark = pytest.mark.filterwarnings("ignore:training ")
FEW = {"batch_size": 8, "pool": 1, "validation_frames": 16, "keep": "last"}
SHORT = ("trainer.max_steps=3", "validation.frames=16", "validation.keep=last", "data.batch_size=8")
QUICK = ("snr_db=15", "stop.max_frames=64", "baselines=false", "multiplications=false")


def learning_link(plain=None, **options):
    waveform = nt.Precoded(plain or nt.NAFDM(16, 0.9), learnable=True)
    return nt.Link(waveform, nt.Constellation(nt.QAM(4), learnable=True), **options)


def vamp(link):
    return on(link, nt.UnfoldedVAMP, iterations=2)


@torch.no_grad()
def logits(link, receiver):
    return receive(receiver, link, link(4, 15.0, seeded())).logits


LINKS = {
    "plain": (learning_link, lambda link: on(link, nt.MMSE)),
    "soft ID": (learning_link, lambda link: on(link, nt.UnfoldedSoftID, iterations=2)),
    "pilot": (
        lambda: learning_link(nt.AFDM(64), pilot=nt.EmbeddedPilot()),
        lambda link: nt.Receiver(link, vamp(link), estimates=2),
    ),
    "code": (
        lambda: learning_link(code=nt.LDPCCode(32, "1/2", 128)),
        lambda link: nt.TurboReceiver(link, vamp(link), 2),
    ),
    "array": (lambda: learning_link(antennas=nt.Antennas(2, 2)), vamp),
    "amplifier": (lambda: learning_link(amplifier=nt.Amplifier()), vamp),
    "compensator": (
        lambda: learning_link(amplifier=nt.Amplifier()),
        lambda link: nt.Compensator(link, vamp(link), turns=2),
    ),
    "chirps": (lambda: learning_link(nt.NAFDM(16, learnable=["c2"])), vamp),
}


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(n, marks=pytest.mark.slow) for n in LINKS if n != "plain")]
)
@pytest.mark.usefixtures("no_pictures")
def test_both_ends_learn_at_the_power_1_and_the_file_holds_them(name, tmp_path):
    make, receiver_on = LINKS[name]
    link = make()
    receiver = receiver_on(link)
    path = nt.train(link, receiver, steps=3, output_dir=tmp_path, **FEW).weights
    assert link.waveform.rotation.abs().max() > 0.01
    assert (link.constellation.points - nt.QAM(4).points).abs().max() > 0.01
    bits = torch.randint(2, (4000, link.frame_bits), generator=seeded())
    assert link.modulate(bits).abs().square().mean().item() == pytest.approx(1, abs=0.01)
    wanted, loaded, other = logits(link, receiver), nt.load_detector(path), make()
    torch.testing.assert_close(loaded.waveform.matrix(), link.waveform.matrix())
    torch.testing.assert_close(loaded.constellation.points, link.constellation.points)
    torch.testing.assert_close(logits(link, loaded), wanted)
    torch.testing.assert_close(logits(other, nt.load_weights(receiver_on(other), path)), wanted)
    saved = nt.Constellation(tmp_path / "learned_points.csv")
    torch.testing.assert_close(saved.points, link.constellation.points)


@pytest.mark.usefixtures("no_pictures")
def test_a_stopped_training_resumes_to_the_same_transmitter(tmp_path):
    def run(folder, link, **more):
        settings = {"papr_penalty": 0.01, "trainer": {"val_check_interval": 2}} | FEW | more
        return nt.train(link, vamp(link), steps=4, output_dir=tmp_path / folder, **settings)

    whole, resumed = learning_link(), learning_link()
    run("whole", whole)
    assert not run("parts", learning_link(), callbacks=[OutOfTime(2)]).finished
    assert run("parts", resumed).finished
    assert whole.describe() == resumed.describe() != learning_link().describe()
    with pytest.raises(nt.InputError, match="papr_penalty"):
        run("parts", learning_link(), papr_penalty=0.02)


@pytest.mark.usefixtures("no_pictures")
def test_frozen_values_and_a_range_of_alpha_leave_the_recipe_and_the_precoder_alone():
    link = learning_link().requires_grad_(False)
    before = link.describe()
    outcome = nt.train(link, vamp(link), steps=2, alpha=(0.8, 0.9), **FEW)
    assert link.describe() == before and "25 dB" in outcome.history[0].ber
    with pytest.raises(nt.InputError, match="papr_penalty needs a transmitter that learns"):
        nt.train(link, vamp(link), papr_penalty=0.1)
    with pytest.warns(nt.SettingWarning, match="transmitter_lr has no effect"):
        nt.train(link, vamp(link), steps=1, transmitter_lr=0.1, **FEW)


def test_learned_values_bring_the_seed_that_they_belong_to(tmp_path):
    theirs, ours = (nt.Precoded(nt.NAFDM(8), seed, learnable=True) for seed in (3, 0))
    theirs.rotation.data += 0.5
    nt.save_detector(nt.MMSE(theirs, nt.QAM(4)), tmp_path / "weights.pt")
    nt.load_weights(nt.MMSE(ours, nt.QAM(4)), tmp_path / "weights.pt")
    assert torch.equal(ours.matrix(), theirs.matrix()) and ours.describe() == theirs.describe()


@pytest.mark.filterwarnings("ignore::nafdm_torch.LinkMismatchWarning")
def test_naming_a_run_leaves_a_learned_precoder_alone():
    link = nt.Link(nt.Precoded(nt.NAFDM(32, 0.75), learnable=True), nt.QAM(4))
    link.waveform.rotation.data += 0.5
    before = link.describe()
    run_names(link, {"it": nt.UnfoldedSoftID.pretrained(link.waveform, link.constellation)}, 0)
    assert link.describe() == before


@pytest.mark.parametrize("scale", [0.05, 1.0, 20.0])
def test_the_rate_as_a_loss_is_that_of_the_results_at_any_scale(scale):
    bits = torch.randint(2, (64, 200), generator=seeded())
    given = scale * (4 * bits - 2 + 2 * normal(64, 200, dtype=torch.float32))
    measured = bit_metric_rate(losses_of(given, bits, torch.arange(64)))[0]
    close(1 - rate_loss(given, bits.float()).mean(), measured, 2e-3)
    assert math.isfinite(rate_loss(50.0 * (2 * bits - 1), bits.float()).sum())


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["bce", "rate"])
def test_mmse_trains_points_to_a_higher_rate_though_they_err_more(loss):
    link = nt.Link(nt.OFDM(), nt.Constellation(nt.QAM(16), learnable=True), nt.AWGNChannel())
    outcome = nt.train(link, on(link, nt.MMSE), 2, 100, loss=loss, validation_frames=1024)
    first, last = outcome.history[0], outcome.history[-1]
    assert outcome.kept_step and last.loss < first.loss - 0.005


@pytest.mark.slow
def test_the_penalty_lowers_the_peaks():
    link = nt.Link(nt.Precoded(nt.AFDM(8), learnable=True), nt.QAM(4), nt.AWGNChannel())
    before = nt.analysis.emissions(link, 4000).papr_db.mean()
    nt.train(
        link, on(link, nt.MMSE), 20, 100, papr_penalty=0.1, transmitter_lr=0.1, validation_frames=64
    )
    assert nt.analysis.emissions(link, 4000).papr_db.mean() < before - 0.5


@pytest.mark.slow
def test_tensorboard_shows_the_points_as_they_move_and_the_peaks(tmp_path):
    link = learning_link()
    every = {"val_check_interval": 1}
    nt.train(link, on(link, nt.MMSE), steps=2, output_dir=tmp_path, trainer=every, **FEW)
    logged = events(tmp_path)
    assert [image.step for image in logged.Images("views/points")] == [0, 1, 2]
    assert len(logged.Images("views/papr")) == 2
    assert all(4 < entry.value < 9 for entry in logged.Scalars("waveform/papr_db"))


@pytest.mark.usefixtures("no_pictures", "no_report")
def test_the_commands_take_the_transmitter_from_the_weights(run, refused):
    sent = "precoder=learned", "modulation.learnable=true", "modulation.points=psk", "waveform=afdm"
    run(
        "train",
        *sent,
        "detector=mmse",
        "loss=rate",
        "loss.papr_penalty=0.01",
        *SHORT,
        "output_dir=t",
    )
    weights = "detectors=[soft_id,mmse]", "detectors.mmse.weights=t/weights.pt", *QUICK
    said = run("evaluate", *weights, "output_dir=left", "export.path=sent.npz", "export.frames=8")
    assert said.err == "Taken from t/weights.pt: waveform, precoder, modulation.\n"
    assert not run("evaluate", *weights, *sent, "output_dir=typed").err
    loaded = nt.load_detector("t/weights.pt")
    link = nt.Link(loaded.waveform, loaded.constellation)
    nt.evaluate(link, {"soft_id": on(link, nt.SoftID), "mmse": loaded}, 15, 200, 64, 0, "python")
    run("evaluate", *weights, "modulation.order=4", "waveform=afdm", "output_dir=order")
    assert counts("left") == counts("typed") == counts("python") == counts("order")
    assert "was trained for" in run("evaluate", *weights, "precoder=none", "output_dir=off").err
    guarded = run("evaluate", *weights, "pilot=embedded", "pilot.max_doppler=0", "output_dir=pilot")
    assert "was trained for pilot=" in guarded.err
    assert "is untrained" in run("evaluate", "precoder=learned", "detectors=[mmse]", *QUICK).err

    found = run("detect", "input=sent.npz", "detector=mmse", "detector.weights=t/weights.pt")
    assert "8 frames" in found.out and "do not fit" not in found.err
    assert "was exported with" in refused("detect", "input=sent.npz", *sent[::2], "overwrite=true")

    more = "detector=mmse", "detector.weights=t/weights.pt", *SHORT
    run("train", *more, "precoder=learned", "detector.frozen=true", "output_dir=u")
    again = nt.load_detector("u/weights.pt")
    assert torch.equal(again.constellation.points, loaded.constellation.points)
    assert not torch.equal(again.waveform.rotation, loaded.waveform.rotation)


@pytest.mark.usefixtures("no_report")
def test_points_come_from_a_file_and_an_export_names_its_own(run, refused):
    Path("my points.csv").write_text("re,im\n1,0\n0,1\n0,-1\n-1,0\n")
    first = "detectors=[mmse]", "precoder=random", *QUICK
    run("evaluate", *first, "modulation.points=my points.csv", "output_dir=file")
    run("evaluate", *first, "modulation.points=psk", "output_dir=psk", "export.path=a.mat")
    assert counts("file") == counts("psk")
    assert "do not fit" not in run("detect", "input=a.mat", "detector=mmse").err
    for key, said in [
        ("modulation.points=pks", "modulation.points=pks is unknown"),
        ("modulation.points=[1,2,3]", "3 points"),
        ("precoder.seed=1", "unknown key"),
    ]:
        assert said in refused("evaluate", key)
    assert "4 points" in refused(
        "evaluate", "modulation.points=my points.csv", "modulation.order=16"
    )


def test_one_plot_names_the_links_of_a_sweep(run):
    keys = "precoder=none,random", "modulation.points=psk", "modulation.order=4,8"
    run("evaluate", "-m", *keys, "detectors=[mmse]", *QUICK, "output_dir=sweep")
    for options, wanted in [
        ({}, "random precoder, 8PSK: MMSE"),
        ({"x": "modulation.order", "snr_db": 15}, "random precoder"),
    ]:
        texts = [text.get_text() for text in nt.plot("sweep", **options).get_legend().get_texts()]
        assert any(wanted in text for text in texts) and "QAM" not in "".join(texts)
