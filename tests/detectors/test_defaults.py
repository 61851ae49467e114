"""A default never cripples a baseline, and what began under an earlier default goes on."""

import json
import shutil
import time
import warnings
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from networks import TunedEP, on
from support import DATA, counts, paper_link, seeded

import nafdm_torch as nt
from nafdm_torch.simulation import clock
from nafdm_torch.training.checkpoints import read_checkpoint

pytestmark = [
    pytest.mark.usefixtures("no_pictures", "no_report"),
    pytest.mark.filterwarnings("ignore::nafdm_torch.LinkMismatchWarning", "ignore:training "),
]
FEW = {"batch_size": 8, "validation_frames": 16, "validation_snr_db": 15}
RELEASED = DATA / "version_0.2"


@pytest.mark.parametrize(
    ("cls", "waveform", "order"),
    [
        (nt.UnfoldedVAMP, nt.AFDM(), 16),
        (nt.UnfoldedVAMP, nt.OFDM(), 64),
        (nt.UnfoldedVAMP, nt.NOTFS(alpha=0.9), 16),
        (nt.UnfoldedEP, nt.NAFDM(alpha=0.95), 16),
        (nt.UnfoldedEP, nt.OTFS(), 16),
        (nt.UnfoldedEP, nt.NOTFS(alpha=0.7), 4),
        (nt.UnfoldedEP, nt.NAFDM(alpha=0.8), 64),
        (nt.UnfoldedSoftID, nt.NOTFS(alpha=0.8), 64),
        (nt.WindowedEP, nt.NAFDM(alpha=0.7), 16),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_pretrained_is_no_worse_than_untrained_where_the_nearest_weights_are(cls, waveform, order):
    link, qam = nt.Link(waveform, nt.QAM(order)), nt.QAM(order)
    nearest = nt.detectors.common.weights.closest_shipped(cls, waveform, qam).build(
        waveform, qam, cls
    )
    frames = link(1000, 22 + qam.snr_offset_db, seeded())
    with torch.no_grad():
        untrained, ours, harmful = (
            (detector(*frames.observation).bits != frames.bits).sum(-1).double()
            for detector in (cls(waveform, qam), cls.pretrained(waveform, qam), nearest)
        )
    assert (harmful - untrained).sum() > 2 * (harmful - untrained).norm()
    assert (ours - untrained).sum() <= 2 * (ours - untrained).norm()


def test_going_without_weights_is_told():
    with pytest.warns(nt.LinkMismatchWarning, match="untrained.*AFDM at 16QAM and alpha 1"):
        nt.UnfoldedVAMP.pretrained(nt.AFDM(), nt.QAM(16))


def test_a_stored_evaluation_goes_on_with_the_weights_that_it_began_with(run):
    """The release counted 100 frames in its default folder, and 300 for ``counts.json``."""
    shutil.copytree(RELEASED / "runs", "runs")
    settings = "waveform=afdm", "modulation.order=16", "detectors=[unfolded_vamp]", "snr_db=24"
    settings += "stop.frame_errors=null", "stop.max_frames=300", "baselines=false"
    assert "goes on with them" in run("evaluate", *settings).err
    (folder,) = Path("runs").glob("evaluate-*")
    expected = json.loads((RELEASED / "counts.json").read_text())
    assert [list(row) for row in counts(folder)] == expected
    run("evaluate", *settings, "output_dir=new")
    assert int(counts("new")[0][3]) < int(expected[0][3]) / 10


def test_the_detector_of_such_a_run_is_left_as_it_was(tmp_path):
    (source,) = RELEASED.glob("runs/evaluate-*")
    link = nt.Link(nt.AFDM(), nt.QAM(16))
    detector = nt.UnfoldedVAMP.pretrained(link.waveform, link.constellation)
    folder = shutil.copytree(source, tmp_path / "run")
    nt.evaluate(link, {"unfolded_vamp": detector}, 24, None, 110, 0, folder, baselines=False)
    untrained = on(link, nt.UnfoldedVAMP)
    assert detector.describe() == untrained.describe() and not detector.log_step.any()


def test_a_subclass_has_the_recipe_in_python_and_in_the_command(run):
    link = paper_link()
    Path("tuned.yaml").write_text("_target_: networks.TunedEP\n")
    short = "data.batch_size=8", "validation.frames=16", "validation.snr_db=15"
    run("train", "detector=tuned.yaml", "trainer.max_steps=1", *short, "output_dir=command")
    for cls in (nt.UnfoldedEP, TunedEP):
        detector = cls.for_training(link.waveform, link.constellation)
        nt.train(link, detector, steps=1, output_dir=cls.__name__, **FEW)
    runs = [
        read_checkpoint(Path(folder, "checkpoints/last.ckpt"))["run"]
        for folder in ("UnfoldedEP", "TunedEP", "command")
    ]
    for described in runs:
        del described["detector"]["class"]
    assert runs[0] == runs[1] == runs[2] and runs[0]["data"]["pool"] == 24


def test_a_subclass_with_a_constructor_of_its_own_is_still_built():
    class Fixed(nt.UnfoldedEP):
        def __init__(self, waveform, constellation, **options):
            super().__init__(waveform, constellation, damping=0.25, **options)

    assert Fixed.for_training(nt.NAFDM(), nt.QAM(4)).log_damping.exp().tolist() == [0.25] * 4


def test_a_stored_training_of_a_subclass_ends_where_its_release_ended_it(tmp_path):
    link, folder = paper_link(), shutil.copytree(RELEASED / "subclass", tmp_path / "run")
    for _ in range(2):
        detector = TunedEP.for_training(link.waveform, link.constellation)
        with pytest.warns(nt.ResultWarning, match="without a fingerprint of detector"):
            nt.train(link, detector, steps=4, output_dir=folder, keep="last", **FEW)
        theirs = nt.load_detector(RELEASED / "subclass_finished.pt").state_dict()
        torch.testing.assert_close(detector.state_dict(), theirs, rtol=0, atol=1e-4)


def test_a_default_chirp_that_does_not_suit_the_channel_is_told():
    fast, long = nt.DoublySelectiveChannel(max_doppler=6), nt.DoublySelectiveChannel(8, None, 1)
    with pytest.warns(nt.SettingWarning, match="c1=5/512.*c1=13/512"):
        nt.Link(nt.AFDM(256), nt.QAM(4), fast)
    with pytest.warns(nt.SettingWarning, match="c1=5/64.*c1=3/64"):
        nt.Link(nt.NAFDM(), nt.QAM(4), long)
    with warnings.catch_warnings(action="error"):
        for waveform in (nt.AFDM(256, c1=5 / 512), nt.OFDM(256), nt.OCDM(256), nt.OTFS(256)):
            nt.Link(waveform, nt.QAM(4), fast)
        for channel in (None, nt.AWGNChannel(), long):
            nt.Link(nt.AFDM(256), nt.QAM(4), channel)


@pytest.mark.parametrize("value", [0, 5000, 1.5])
def test_an_error_names_the_option_that_was_set(value):
    with pytest.raises(nt.InputError, match=r"^window_iterations="):
        on(paper_link(), nt.WindowedEP, window_iterations=value)


def test_seconds_leave_out_compiling(monkeypatch):
    import numba

    now = [0.0]

    @numba.njit
    def double(value):
        return 2 * value

    class Compiling(nt.MMSE):
        def detect(self, *observation):
            now[0] += 1 if double.signatures else 100
            double(1.0)
            return super().detect(*observation)

    monkeypatch.setattr(clock, "time", type(time)("time"))
    clock.time.perf_counter = lambda: now[0]
    link = paper_link()
    (row,) = nt.evaluate(link, {"it": on(link, Compiling)}, 10, None, 8, baselines=False).rows()
    assert row["seconds"] == 1


def test_blocks_show_their_settings():
    link = nt.Link(nt.NAFDM(), nt.QAM(4), nt.ProfileChannel("eva", speed_kmh=120))
    assert "speed_kmh=120" in repr(link.channel) and "kappa=0.0" in repr(link)
    assert "delays=[0, 1, 2, 3]" in repr(paper_link()(2, 10.0, seeded()).channel)
    link = nt.Link(nt.NAFDM(256), nt.QAM(4), pilot=nt.GapPilot())
    shown = repr(nt.Receiver(link, on(link, nt.WindowedEP, window=16)))
    assert all(text in shown for text in ("estimation='joint'", "window=16", "alpha=0.85"))


def test_a_fallback_is_marked_on_its_curve_until_it_is_trained(tmp_path):
    link = nt.Link(nt.AFDM(), nt.QAM(16))
    detector = nt.UnfoldedVAMP.pretrained(link.waveform, link.constellation)

    def labels(detectors, folder=None):
        results = nt.evaluate(link, detectors, 10, None, 8, 0, folder, baselines=False)
        axes = nt.plot(folder or results, Figure().subplots())
        return [text.get_text() for text in axes.get_legend().get_texts()]

    assert labels({"unfolded_vamp": detector}, tmp_path) == ["Unfolded VAMP, untrained"]
    assert labels({"mmse": on(link, nt.MMSE)}, tmp_path) == ["Unfolded VAMP, untrained", "MMSE"]
    nt.train(link, detector, steps=1, pool=1, keep="last", **FEW)
    assert labels({"unfolded_vamp": detector}) == ["Unfolded VAMP"]
