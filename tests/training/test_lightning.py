"""Lightning's callbacks and options do what its docs say, or are refused."""

import copy
from collections import deque
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, callbacks
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import LambdaCallback, OnExceptionCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import HalfPrecision
from networks import Plain, on
from support import OutOfTime, paper_link, read_rows
from torch.optim import lr_scheduler

import nafdm_torch as nt
from nafdm_torch.detectors.common.recipes import Recipe

pytestmark = [
    pytest.mark.filterwarnings("ignore:training "),
    pytest.mark.usefixtures("no_pictures"),
]
FEW = {"batch_size": 8, "validation_frames": 32, "validation_snr_db": 15}


def train(folder=None, cls=Plain, steps=6, trainer=(), **options):
    link = paper_link()
    network, trainer = on(link, cls), {"val_check_interval": 2, **dict(trainer)}
    return network, nt.train(
        link, network, None, steps, 0, folder, trainer=trainer, **FEW | options
    )


class Wreck(Callback):
    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 6:
            module.detector.network[-1].weight.data *= -9


class Weights(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, *_):
        self.seen.append(copy.deepcopy(module.detector.network[0].weight.data))


@pytest.mark.parametrize("keep", ["best", "last"])
def test_averaged_weights_are_scored_kept_and_resumed(tmp_path, keep):
    def train_averaged(folder, *more):
        averaging = callbacks.EMAWeightAveraging(decay=0.5)
        return train(folder, callbacks=[Wreck(), *more, averaging], keep=keep, steps=12)

    spy = Weights()
    network, outcome = train_averaged(None, spy)
    assert outcome.kept_step == (6 if keep == "best" else 12)
    average = spy.seen[0]
    for weight in spy.seen[1 : outcome.kept_step]:
        average = (average + weight) / 2
    torch.testing.assert_close(network.network[0].weight.data, average)
    again = nt.train(paper_link(), copy.deepcopy(network), steps=1, **FEW).history[0]
    assert again.score == outcome.history[outcome.kept_step // 2].score

    for steps in (3, 99, 99):
        resumed, _ = train_averaged(tmp_path, OutOfTime(steps))
    for other in (resumed, nt.load_weights(on(paper_link()), tmp_path / "weights.pt")):
        torch.testing.assert_close(other.state_dict(), network.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("callback", "way_out"),
    [
        (callbacks.StochasticWeightAveraging(0.01), "EMAWeightAveraging"),
        (callbacks.GradientAccumulationScheduler({0: 2}), "trainer.accumulate_grad_batches"),
        (callbacks.BackboneFinetuning(), "freeze"),
        (callbacks.ModelPruning("l1_unstructured"), "prune"),
        (callbacks.BatchSizeFinder(), "data.batch_size"),
        (callbacks.LearningRateFinder(), "optimizer.lr"),
        (callbacks.EMAWeightAveraging(update_starting_at_epoch=2), "count in steps"),
        (callbacks.ModelCheckpoint(every_n_epochs=3), "count in steps"),
        (callbacks.EarlyStopping("validation_score", check_on_train_epoch_end=True), "count in"),
        (callbacks.LearningRateMonitor("epoch"), "count in steps"),
        (callbacks.Timer("00:00:00:01", "epoch"), "count in steps"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_callback_that_needs_epochs_or_a_loader_is_refused(tmp_path, callback, way_out):
    with pytest.raises(nt.InputError, match=f"{type(callback).__name__} cannot be .*{way_out}"):
        train(tmp_path, callbacks=[callback])
    assert not list(tmp_path.iterdir())


def test_a_hook_for_epochs_draws_a_warning():
    with pytest.warns(nt.SettingWarning, match="on_train_epoch_end is called only once"):
        train(steps=1, callbacks=[callbacks.LambdaCallback(on_train_epoch_end=lambda *_: None)])


@pytest.mark.parametrize("stored", [False, True])
def test_double_precision_reaches_the_frames_which_stay_the_same(stored):
    class Spy(nt.UnfoldedSoftID):
        def detect(self, received, channel, noise_var):
            seen.append((received, channel.taps, noise_var))
            return super().detect(received, channel, noise_var)

    runs, frames = [], paper_link()(10, 15.0, torch.Generator().manual_seed(0))
    data = {"data": frames, "validation_frames": None, "validation_snr_db": None} if stored else {}
    for precision in (32, 64):
        runs.append(seen := [])
        train(cls=Spy, steps=1, trainer={"precision": precision}, pool=2, **data)
    assert {t.real.dtype for call in runs[1] for t in call} == {torch.float64}
    torch.testing.assert_close(runs[0][:2], runs[1][:2], check_dtype=False)


def test_half_precision_is_refused_from_a_plugin_too():
    with pytest.raises(nt.InputError, match="precision=bf16-true"):
        train(trainer={"plugins": [HalfPrecision("bf16-true")]})


def test_a_logger_gets_everything_without_an_output_dir(tmp_path):
    monitor = callbacks.LearningRateMonitor("step")
    train(trainer={"logger": CSVLogger(tmp_path, "", 0)}, callbacks=[monitor])
    rows = read_rows(tmp_path / "version_0/metrics.csv")
    assert [row["step"] for row in rows if row["loss/training"]] == list("123456")
    assert [row["step"] for row in rows if row["validation_score"]] == list("0246")
    assert "lr-Adam" in rows[0] and "seed: 0" in (tmp_path / "version_0/hparams.yaml").read_text()
    with pytest.raises(nt.InputError, match="set output_dir"):
        train(trainer={"logger": True})


@pytest.mark.parametrize(
    "schedule",
    [
        partial(lr_scheduler.ExponentialLR, gamma=np.float32(0.5)),
        partial(lr_scheduler.MultiStepLR, milestones=np.array([2, 4]), gamma=np.sqrt(0.1)),
        partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: np.exp(-step)),
    ],
)
def test_numpy_in_a_scheduler_resumes_exactly(tmp_path, schedule):
    for steps in (3, 99):
        resumed, outcome = train(tmp_path, schedule=schedule, callbacks=[OutOfTime(steps)])
    assert outcome.finished
    unbroken = train(schedule=schedule)[0].state_dict()
    torch.testing.assert_close(resumed.state_dict(), unbroken, rtol=0, atol=0)


def test_state_that_cannot_be_loaded_safely_is_named_at_once(tmp_path):
    class Keeps(Callback):
        def state_dict(self):
            return {"ratio": Fraction(1, 3), "latest": deque()}

    with pytest.warns(nt.ResultWarning, match=r"cannot be resumed.*fractions.Fraction"):
        train(tmp_path, steps=1, callbacks=[Keeps()])
    with pytest.raises(nt.InputError, match=r"collections.deque.*add_safe_globals"):
        train(tmp_path, steps=2, callbacks=[Keeps()])


def test_a_checkpoint_on_exception_is_written_and_never_started_from(tmp_path):
    link, few = paper_link(), {"batch_size": 4, "validation_frames": 8, "keep": "last"}

    def stop(trainer, *_):
        if trainer.global_step == 2:
            raise KeyError

    def train(lr, *callbacks):
        network = on(link)
        nt.train(link, network, steps=3, lr=lr, callbacks=callbacks, **few)
        return network.state_dict()

    with pytest.raises(KeyError):
        train(0.5, OnExceptionCheckpoint(tmp_path), LambdaCallback(on_train_batch_end=stop))
    assert (tmp_path / "on_exception.ckpt").exists()
    torch.testing.assert_close(train(0.01, OnExceptionCheckpoint(tmp_path)), train(0.01))


def test_an_accelerator_that_auto_chose_is_checked_for_float64(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True
    )
    with pytest.raises(nt.InputError, match=r"accelerator=auto.*mps.*float64.*try cpu"):
        nt.train(link := paper_link(), on(link), steps=1, trainer={"accelerator": "auto"})


@pytest.mark.parametrize(
    ("given", "points"),
    [
        ({}, [10, 15, 20, 25]),
        ({"snr_db": (30, 39)}, [30, 33, 36, 39]),
        ({"snr_db": 3}, [3]),
        ({"recipe": Recipe(snr_db=(0, 6))}, [0, 2, 4, 6]),
        ({"snr_db": (30, 39), "validation_snr_db": 5}, [5]),
    ],
)
def test_validation_follows_a_range_of_ones_own(given, points):
    link = paper_link()
    outcome = nt.train(link, on(link), steps=1, batch_size=4, validation_frames=4, **given)
    assert list(outcome.history[0].ber) == [f"{point} dB" for point in points]
