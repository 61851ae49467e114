"""Any ordinary ``nn.Module``, through ``nt.evaluate`` and ``nt.train``."""

import copy
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from networks import Derived, Plain, on
from support import OutOfTime, counts, paper_link, read_rows, seeded
from torch import nn

import nafdm_torch as nt
from nafdm_torch.simulation import StopRule, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
both_kinds = pytest.mark.parametrize("cls", [Plain, Derived])
FEW = {"batch_size": 16, "validation_frames": 32, "validation_snr_db": 15}


def errors(link, network, snr_db=10, **options):
    results = nt.evaluate(link, {"it": network}, snr_db, None, 300, baselines=False, **options)
    return [row["bit_errors"] for row in results.rows()]


def everything(network):
    modes = [layer.training for layer in network.modules()]
    generators = (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
    )
    return {name: t.tolist() for name, t in network.state_dict().items()}, modes, generators


@both_kinds
def test_a_network_is_scored_in_eval_mode_and_left_as_it_was(cls):
    link = paper_link()
    network = on(link, cls)
    network.network[3].eval()
    before = everything(network)
    (tally,) = simulate(link, {"it": network}, [10.0], StopRule(None, 300)).values()
    assert everything(network) == before
    assert [tally.bit_errors] == errors(link, network) == errors(link, network.eval())


def test_a_network_that_works_in_place_does_not_touch_its_rivals_frames():
    class InPlace(Plain):
        def forward(self, received, channel, noise_var):
            channel.taps *= 2
            return super().forward(received.mul_(-1), channel, noise_var.mul_(9))

    link = paper_link()
    rivals = {"first": on(link, InPlace), "mmse": on(link, nt.MMSE)}
    (row,) = nt.evaluate(link, rivals, 10, None, 300, baselines=False).curve("mmse")
    assert [row["bit_errors"]] == errors(link, rivals["mmse"])


class Restless(Plain):
    """Draws from every global generator and counts its calls, in eval mode too."""

    def __init__(self, *parts):
        super().__init__(*parts)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, *observation):
        self.calls += 1
        logits = super().forward(*observation)
        return logits + torch.randn_like(logits) * (np.random.rand() + random.random())


def test_a_network_that_draws_in_eval_mode_gives_the_same_counts_and_leaves_no_trace():
    link = paper_link()
    network = on(link, Restless)
    before = everything(network)
    first = errors(link, network)
    assert everything(network) == before
    torch.rand(1), np.random.rand(), random.random()
    assert errors(link, network) == first


@both_kinds
def test_validation_and_the_pool_leave_batch_statistics_alone(cls):
    link = paper_link()
    network = on(link, cls)
    nt.train(link, network, steps=5, pool=4, keep="last", trainer={"val_check_interval": 2}, **FEW)
    assert network.network[1].num_batches_tracked == 5 and network.training


def test_a_frozen_layer_stays_frozen_and_eval_mode_comes_back():
    link = paper_link()
    frozen, resting = on(link), on(link).eval()
    frozen.network[1].eval()
    with pytest.warns(UserWarning, match="eval mode"):
        nt.train(link, frozen, steps=2, keep="last", **FEW)
    nt.train(link, resting, steps=2, keep="last", **FEW)
    assert frozen.network[1].num_batches_tracked == 0 and not frozen.network[1].training
    assert resting.network[1].num_batches_tracked == 2 and not resting.network[1].training


@both_kinds
def test_either_precision_of_weights_runs_from_minus_20_to_100_db(cls):
    link, points = paper_link(), [-20, 36, 60, 100]
    network = on(link, cls)
    nt.train(link, network, (30, 100), 40, **FEW)
    single, double = (errors(link, n, points) for n in (network, copy.deepcopy(network).double()))
    assert single[-1] < single[0] / 4
    np.testing.assert_allclose(single, double, atol=3)


def test_learned_scalars_still_get_clean_frames_in_double():
    link, seen = paper_link(), []

    class Scaled(nt.MMSE):
        def __init__(self, *parts):
            super().__init__(*parts)
            self.scale = nn.Parameter(torch.ones(1))

        def detect(self, received, *rest):
            seen.append(received.dtype)
            return self.scale * super().detect(received, *rest)[0].logits

    on(link, Scaled)(*link(4, 80.0, seeded()).observation)
    assert seen[-1] == torch.complex128


@both_kinds
@pytest.mark.slow
def test_with_dropout_one_seed_gives_one_result_also_across_a_break(cls, tmp_path):
    link = paper_link()

    def trained(seed, *breaks):
        options = FEW | {"pool": 2, "seed": seed, "output_dir": tmp_path if breaks else None}
        options["trainer"] = {"val_check_interval": 3, "accumulate_grad_batches": 2}
        for steps in (*breaks, 99):
            torch.rand(1)
            network = on(link, cls)
            outcome = nt.train(link, network, steps=9, callbacks=[OutOfTime(steps)], **options)
            assert outcome.finished == (steps == 99)
        return everything(network)[0], outcome.history

    assert trained(0) == trained(0) == trained(0, 2, 1, 4) != trained(1)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (paper_link(alpha=0.9), r"waveform.alpha=0.9 \(the link has 0.85\)"),
        (paper_link(c2=0.01), "waveform.c2=0.01"),
        (paper_link(num_subcarriers=16), "num_subcarriers=16"),
        (nt.Link(nt.NOTFS(), nt.QAM(4)), "NOTFS"),
    ],
)
@pytest.mark.parametrize("cls", [Plain, nt.UnfoldedPIC])
def test_a_detector_for_another_link_is_refused(cls, other, message):
    link, detector = paper_link(), on(other, cls)
    for call in (
        lambda: simulate(link, {"it": detector}, [10.0], StopRule()),
        lambda: nt.evaluate(link, {"it": detector}),
        lambda: nt.train(link, detector),
    ):
        with pytest.raises(nt.InputError, match=message):
            call()


def test_an_equal_waveform_is_no_mismatch_and_a_mismatch_can_be_studied():
    link = paper_link()
    assert errors(link, on(paper_link(cp_length=4), nt.MMSE)) == errors(link, on(link, nt.MMSE))
    with pytest.raises(nt.InputError, match=r"modulation.order=16"):
        errors(link, on(paper_link(16), nt.MMSE))
    with pytest.warns(nt.LinkMismatchWarning):
        assert errors(link, on(paper_link(alpha=0.9), nt.MMSE), allow_mismatch=True)[0] > 5000


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda r: r, "complex64 of the shape"),
        (lambda r: torch.view_as_real(r), r"shape \[256, 32, 2\], but must return .* \[256, 64\]"),
        (lambda r: {"logits": r}, "a dict"),
        (lambda r: r.real.repeat(1, 2) * torch.nan, "NaN"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    class Wrong(nn.Module):
        def forward(self, received, channel, noise_var):
            return answer(received)

    with pytest.raises(nt.InputError, match=message):
        errors(paper_link(), Wrong())


class Recurrent(nn.Module):
    """Knows nothing of ours: lazy, recurrent, and built from arguments of its own."""

    def __init__(self, hidden):
        super().__init__()
        self.first, self.gru = nn.LazyLinear(hidden), nn.GRU(hidden, 2, batch_first=True)

    def forward(self, received, channel, noise_var):
        return self.gru(self.first(torch.view_as_real(channel.adjoint(received))))[0].flatten(1)


def test_a_lazy_recurrent_network_is_saved_and_loaded(tmp_path):
    link, network = paper_link(), Recurrent(4)
    outcome = nt.train(link, network, steps=2, output_dir=str(tmp_path), keep="last", **FEW)
    assert errors(link, nt.load_weights(Recurrent(4), outcome.weights)) == errors(link, network)
    with pytest.raises(nt.InputError, match="load_weights"):
        nt.load_detector(outcome.weights)
    with pytest.raises(nt.InputError, match="do not fit"):
        nt.load_weights(Recurrent(5), outcome.weights)
    with pytest.raises(nt.InputError, match="is from a run with"):
        nt.train(link, Recurrent(5), steps=2, output_dir=tmp_path, **FEW)


def test_a_stored_evaluation_tells_settings_of_layers_apart(tmp_path):
    link = paper_link()
    errors(link, on(link), output_dir=tmp_path)
    errors(link, on(link), output_dir=tmp_path)
    other = on(link)
    other.network[1].eps = 0.5
    with pytest.raises(nt.InputError, match=r"detectors.it.layers"):
        errors(link, other, output_dir=tmp_path)


def test_a_plain_network_gets_flat_batches_on_a_coded_link():
    link = nt.Link(nt.NAFDM(), nt.QAM(4), code=nt.LDPCCode(64))
    network = on(link)
    nt.train(link, network, steps=30, **FEW)
    (row,) = nt.evaluate(link, {"it": network}, 30, max_frames=4).rows()
    assert row["bits"] == 4 * 640 and row["ber"] < 0.2


@both_kinds
def test_a_network_trains_on_long_frames_in_one_batch(cls):
    link = paper_link(num_subcarriers=16384)
    network = on(link, cls)
    nt.train(link, network, steps=1, batch_size=4, validation_frames=2, keep="last")
    assert network.network[1].num_batches_tracked == 1


@pytest.mark.smoke
def test_the_commands_take_such_a_network_and_agree_with_python(run):
    Path("mine.yaml").write_text("_target_: networks.Plain\nwidth: 6\n")
    run(
        "train",
        "detector=mine.yaml",
        "trainer.max_steps=20",
        "validation.frames=32",
        "output_dir=t",
    )
    run(
        "evaluate",
        "detectors=[mine.yaml]",
        "detectors.mine.weights=t/weights.pt",
        *("snr_db=50", "stop.frame_errors=null", "stop.max_frames=300", "baselines=false"),
        *("export.path=f.npz", "export.frames=300", "output_dir=command"),
    )
    network = nt.load_detector("t/weights.pt")
    nt.evaluate(paper_link(), {"mine": network}, 50, None, 300, 0, "python", baselines=False)
    assert counts("python") == counts("command")
    assert {p.name for p in Path("python").iterdir()} == {p.name for p in Path("command").iterdir()}
    said = run("detect", "input=f.npz", "detector=mine.yaml", "detector.weights=t/weights.pt").out
    assert f" {read_rows('python/results.csv')[0]['bit_errors']} bit errors" in said


@pytest.mark.slow
def test_the_convolutional_network_learns_to_beat_its_front_end():
    link = paper_link()
    torch.manual_seed(0)
    network = on(link, nt.ConvNet)
    nt.train(link, network, steps=200, batch_size=32, lr=0.02, validation_frames=64)
    assert errors(link, network, 20) < errors(link, on(link, nt.MMSE), 20)
