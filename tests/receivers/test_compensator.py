import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from networks import Plain, on
from support import DOUBLE, OutOfTime, close, read_rows, seeded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nafdm_torch as nt
from nafdm_torch.receivers import receive

RADIO = {"amplifier": nt.Amplifier(0), "oscillator": nt.Oscillator(0.1, 0.2)}
QUICK = {"validation_frames": 16, "trainer": {"enable_progress_bar": False}}
SLOW_CHANNEL = nt.DoublySelectiveChannel(2, max_doppler=0.05)
KEYS = ["waveform=afdm", "waveform.num_subcarriers=64", "modulation.order=16"]


def link_of(order=16, **options):
    return nt.Link(nt.AFDM(64), nt.QAM(order), **options)


def vamp(link):
    return on(link, nt.UnfoldedVAMP)


@torch.no_grad()
def ber(module, link, count=64, snr_db=32.0):
    frames = link(count, snr_db, seeded(5))
    found = receive(module, link, frames)
    bits = found.bits if found.payload is None else found.payload
    return (
        (bits != (frames.bits if found.payload is None else frames.payload)).float().mean().item()
    )


@pytest.mark.slow
def test_it_learns_an_amplifier_and_an_oscillator_that_it_is_not_told():
    link = link_of(**RADIO)
    ours = nt.Compensator(
        link_of(amplifier=nt.Amplifier(9), oscillator=nt.Oscillator(1)), vamp(link)
    )
    before, held = ber(ours, link, 256), [value.clone() for value in ours.detector.parameters()]
    outcome = nt.train(link, ours, steps=80, **QUICK)
    assert ber(ours, link, 256) < before / 30
    # On the same frames, with about 2,000 errors in 200 of them.
    assert ber(ours, link, 256, 17.0) < 1.2 * ber(nt.Canceller(link, vamp(link)), link, 256, 17.0)
    assert outcome.history[-1].score < outcome.history[0].score / 5
    assert ours.phase.carrier_offset.item() == pytest.approx(0.1, abs=0.02)
    frames = link.typical_frames()
    assert (ours.sent(frames) - link.sent(frames)).abs().square().mean() < 1e-3
    assert all(map(torch.equal, held, ours.detector.parameters()))


def test_it_never_reads_the_values_of_the_hardware():
    other = {"amplifier": nt.Amplifier(7, "saleh"), "oscillator": nt.Oscillator(0.3, 1)}
    ours, theirs = (
        nt.Compensator(link := link_of(**radio), vamp(link)) for radio in (RADIO, other)
    )
    assert ours.describe() == theirs.describe()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.slow
def test_it_learns_salehs_amplifier_from_a_file(tmp_path):
    link, ideal = link_of(amplifier=nt.Amplifier(6, "saleh")), link_of()
    frames = link(300, 28.0, seeded())
    arrays = {name: getattr(frames, name).numpy() for name in ("received", "bits", "noise_var")}
    np.savez(tmp_path / "frames.npz", taps=frames.channel.taps.numpy(), **arrays)
    ours = nt.Compensator(ideal, vamp(ideal), impairments=["amplifier"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", nt.MisfitWarning)
        nt.train(ideal, ours, steps=80, data=tmp_path / "frames.npz")
    assert ber(ours, link, 256) < ber(nt.Canceller(link, vamp(link), turns=1), link, 256) / 10


def test_the_noise_baseline_hands_on_bussgangs_gain_and_the_true_distortion():
    class Spy(nt.MMSE):
        def detect(self, *observation):
            seen.extend(observation)
            return super().detect(*observation)

    link, seen = link_of(converter=nt.Converter(4), imbalance=nt.IQImbalance(1, 3), **RADIO), []
    frames = link(500, 30.0, seeded())
    nt.Canceller(link, on(link, Spy), turns=1)(*frames.observation)
    received, channel, noise_var = seen
    linear = channel.apply(link.modulate(frames.bits))
    left = received - linear
    assert left.abs().square().mean().item() == pytest.approx(noise_var.mean().item(), rel=0.05)
    assert (left * linear.conj()).mean().abs() < 0.01


LINKS = {
    "plain": lambda: link_of(**RADIO),
    "pulse": lambda: link_of(amplifier=nt.Amplifier(0, pulse="root_raised_cosine")),
    "pilot": lambda: link_of(pilot=nt.EmbeddedPilot(), **RADIO),
    "antennas": lambda: link_of(antennas=nt.Antennas(2), **RADIO),
    "streams": lambda: link_of(antennas=nt.Antennas(3, 2), **RADIO),
    "filled": lambda: nt.Link(nt.NAFDM(64, 0.95).filled(), nt.QAM(16), **RADIO),
    "chirp_prefix": lambda: nt.Link(nt.AFDM(64, c1=0.043, prefix="chirp"), nt.QAM(16), **RADIO),
    "zeros": lambda: nt.Link(
        nt.OTFS(128, delay_bins=16, cp_length=3, prefix="zeros"), nt.QAM(16), **RADIO
    ),
    "slots": lambda: nt.Link(
        nt.OTFS(128, delay_bins=16, cp_length=3, prefix="slot"), nt.QAM(16), **RADIO
    ),
}


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in list(LINKS)[1:])]
)
def test_turns_work_on_every_kind_of_frame(name):
    link = LINKS[name]()
    once, often = (ber(nt.Canceller(link, vamp(link), turns), link) for turns in (1, 8))
    assert often < once / 4
    ours = nt.Compensator(link, vamp(link), 3)
    ours.misfit(link(4, 25.0, seeded())).mean().backward()
    assert ours.amplifier.outputs.grad.isfinite().all() and ours.amplifier.outputs.grad.any()


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 2])
def test_a_receiver_may_go_round_it_or_inside_it(antennas):
    radio = {"amplifier": nt.Amplifier(4, "saleh"), "antennas": nt.Antennas(antennas)}
    link = nt.Link(nt.AFDM(128), nt.QAM(16), pilot=nt.EmbeddedPilot(), **radio)
    frames, plain = link(32, 32.0, seeded()), nt.Receiver(link, vamp(link))
    outside, inside = nt.Receiver(link, nt.Canceller(link, vamp(link))), nt.Canceller(link, plain)
    with torch.no_grad():
        first, second, raw = (
            one(frames.received, frames.noise_var) for one in (outside, inside, plain)
        )
        blind = outside(frames.received)
    assert torch.equal(first.logits, second.logits) and torch.equal(
        first.noise_var, frames.noise_var
    )
    for found in (first, blind):
        assert (found.bits != frames.bits).sum() < (raw.bits != frames.bits).sum() / 5
        # The estimate is of the channel alone, without the amplifier's gain and phase.
        assert frames.channel.squared_distance(found.channel).mean() < 2e-3
    (row,) = nt.evaluate(link, {"it": outside}, 30, None, 4).rows()
    assert row["nmse"] < 5e-3 and "nmse_known_data" not in row


@pytest.mark.slow
@pytest.mark.parametrize("estimated", [False, True])
def test_passes_go_round_it(estimated):
    link = link_of(
        pilot=nt.EmbeddedPilot(max_delay=1, max_doppler=0.05), channel=SLOW_CHANNEL, **RADIO
    )
    link = link.with_code(nt.LDPCCode(link.frame_bits, "3/4", 4 * link.frame_bits))

    def whole(turns):
        inner = nt.Canceller(link, vamp(link), turns)
        return nt.TurboReceiver(link, nt.Receiver(link, inner) if estimated else inner, 2)

    assert ber(whole(4), link, 48, 20.0) < ber(whole(1), link, 48, 20.0)


def test_it_is_called_as_a_detector_is():
    link = link_of(4, **RADIO)
    ours, frames = (
        nt.Compensator(link, on(link, nt.MMSE, backend="torch"), 3),
        link(6, 20.0, seeded(), DOUBLE),
    )
    received, channel, noise_var = frames.observation
    whole = ours(received, channel, noise_var=noise_var, trace=True)
    assert len(whole.layers) == 3 and whole.channel is None and whole.logits.dtype == torch.float64
    close(ours(received[2], channel[2], 0.01).logits, whole.logits[2].detach(), 1e-6)
    close(
        ours(1e3 * received, channel.with_taps(1e3 * channel.taps), 1e4).logits,
        whole.logits.detach(),
        1e-5,
    )
    assert ours(received[:0], channel[:0], 0.01).bits.shape == (0, 128)
    assert ours(0 * received, channel, 0.0).logits.isfinite().all()
    assert torch.equal(ours(*frames.observation, prior=200.0 * frames.bits - 100).bits, frames.bits)
    with pytest.raises(nt.InputError, match="NaN"):
        ours(received * torch.nan, channel, noise_var)


@pytest.mark.slow
def test_a_users_network_is_left_alone_with_a_warning_or_trained_through_the_turns():
    link = nt.Link(
        nt.NAFDM(8), nt.QAM(4), transmit_block=torch.nn.Linear(8, 8, dtype=torch.cfloat), **RADIO
    )
    ours, block = nt.Compensator(link, on(link, Plain), 2), link.transmit_block.weight.clone()
    before = {name: value.clone() for name, value in ours.detector.state_dict().items()}
    with pytest.warns(nt.SettingWarning, match="leaves Plain as it is"):
        nt.train(link, ours, steps=2, keep="last", **QUICK)
    torch.testing.assert_close(ours.detector.state_dict(), before)
    nt.train(link, ours, steps=2, keep="last", loss="bce", **QUICK)
    assert not any(torch.equal(v, before[name]) for name, v in ours.detector.named_parameters())
    assert torch.equal(link.transmit_block.weight, block)


@pytest.mark.slow
def test_a_run_resumes_shows_the_amplifier_and_is_loaded_whole(tmp_path):
    link = link_of(
        4, pilot=nt.EmbeddedPilot(), amplifier=nt.Amplifier(0, pulse="root_raised_cosine")
    )

    def train(folder, steps):
        ours = nt.Receiver(link, nt.Compensator(link, vamp(link), 2, hidden=5))
        options = {"batch_size": 4, "validation_frames": 4, "callbacks": [OutOfTime(steps)]}
        nt.train(link, ours, steps=4, output_dir=tmp_path / folder, keep="last", **options)
        return ours

    train("broken", 2)
    ours, frames = train("broken", 99), link(4, 20.0, seeded())
    torch.testing.assert_close(ours.state_dict(), train("whole", 99).state_dict())
    loaded = nt.load_detector(tmp_path / "whole/weights.pt")
    assert torch.equal(*(receive(one, link, frames).logits for one in (ours, loaded)))
    events = EventAccumulator(str(tmp_path / "whole/tensorboard/learned")).Reload()
    assert "views/amplifier" in events.Tags()["images"]


def test_what_cannot_work_is_refused():
    ideal, link = link_of(), link_of(**RADIO)
    with pytest.raises(nt.InputError, match="that is ideal"):
        nt.Canceller(ideal, vamp(ideal))
    with pytest.raises(nt.InputError, match="impairments"):
        nt.Compensator(link, vamp(link), impairments=["converter"])
    with pytest.raises(nt.InputError, match="another link"):
        nt.Compensator(link, vamp(link_of(4)))
    with pytest.raises(nt.InputError, match="needs a Compensator that learns"):
        nt.train(link, nt.Canceller(link, vamp(link)), loss="misfit")
    shaped = nt.Link(nt.NAFDM(8, learnable=True), nt.QAM(4), **RADIO)
    with pytest.raises(nt.InputError, match="learnable waveform"):
        nt.train(shaped, nt.Compensator(shaped, vamp(shaped)))
    with pytest.raises(nt.InputError, match="inside another"):
        nt.Compensator(link, nt.Canceller(link, vamp(link)))


def test_the_commands_train_evaluate_export_and_detect(run, no_pictures):
    keys = [*KEYS, "amplifier.backoff_db=0", "oscillator.phase_walk=0.1"]
    ours = "detector=unfolded_vamp", "detector.compensation=learned", "detector.turns=4"
    run("train", *keys, *ours, "trainer.max_steps=50", "validation.frames=16", "output_dir=t")
    recipe = torch.load("t/weights.pt")["trained_for"]["training"]
    assert "Misfit" in str(recipe["loss"]) and recipe["data"]["pool"] == 1
    assert recipe["optimizer"]["lr"] == nt.Compensator.recipe.lr

    section = "detectors.unfolded_vamp"
    keys += ["detectors=[unfolded_vamp]", "snr_db=32", "stop.max_frames=128"]
    every = (
        f"{section}.compensation=[none,noise,classical,learned]",
        f"{section}.weights=t/weights.pt",
    )
    said = run("evaluate", *keys, *every, "export.path=f.npz", "export.frames=60", "output_dir=e")
    assert "adjacent-channel leakage -2" in said.out and not said.err.count("warning")
    rates = {
        row["detector"].rpartition("_")[2]: float(row["ber"]) for row in read_rows("e/results.csv")
    }
    assert max(rates["learned"], rates["classical"]) < min(rates["noise"], rates["none"]) / 10
    said = run("detect", "input=f.npz", "detector=unfolded_vamp", "detector.weights=t/weights.pt")
    assert np.load("f_detected.npz")["ber"] < rates["none"] / 10 and not said.err

    keys[3] = "amplifier.backoff_db=5"
    assert "trained for amplifier.backoff_db=0" in run("evaluate", *keys, every[1]).err
    assert "is untrained" in run("evaluate", *keys, f"{section}.compensation=learned").err


def test_a_sweep_of_the_hardware_is_plotted_against_it(run):
    keys = (
        "detectors=[mmse]",
        "snr_db=20",
        "stop.max_frames=32",
    )
    run("evaluate", "--multirun", "amplifier.backoff_db=0,6,null", *keys, "output_dir=s")
    run("plot", "s", "-x", "amplifier.backoff_db", "-o", "by_backoff")
    rows = read_rows("by_backoff.csv")
    assert sorted(row["amplifier.backoff_db"] for row in rows) == ["0", "6", "ideal"]
    assert "amplifier.class" not in rows[0]


def test_blocks_come_from_a_config_and_idle_keys_are_named(run, refused, no_report):
    Path("mine.py").write_text(
        "import torch\n"
        "class Soft(torch.nn.Module):\n"
        "    def __init__(self, knee=1.0):\n"
        "        super().__init__()\n"
        "        self.knee = knee\n"
        "    def forward(self, samples):\n"
        "        return samples / (1 + samples.abs() / self.knee)\n"
    )
    Path("mine.yaml").write_text(
        "amplifier:\n  backoff_db: 2\n  model: {_target_: mine.Soft, knee: 4}\n"
        "receive_block: {_target_: mine.Soft, knee: 50}\nconverter.bits: 6\n"
    )
    keys = "detectors=[mmse]", "snr_db=10", "stop.max_frames=8"
    said = run("evaluate", "experiment=mine.yaml", *keys).out
    assert "Soft at a back-off of 2 dB, 6-bit converter, Soft" in " ".join(said.split())
    assert "Soft at" in " ".join(
        run("evaluate", "amplifier.model._target_=mine.Soft", *keys).out.split()
    )
    said = run(
        "evaluate", "amplifier.pulse=root_raised_cosine", "detectors.mmse.turns=3", *keys
    ).err
    assert "amplifier.pulse has no effect" in said and "turns has no effect" in said
    assert "converter.bits" in refused("evaluate", "converter.bits=0", *keys)
    assert "that is ideal" in refused("evaluate", "detectors.mmse.compensation=noise", *keys)
    assert "backoff_db" in refused("evaluate", "amplifier.backof_db=3", *keys)
