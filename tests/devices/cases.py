"""Each case on the CPU and on the second device. ``test_devices`` runs them in a new process."""

import copy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from networks import Derived, Plain, on
from simulated import DEVICE, events
from support import OutOfTime, counts, lab_amplifier, lab_signal, normal, paper_link, seeded

import nafdm_torch as nt

pytestmark = [
    pytest.mark.usefixtures("no_report"),
    pytest.mark.filterwarnings("ignore::nafdm_torch.ResultWarning"),
]
LEARNED = [nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.UnfoldedEP, nt.UnfoldedVAMP, nt.WindowedEP]
LEARNED += [nt.BeamSearch]
CLASSICAL = [nt.MMSE, nt.ID, nt.SoftID, nt.MRCDFE, nt.MessagePassing, nt.SphereDecoder]
FEW = {"batch_size": 4, "validation_frames": 4, "validation_snr_db": 15, "keep": "last"}


def same(ours, theirs, tolerance=2e-3):
    assert ours.device == DEVICE
    scale = tolerance * float(theirs.detach().abs().max())
    torch.testing.assert_close(ours.cpu(), theirs, rtol=0, atol=scale)


def stored_paths():
    gains, dopplers = normal(6, 3).numpy(), normal(6, 3, seed=1).real.numpy()
    np.savez("paths.npz", gains=gains, delays=[0, 1, 3], dopplers=dopplers)
    return nt.StoredChannel("paths.npz")


def stored_taps():
    np.savez("taps.npz", taps=normal(6, 3, 1).expand(-1, -1, 32).numpy())
    return nt.StoredChannel("taps.npz")


LINKS = {
    "paper": lambda: paper_link(),
    "learnable": lambda: paper_link(learnable=True),
    "chirp_prefix": lambda: paper_link(c1=0.07, prefix="chirp"),
    "notfs": lambda: nt.Link(nt.NOTFS(), nt.QAM(16, "matlab"), csi=nt.ImperfectCSI(0.1)),
    "awgn": lambda: nt.Link(nt.OFDM(), nt.QAM(2, "ts38211"), nt.AWGNChannel()),
    "pulse": lambda: nt.Link(
        nt.NAFDM(cp_length=16), nt.QAM(4), nt.ProfileChannel("eva", pulse="sinc")
    ),
    "tdl": lambda: nt.Link(nt.NAFDM(), nt.QAM(4), nt.TDLChannel()),
    "stored_paths": lambda: nt.Link(nt.NAFDM(c1=0.1), nt.QAM(4), stored_paths()),
    "stored_taps": lambda: nt.Link(nt.NAFDM(), nt.QAM(4), stored_taps()),
    "coded": lambda: nt.Link(nt.NAFDM(), nt.QAM(4), code=nt.LDPCCode(64, "1/2", 128)),
    "embedded": lambda: nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot()),
    "filled": lambda: nt.Link(nt.NAFDM().filled(), nt.QAM(4)),
    "zeros": lambda: nt.Link(nt.OTFS(delay_bins=8, cp_length=3, prefix="zeros"), nt.QAM(4)),
    "slot": lambda: nt.Link(nt.OFDMSlot(8, 6, 3), nt.QAM(4), pilot=nt.EmbeddedPilot()),
    "antennas": lambda: nt.Link(nt.NAFDM(8), nt.QAM(4), antennas=nt.Antennas(2, 1, 0.5)),
    "streams": lambda: nt.Link(nt.NAFDM(8), nt.QAM(4), antennas=nt.Antennas(2, 2, 0, 0, [0, 3])),
    "radios": lambda: nt.Link(
        nt.NAFDM(),
        nt.QAM(4),
        amplifier=nt.Amplifier(2, "saleh", pulse="root_raised_cosine"),
        oscillator=nt.Oscillator(0.1, 0.2),
        imbalance=nt.IQImbalance(0.5, 2),
        converter=nt.Converter(16),
    ),
    "measured": lambda: nt.Link(
        nt.OFDMSlot(8, 3, 3, first_cp_length=4),
        nt.QAM(4),
        amplifier=nt.Amplifier(9, nt.MeasuredAmplifier(x := lab_signal(600), lab_amplifier(x))),
        oscillator=nt.Oscillator(sample_rate_hz=1e6, phase_noise_mask=[[1e3, -70], [1e5, -100]]),
        clock=nt.Clock(0.05, 100),
        dc_offset=nt.DCOffset(),
    ),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_draws_the_same_frames_and_evaluates_to_the_same_counts(name):
    found = []
    for device in ("cpu", DEVICE):
        link = LINKS[name]().to(device)
        detectors = {"it": on(link, nt.UnfoldedVAMP, iterations=2, backend="torch").to(device)}
        folder, export = torch.device(device).type, f"{torch.device(device).type}.npz"
        nt.evaluate(link, detectors, 8, None, 6, output_dir=folder, export=export)
        found.append((link(3, 10.0, seeded()).received, counts(folder)))
    same(found[1][0], found[0][0])
    assert found[0][1] == found[1][1]


@pytest.mark.parametrize(
    ("cls", "name"),
    [
        *product([*CLASSICAL, *LEARNED, Plain, Derived], ["chirp_prefix", "notfs"]),
        *product([nt.ID, nt.SoftID, nt.UnfoldedSoftID], ["antennas"]),
        *product([nt.MMSE, nt.ZeroForcing, nt.MRCDFE, nt.SphereDecoder, *LEARNED[1:]], ["streams"]),
    ],
)
def test_a_detector_gives_the_same_logits_and_gradients(cls, name):
    found = []
    for device in ("cpu", DEVICE):
        link = LINKS[name]().to(device)
        options = {"max_nodes": 2000} if cls is nt.SphereDecoder else {}
        detector = on(link, cls, **options).double().to(device).eval()
        received, *rest = link(3, torch.tensor([12, 18, 45.0]), seeded(), torch.cdouble).observation
        answer = detector(received.requires_grad_(), *rest)
        logits = getattr(answer, "logits", answer)
        if logits.requires_grad:
            logits.sigmoid().sum().backward()
        found.append([logits, *[received.grad] * logits.requires_grad])
    for theirs, ours in zip(*found, strict=True):
        same(ours, theirs, 1e-6)


def receivers(link):
    def inner():
        return on(link, nt.UnfoldedEP, iterations=2)

    sparse, threshold = nt.SparseEstimator(2), nt.ThresholdEstimator(max_paths=2)
    return {
        "joint": nt.Receiver(link, inner(), "joint", sparse, 2, power_profile=True),
        "threshold": nt.Receiver(link, inner(), "pilot", threshold),
        "passes": nt.TurboReceiver(link, inner(), 2),
        "both": nt.TurboReceiver(link, nt.Receiver(link, inner(), "joint", sparse, 2), 2),
    }


@pytest.mark.parametrize(
    ("waveform", "pilot", "moved", "antennas"),
    [
        (nt.NAFDM(64, 0.7, 1 / 128), nt.GapPilot, "before", 1),
        (nt.AFDM(64, c1=3 / 128), nt.SuperimposedPilot, "after", 1),
        (nt.OTFS(64, delay_bins=8), nt.EmbeddedPilot, "after", 1),
        (nt.OFDM(64), nt.EmbeddedPilot, "before", 1),
        (nt.AFDM(32, c1=3 / 64), nt.EmbeddedPilot, "after", 2),
    ],
    ids=["gap", "superimposed", "otfs", "comb", "array"],
)
def test_receivers_give_the_same_estimates(waveform, pilot, moved, antennas):
    found = []
    for device in ("cpu", DEVICE):
        channel = nt.DoublySelectiveChannel(2, max_doppler=0.05)
        options = {"pilot": pilot(), "antennas": nt.Antennas(antennas, antennas)}
        link = nt.Link(copy.deepcopy(waveform), nt.QAM(4), channel, **options)
        link = link.with_code(nt.LDPCCode(link.frame_bits, "1/2", link.frame_bits))
        built = receivers(link.to(device) if moved == "before" else link)
        built = {name: receiver.to(device) for name, receiver in built.items()}
        rows = nt.evaluate(link.to(device), built, 15, None, 1).rows()
        with torch.no_grad():
            blind = built["joint"](link(1, 15.0, seeded()).received)
        assert built["joint"].paths(blind).gains.device.type == torch.device(device).type
        found.append([blind.noise_var.item(), *(row.get("nmse", 0) for row in rows)])
    assert found[1] == pytest.approx(found[0], rel=0.02)


@pytest.mark.parametrize(
    "kind", [*LEARNED, Plain, "joint", "passes", "stored", "waveform", "turns"]
)
def test_training_gives_the_same_weights_across_a_break(kind, request):
    if kind not in ("joint", "turns"):
        request.getfixturevalue("no_pictures")
    found = []
    for device in ("cpu", DEVICE):
        for steps in (1, 99) if device == DEVICE else (99,):
            link = LINKS["learnable" if kind == "waveform" else "paper"]()
            if kind in ("joint", "passes"):
                link = LINKS["embedded"]()
                link = link.with_code(nt.LDPCCode(link.frame_bits, "1/2", link.frame_bits))
                detector = receivers(link)[kind]
            elif kind == "turns":
                link = LINKS["radios"]()
                detector = nt.Compensator(link, on(link, nt.MMSE, backend="torch"), 2)
            else:
                options = {Plain: {"dropout": 0}, nt.BeamSearch: {}}.get(kind, {"iterations": 2})
                detector = on(link, nt.UnfoldedPIC if isinstance(kind, str) else kind, **options)
            settings = FEW | {"optimizer": "sgd", "pool": 2, "callbacks": [OutOfTime(steps)]}
            if kind == "stored":
                settings = {"data": link(10, 15.0, seeded()), "batch_size": 4, "keep": "last"}
            folder = Path(torch.device(device).type)
            nt.train(link.to(device), detector.to(device), None, 2, 0, folder, **settings)
        assert all(value.device == link.waveform.device for value in detector.parameters())
        found.append(torch.load(folder / "weights.pt")["state_dict"])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)


def test_a_canceller_gives_the_same_logits_and_a_link_the_same_emissions():
    found = []
    for device in (DEVICE, "cpu"):
        link = LINKS["radios"]().to(device)
        canceller = nt.Canceller(link, on(link, nt.MMSE, backend="torch"), 3).to(device)
        logits = canceller(*link(3, 20.0, seeded()).observation).logits
        found.append((logits, nt.analysis.emissions(link, 8).evm))
    same(found[0][0], found[1][0])
    assert found[0][1] == pytest.approx(found[1][1])


@pytest.mark.parametrize(
    ("name", "cls"), [("slot", nt.OneTap), ("filled", nt.WindowedEP), ("filled", nt.BeamSearch)]
)
def test_the_detectors_of_other_frames_give_the_same_logits(name, cls):
    found = []
    for device in (DEVICE, "cpu"):
        link = LINKS[name]().to(device)
        detector = on(link, cls, backend="torch").to(device)
        found.append(detector(*link(3, 10.0, seeded()).observation).logits.detach())
    same(*found)


def test_a_training_step_of_vamp_copies_nothing_to_the_cpu():
    link = paper_link().to(DEVICE)
    detector, frames = on(link, nt.UnfoldedVAMP).to(DEVICE), link(4, 15.0, seeded())
    events.clear()
    detector(*frames.observation).logits.square().mean().backward()
    assert events["copies"] == 0 and detector.log_step.grad.device == DEVICE


def test_the_clock_waits_for_the_device():
    class Marked(nt.MMSE):
        def detect(self, *observation):
            waits.append(events["waits"])
            return super().detect(*observation)

    link, waits = paper_link().to(DEVICE), []
    events.clear()
    nt.evaluate(link, {"it": on(link, Marked).to(DEVICE)}, 10, None, 4, baselines=False)
    # A timed call stands between two waits. The call that counts operations needs none.
    assert waits[0] == 1 and events["waits"] == 2 * sum(count % 2 for count in waits)


def test_the_commands_take_the_device(run, no_pictures):
    device = f"device={DEVICE.type}"
    run("train", device, "trainer.max_steps=1", "validation.frames=4", "data.batch_size=2")
    short = "snr_db=10", "stop.max_frames=4", "export.path=f.npz", "export.frames=4"
    run("evaluate", device, *short, "output_dir=out")
    errors = next(row[3] for row in counts("out") if row[0] == "soft_id")
    assert f" {errors} bit errors" in run("detect", device, "input=f.npz").out


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("cls", [nt.MMSE, nt.UnfoldedSoftID, nt.UnfoldedVAMP, nt.BeamSearch])
def test_a_precoder_and_other_points_follow(cls, learns):
    waveform = nt.Precoded(nt.NAFDM(8), learnable=learns)
    link = nt.Link(waveform, nt.Constellation(nt.PSK(8), learns))
    detector = on(link, cls)
    wanted = detector(*link(3, 15.0, seeded()).observation).logits
    link, detector = link.to(DEVICE), detector.to(DEVICE)
    same(detector(*link(3, 15.0, seeded()).observation).logits, wanted)
    assert nt.evaluate(link, {"it": detector}, 15, None, 4).rows()[0]["frames"] == 4


@pytest.mark.usefixtures("no_pictures")
def test_a_precoder_and_points_learn_the_same():
    found = []
    for device in ("cpu", DEVICE):
        waveform = nt.Precoded(nt.NAFDM(8), learnable=True)
        link = nt.Link(waveform, nt.Constellation(nt.PSK(8), True)).to(device)
        nt.train(link, on(link, nt.MMSE).to(device), None, 2, optimizer="sgd", **FEW)
        found.append({name: value.cpu() for name, value in link.state_dict().items()})
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)
    assert found[1]["waveform.rotation"].any()


def test_weighted_fades_layers_and_theory_follow():
    found = []
    for device in ("cpu", DEVICE):
        link = nt.Link(nt.AFDM(4), nt.QAM(2), nt.DoublySelectiveChannel(2, max_doppler=0))
        detectors = {"it": on(link.to(device), nt.MMSE, backend="torch").to(device)}
        options = {"sampling": "fades", "by_layer": True, "theory": ["union_bound", "exit"]}
        results = nt.evaluate(link, detectors, 15, None, 64, baselines=False, **options)
        found.append(
            [results.rows()[0]["ber"], results.layer_rows()[0]["ber"], results.baselines[0].ber]
        )
    assert found[1] == pytest.approx(found[0], rel=1e-3)


@pytest.mark.filterwarnings("ignore::nafdm_torch.ResultWarning")
def test_a_compensator_learns_the_same_memory_from_its_decisions():
    found = []
    for device in (DEVICE, "cpu"):
        link = LINKS["measured"]()
        data = link(6, 25.0, seeded())
        ours = nt.Compensator(link, on(link, nt.MMSE, backend="torch"), 2).to(device)
        options = {"labels": "decisions", "optimizer": "sgd", "keep": "last"}
        nt.train(link.to(device), ours, steps=2, data=data, **options)
        found.append(ours.filters.linear)
    same(*found)
