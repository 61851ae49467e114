"""What holds for an outsider's version of every kind of part."""

import outsiders
import pytest
import torch
from networks import on
from support import DOUBLE, seeded

import nafdm_torch as nt

pytestmark = [
    pytest.mark.usefixtures("no_pictures", "no_report"),
    pytest.mark.filterwarnings("ignore:training ", "ignore:.*sends the mean power"),
]


def vamp(link, backend):
    return on(link, nt.UnfoldedVAMP, iterations=3, backend=backend)


def estimating(link, backend):
    return nt.Receiver(link, vamp(link, backend), estimator=outsiders.Ridge(), estimates=2)


def with_pilot():
    channel = nt.DoublySelectiveChannel(2, 1, 0.5)
    return {"waveform": nt.AFDM(64), "channel": channel, "pilot": nt.EmbeddedPilot(0.2)}


# For each: the parts of the link that are not the usual ones, and its receiver.
PARTS = {
    "derived waveform": (lambda: {"waveform": outsiders.Shuffled()}, vamp),
    "waveform with an attribute": (lambda: {"waveform": outsiders.ByMatrix()}, vamp),
    "learned waveform": (lambda: {"waveform": outsiders.ByMatrix(learns=True)}, vamp),
    "waveform of modules": (lambda: {"waveform": outsiders.mixed()}, vamp),
    "alphabet": (lambda: {"constellation": outsiders.Turned(4)}, vamp),
    "learned alphabet": (lambda: {"constellation": outsiders.LearnedPoints()}, vamp),
    "learned alphabet with a pilot": (
        lambda: with_pilot() | {"constellation": outsiders.LearnedPoints()},
        lambda link, backend: nt.Receiver(link, vamp(link, backend), estimates=2),
    ),
    "waveform behind a learned precoder": (
        lambda: {"waveform": nt.Precoded(outsiders.ByMatrix(), learnable=True)},
        vamp,
    ),
    "precoder": (lambda: {"waveform": outsiders.Reversing(nt.NAFDM(), 3)}, vamp),
    "points": (lambda: {"constellation": outsiders.Diamond(1.2)}, vamp),
    "pilot": (
        lambda: {"waveform": nt.AFDM(128), "pilot": outsiders.NoisePilot(0.4)},
        lambda link, backend: nt.Receiver(link, vamp(link, backend), estimates=4),
    ),
    "channel": (lambda: {"channel": outsiders.TwoRay()}, vamp),
    "derived channel": (lambda: {"channel": outsiders.Echo()}, vamp),
    "transmit block": (lambda: {"transmit_block": outsiders.Gain(3.0, 0.1)}, vamp),
    "receive block": (lambda: {"receive_block": outsiders.Gain(1.0, 0.1)}, vamp),
    "estimator": (with_pilot, estimating),
    "detector": (dict, lambda link, backend: on(link, outsiders.Scaled, backend=backend)),
    "stage": (dict, lambda link, backend: outsiders.Cautious(link, vamp(link, backend))),
    "stage round estimation": (
        with_pilot,
        lambda link, backend: outsiders.Cautious(link, estimating(link, backend)),
    ),
}
each_part = pytest.mark.parametrize("name", PARTS)


def built(name, backend="auto", **more):
    parts, receiver = PARTS[name]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        usual = {"waveform": nt.NAFDM(), "constellation": nt.QAM(4), "backend": backend}
        link = nt.Link(**usual | parts() | more)
    return link, receiver(link, backend)


@torch.no_grad()
def logits(link, receiver, dtype=DOUBLE):
    return nt.receivers.receive(receiver, link, link(16, 15.0, seeded(), dtype)).logits


@each_part
@torch.no_grad()
def test_compiled_and_torch_paths_agree(name):
    (link, receiver), (plain, in_torch) = built(name), built(name, "torch")
    ours, theirs = (one(16, 15.0, seeded(), DOUBLE) for one in (link, plain))
    torch.testing.assert_close(ours.received, theirs.received, rtol=0, atol=1e-6)
    torch.testing.assert_close(ours.channel.taps, theirs.channel.taps)
    torch.testing.assert_close(
        logits(link, receiver), logits(plain, in_torch), rtol=1e-4, atol=1e-4
    )


@each_part
def test_it_is_evaluated_at_the_power_1_and_the_run_resumes(name, tmp_path):
    def run(frames, folder):
        link, receiver = built(name)
        options = {"baselines": False, "multiplications": False}
        results = nt.evaluate(link, {"it": receiver}, 25, None, frames, 0, folder, **options)
        return results.tallies["it", 25].bit_errors, results.rows()[0]["ber"]

    run(16, tmp_path)
    assert run(48, tmp_path) == run(48, None) and run(48, tmp_path)[1] < 0.02
    link, _ = built(name)
    bits = torch.randint(2, (2000, link.frame_bits), generator=seeded())
    assert link.sent(link.modulate(bits)).abs().square().mean().item() == pytest.approx(1, abs=0.01)


@each_part
def test_it_is_trained_saved_and_loaded(name, tmp_path):
    link, receiver = built(name)
    before = logits(link, receiver)
    few = {"batch_size": 8, "pool": 1, "validation_frames": 8, "validation_snr_db": 15}
    options = {"keep": "last", "waveform_lr": 0.01, "output_dir": tmp_path}
    path = nt.train(link, receiver, steps=2, **few, **options).weights
    trained = logits(link, receiver)
    assert not torch.allclose(trained, before, rtol=1e-3)
    # The file alone must do: a new instance has other tables, or those from before the training.
    torch.testing.assert_close(logits(link, nt.load_detector(path)), trained, rtol=1e-4, atol=1e-4)
    other, fresh = built(name)
    torch.testing.assert_close(logits(other, nt.load_weights(fresh, path)), trained)


@each_part
@pytest.mark.slow
def test_it_works_on_an_array_and_with_a_code(name):
    link, receiver = built(name, antennas=nt.Antennas(2))
    coded = link.with_code(nt.LDPCCode(link.frame_bits, "1/2"))
    (row,) = nt.evaluate(coded, {"it": receiver}, 15, None, 4, multiplications=False).rows()
    assert row["bit_errors"] == 0
