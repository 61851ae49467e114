"""Stages run in one order however they are nested, and take a user's own among them."""

import dataclasses
from itertools import permutations

import pytest
import torch
from networks import on
from outsiders import Cautious, Gain
from support import seeded
from torch import nn

import nafdm_torch as nt
from nafdm_torch.receivers import receive

pytestmark = pytest.mark.usefixtures("no_pictures")
STAGES = nt.TurboReceiver, nt.Compensator, nt.Receiver


@pytest.fixture(scope="module")
def link():
    slow = nt.DoublySelectiveChannel(2, 1, 1)
    parts = {"pilot": nt.EmbeddedPilot(), "amplifier": nt.Amplifier(3)}
    link = nt.Link(nt.AFDM(64, c1=3 / 128), nt.QAM(4), slow, **parts)
    return link.with_code(nt.LDPCCode(link.frame_bits, "1/2"))


def nest(link, stages, detector=None):
    detector = detector or on(link, nt.UnfoldedVAMP, iterations=2)
    for stage in reversed(stages):
        detector = stage(link, detector, **{"turns": 2} if stage is nt.Compensator else {})
    return detector


@torch.no_grad()
def answer(link, receiver):
    return receive(receiver, link, link(4, 4.0, seeded()))


@pytest.mark.parametrize("order", [*permutations(STAGES), *permutations(STAGES, 2)])
def test_every_order_gives_one_answer_and_loads_again(link, order, tmp_path):
    receiver = nest(link, order)
    usual = answer(link, nest(link, sorted(order, key=STAGES.index)))
    nt.save_detector(receiver, tmp_path / "w.pt", link.describe())
    for found in (answer(link, receiver), answer(link, nt.load_detector(tmp_path / "w.pt"))):
        assert torch.equal(found.logits, usual.logits)
        assert (found.payload is not None) == (nt.TurboReceiver in order)


def test_passes_inside_estimation_are_trained_on_codewords(link):
    receiver = nest(link, [nt.Receiver, nt.TurboReceiver])
    few = {"batch_size": 8, "pool": 1, "validation_frames": 8, "keep": "last"}
    nt.train(link, receiver, (2, 3), 1, **few)
    assert receiver.detector.log_detector_scale.any()


@pytest.mark.parametrize("stage", STAGES)
def test_two_in_one_role_are_refused(link, stage):
    with pytest.raises(nt.InputError, match=f"inside another stage of {stage.role}"):
        nest(link, [stage, Cautious, stage])


def test_a_users_stage_runs_where_it_was_put(link):
    channels = []

    class Watching(nt.Stage):
        def run(self, seen, detect, trace):
            channels.append(seen.channel is not None)
            return detect(seen, trace)

    found = answer(link, nest(link, [Watching, nt.Receiver, Watching]))
    assert channels == [False, True, True, True]
    assert torch.equal(found.logits, answer(link, nest(link, [nt.Receiver])).logits)


@pytest.mark.parametrize("how", ["subclass", "hook"])
def test_a_changed_forward_runs_inside_another_stage(link, how):
    def silenced(found):
        return dataclasses.replace(found, logits=0 * found.logits)

    class Silent(nt.Receiver):
        def forward(self, received, noise_var=None, *, trace=False, prior=None):
            return silenced(super().forward(received, noise_var, trace=trace, prior=prior))

    inner = nest(link, [Silent if how == "subclass" else nt.Receiver])
    if how == "hook":
        inner.register_forward_hook(lambda *call: silenced(call[-1]))
    assert answer(link, nest(link, [nt.TurboReceiver], inner)).logits.abs().max() < 1e-3


def test_a_wrong_answer_of_a_stage_is_named(link):
    class Bare(nt.Stage):
        def run(self, seen, detect, trace):
            return detect(seen, trace).logits

    with pytest.raises(nt.InputError, match=r"Bare.run returned a Tensor.*Detection"):
        answer(link, nest(link, [Bare]))


def test_a_rough_look_leaves_the_detector_as_it_is(link):
    detector = on(link, nt.WindowedEP)
    rough = detector.rough()
    assert (rough.rounds, detector.rounds) == (0, 4) and rough.log_step is detector.log_step


class Squashing(nn.Module):
    def forward(self, samples):
        return 1j * samples / (1 + samples.abs() ** 4 / 9) ** 0.25


@pytest.mark.parametrize("block", [Gain(0.7, 0.9), Squashing()])
@torch.no_grad()
def test_the_canceller_knows_a_receive_block(block):
    link = nt.Link(nt.AFDM(64), nt.QAM(16), receive_block=block)
    frames, ideal = link(100, 30.0, seeded()), nt.Link(link.waveform, link.constellation)
    detector = on(link, nt.UnfoldedVAMP)
    ours = (nt.Canceller(link, detector)(*frames.observation).bits != frames.bits).sum()
    best = (detector(*ideal(100, 30.0, seeded()).observation).bits != frames.bits).sum()
    assert (detector(*frames.observation).bits != frames.bits).float().mean() > 0.2
    assert ours <= best + 20


def test_a_block_without_a_linear_part_is_refused():
    class Mirror(nn.Module):
        def forward(self, samples):
            return samples.conj()

    link = nt.Link(nt.AFDM(64), nt.QAM(4), receive_block=Mirror())
    with pytest.raises(nt.InputError, match="receive_block leaves 100 %"):
        nt.Canceller(link, on(link, nt.MMSE))


def test_the_command_keeps_a_users_stage_from_a_file(run, refused):
    link = nt.Link(nt.NAFDM(), nt.QAM(4))
    nt.save_detector(Cautious(link, on(link, nt.UnfoldedVAMP), start=3.0), "w.pt")
    keys = "detectors=[unfolded_vamp]", "detectors.unfolded_vamp.weights=w.pt", "snr_db=5"
    run("evaluate", *keys, "baselines=false", "output_dir=out")
    assert nt.Results.read("out").detectors["unfolded_vamp"]["class"] == "outsiders.Cautious"
    assert "holds a Cautious" in refused("evaluate", *keys, "detectors.unfolded_vamp.passes=2")


def test_a_canceller_is_not_rebuilt_and_the_advice_works(link, tmp_path):
    saved = nt.Canceller(link, on(link, nt.UnfoldedVAMP, iterations=2))
    nn.init.constant_(saved.detector.log_damping, -0.25)
    nt.save_detector(saved, path := tmp_path / "w.pt", link.describe())
    with pytest.raises(nt.InputError, match=r"hardware.*call load_weights$"):
        nt.load_detector(path)
    again = nt.load_weights(nt.Canceller(link, on(link, nt.UnfoldedVAMP, iterations=2)), path)
    assert torch.equal(again.detector.log_damping, saved.detector.log_damping)
