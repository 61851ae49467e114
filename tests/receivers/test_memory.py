"""A compensator behind an amplifier with memory, with and without true bits."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
import torch
from networks import on
from support import lab_amplifier, lab_signal, seeded

import nafdm_torch as nt
from nafdm_torch.compat import runs as compat
from nafdm_torch.receivers import receive

QUIET = {"trainer": {"enable_progress_bar": False, "val_check_interval": 20}}


@pytest.fixture(scope="module")
def amplifier():
    model = nt.MeasuredAmplifier(signal := lab_signal(2000), lab_amplifier(signal))
    return nt.Amplifier(model.backoff_db, model)


def link_of(order=16, **options):
    return nt.Link(nt.AFDM(32), nt.QAM(order), **options)


def compensator(link, turns=3, **options):
    return nt.Compensator(link, on(link, nt.UnfoldedVAMP), turns, **options)


def miss(ours, link):
    """The power of what it gets wrong of the sent signal."""
    frames = link.typical_frames()
    return (ours.sent(frames) - link.sent(frames)).abs().square().mean().item()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::nafdm_torch.ResultWarning")
@pytest.mark.parametrize("labels", ["bits", "decisions"])
def test_it_learns_memory_that_it_is_not_told(amplifier, labels):
    link, ideal = link_of(64, amplifier=amplifier), link_of(64)
    ours, frames = compensator(ideal, 4, impairments=["amplifier"]), link(200, 34.0, seeded())
    if labels == "decisions":
        frames = replace(frames, payload=None, bits=None)
    before = miss(ours, link)
    nt.train(ideal, ours, steps=40, batch_size=32, data=frames, labels=labels, **QUIET)
    assert miss(ours, link) < before / 30
    fresh, told = link(512, 28.0, seeded(1)), nt.Canceller(link, ours.detector, 4)
    with torch.no_grad():
        errors = [(receive(one, link, fresh).bits != fresh.bits).sum() for one in (ours, told)]
    # On the same frames, with several hundred errors.
    assert errors[1] > 300 and errors[0] < 1.5 * errors[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nafdm_torch.ResultWarning")
def test_true_bits_are_never_read_and_a_pilot_stands_in_for_the_channel(amplifier, tmp_path):
    channel = nt.DoublySelectiveChannel(2, max_doppler=0.05)
    link = link_of(4, channel=channel, pilot=nt.EmbeddedPilot(), amplifier=amplifier)
    frames = link(5, 25.0, seeded())
    np.savez(tmp_path / "f.npz", received=frames.received.numpy(), bits=np.arange(3))
    wrong = replace(frames, bits=1 - frames.bits, channel=None, noise_var=None)
    states = []
    for data in (wrong, frames.received / 2**14, tmp_path / "f.npz"):
        ours = nt.Receiver(link, compensator(link, 2), "pilot")
        nt.train(link, ours, steps=2, data=data, labels="decisions", keep="last", **QUIET)
        states.append(ours.state_dict())
    assert states[0]["detector.filters.linear"].any()
    for other in states[1:]:
        torch.testing.assert_close(other, states[0])


@pytest.mark.slow
def test_it_says_so_where_its_decisions_did_not_help(amplifier):
    def trained(link, snr_db, said, **options):
        ours, data = compensator(link, 2), link(100, snr_db, seeded())
        with pytest.warns(nt.ResultWarning, match=said):
            nt.train(link, ours, steps=10, data=data, labels="decisions", **options, **QUIET)
        return ours

    kept = trained(link_of(), 30.0, "did not improve on its start.*those of step 0")
    torch.testing.assert_close(kept.state_dict(), compensator(link_of(), 2).state_dict())
    trained(link_of(), 30.0, "made things worse", lr=3.0, keep="last")
    trained(link_of(64, amplifier=nt.Amplifier(0)), 14.0, "on its own decisions")


def test_the_command_trains_on_a_file_without_bits(run, no_pictures):
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot(), amplifier=nt.Amplifier(0))
    np.savez("f.npz", received=link(5, 25.0, seeded()).received.numpy())
    keys = ["waveform=afdm", "waveform.num_subcarriers=64", "pilot=embedded", "detector=mmse"]
    keys += ["detector.compensation=learned", "detector.estimation=pilot", "detector.turns=2"]
    keys += ["detector.memory=6", "data.file=f.npz", "data.labels=decisions"]
    run("train", *keys, "trainer.max_steps=2", "output_dir=t")
    assert torch.load("t/weights.pt")["trained_for"]["training"]["data"]["labels"] == "decisions"
    assert nt.load_detector("t/weights.pt").detector.describe()["memory"] == 6


def test_decisions_are_refused_where_they_cannot_work():
    link = link_of()
    frames, ours = link(4, 20.0, seeded()), compensator(link)
    for receiver, options, cause in [
        (ours, {}, "recorded frames"),
        (ours.detector, {"data": frames}, "needs a Compensator"),
        (ours, {"data": frames, "loss": "bce"}, "misfit alone"),
        (ours, {"data": frames.received}, "lack their channel"),
    ]:
        with pytest.raises(nt.InputError, match=cause):
            nt.train(link, receiver, labels="decisions", **options)
    with pytest.raises(nt.InputError, match="labels=decisions"):
        nt.train(link, ours, data=replace(frames, bits=None))


def test_weights_and_runs_from_before_the_memory_go_on(tmp_path):
    link = link_of()
    old, new = compensator(link, memory=0), compensator(link)
    assert "memory" not in old.describe() and new.describe()["memory"]
    assert "memory" not in compensator(link_of(amplifier=nt.Amplifier())).describe()
    assert compat.former_copy(new, "0.3").describe() == old.describe()
    for one, name in ((old, "old.pt"), (new, "new.pt")):
        for value in one.own_parameters():
            value.data += 0.1
        nt.save_detector(one, tmp_path / name, link.describe())
        loaded = nt.load_detector(tmp_path / name)
        torch.testing.assert_close(loaded.state_dict(), one.state_dict())
    longer = nt.staged(link, old.detector, tmp_path / "old.pt", memory=6)
    new.load_state_dict(old.state_dict())
    for one in (longer, new):
        assert miss(one, link) == pytest.approx(miss(old, link)) and one.filters is not None
    with pytest.raises(nt.InputError, match="trained with memory=18"):
        nt.staged(link, old.detector, tmp_path / "new.pt", memory=6)


def test_a_run_from_before_keeps_its_carrier_offset_in_cycles_a_slot():
    link = nt.Link(nt.OFDMSlot(16, 4, 4), nt.QAM(4), oscillator=nt.Oscillator(0.1))
    with ExitStack() as undo:
        compat.keep_former_offset(link, {"edition": 3}, undo)
        assert link.oscillator.in_a_frame(80)[0] == 0.1
    assert link.oscillator.in_a_frame(80)[0] == pytest.approx(0.5)


@pytest.mark.slow
@torch.no_grad()
def test_the_noise_of_a_dense_alphabet_is_found_without_being_told():
    channel = nt.DoublySelectiveChannel(2, max_doppler=0.05)
    link = nt.Link(nt.AFDM(64), nt.QAM(64), channel, pilot=nt.EmbeddedPilot())
    found = nt.Receiver(link, on(link, nt.UnfoldedVAMP))(link(10, 34.0, seeded(1)).received)
    # A frame of 64 samples has its noise to 0.55 dB, and the median of ten to 0.22 dB.
    assert -10 * found.noise_var.median().log10().item() == pytest.approx(34, abs=1)
