"""The published networks: their equations, and their way through training, files and commands."""

import numpy as np
import pytest
import torch
from networks import on
from support import DOUBLE, close, paper_link, read_rows, seeded

import nafdm_torch as nt

NETWORKS = {
    "oamp_net2": nt.OAMPNet2,
    "detnet": nt.DetNet,
    "gepnet": nt.GEPNet,
    "amp_gnn": nt.AMPGNN,
    "conv_net": nt.ConvNet,
}
FLAT = nt.DoublySelectiveChannel(1, max_doppler=0)
FEW = {"batch_size": 8, "validation_frames": 8, "validation_snr_db": 15, "keep": "last"}

pytestmark = pytest.mark.filterwarnings("ignore:training ")


def small(link, cls):
    return on(link, cls, **{"depth": 1} if cls is nt.ConvNet else {"iterations": 2})


def flat(receive, transmit, order=16):
    return nt.Link(nt.OFDM(1), nt.QAM(order), FLAT, antennas=nt.Antennas(receive, transmit))


@pytest.mark.parametrize("qam", [nt.QAM(2, "ts38211"), nt.QAM(16, "matlab")], ids=["BPSK", "16QAM"])
def test_the_real_system_is_the_link(qam):
    link = nt.Link(nt.NAFDM(8), qam, antennas=nt.Antennas(2, 2))
    frames = link(3, 200.0, seeded(), DOUBLE)
    system = nt.LinearSystem(link.waveform, frames.channel)
    real = system.over_axes(frames.received, torch.ones(3).double(), qam)
    sent = qam.to_axes(qam.map(frames.bits, DOUBLE)).flatten(1)
    close((real.matrix @ sent[..., None])[..., 0], real.observed.numpy(), 1e-8)
    close(real.gram().diagonal(0, 1, 2).mean(1), np.ones(3))
    close(real.noise[:, 0], (0.5 / system.gram().diagonal(0, 1, 2).real.mean(1)).numpy())
    found = real.layer(real.scores(sent, torch.full_like(sent, 0.01)), sent)
    assert torch.equal(found.logits > 0, frames.bits.bool())


@torch.no_grad()
def test_oamp_net2_follows_its_papers_equations():
    link = flat(5, 3)
    frames, net = link(1, 14.0, seeded(), DOUBLE), on(link, nt.OAMPNet2, iterations=3).double()
    for number, values in enumerate(net.parameters()):
        values += 0.1 * torch.randn(values.shape, generator=seeded(number))
    h = nt.LinearSystem(link.waveform, frames.channel).matrix()[0].numpy()
    y, noise, x = frames.received.flatten().numpy(), frames.noise_var.item(), np.zeros(3)
    points = link.constellation.exact_points().numpy()
    gamma, theta, phi, xi = (values.numpy() for values in net.parameters())
    for t, layer in enumerate(net(*frames.observation, trace=True).layers):
        v = max((np.linalg.norm(y - h @ x) ** 2 - 5 * noise) / np.linalg.norm(h) ** 2, 1e-9)
        w = v * h.conj().T @ np.linalg.inv(v * h @ h.conj().T + noise * np.eye(5))
        w *= 3 / np.trace(w @ h).real
        r = x + gamma[t] * w @ (y - h @ x)
        close(layer.equalized[0], r, 1e-7)
        leak = np.linalg.norm(np.eye(3) - theta[t] * w @ h) ** 2
        tau = (v * leak + theta[t] ** 2 * noise * np.linalg.norm(w) ** 2) / 3
        odds = np.exp(-(abs(r[:, None] - points) ** 2) / tau)
        x = phi[t] * (odds @ points / odds.sum(1) - xi[t] * r) if t < 2 else x


@torch.no_grad()
def test_gepnet_starts_as_ep():
    link = paper_link(16, num_subcarriers=8)
    seen = link(20, 18.0, seeded(), DOUBLE).observation
    ep = on(link, nt.UnfoldedEP, iterations=4, damping=0.2, variance_floor=0.01).double()
    close(on(link, nt.GEPNet, iterations=4).double()(*seen).logits, ep(*seen).logits.numpy(), 1e-2)


@pytest.mark.parametrize("cls", [nt.OAMPNet2, nt.DetNet, nt.AMPGNN])
@torch.no_grad()
def test_untrained_it_beats_mmse_on_a_tall_array(cls):
    link = flat(32, 12, 4)
    frames = link(400, 5.0, seeded())
    ours, mmse = (
        (on(link, one)(*frames.observation).bits != frames.bits).sum(1) for one in (cls, nt.MMSE)
    )
    saved = (mmse - ours).double()
    assert saved.mean() > 3 * saved.std() / len(saved) ** 0.5


@torch.no_grad()
def test_the_graph_treats_all_streams_alike_and_each_frame_on_its_own():
    link = flat(4, 4)
    frames, net = link(6, 15.0, seeded(), DOUBLE), on(link, nt.GEPNet, iterations=2, neighbours=4)
    net.double().network.readout[-1].weight.normal_(generator=seeded())
    whole = net(*frames.observation).logits
    received, channel, noise_var = frames[3:].observation
    turned = net(received, channel.with_taps(channel.taps.flip(2)), noise_var).logits
    close(turned.view(3, 4, 4).flip(1).flatten(1), whole[3:].numpy(), 1e-6)
    assert not torch.allclose(
        whole, on(link, nt.GEPNet, iterations=2)(*frames.observation).logits, atol=0.1
    )


LINKS = {
    "array": lambda: nt.Link(nt.OTFS(8, delay_bins=4), nt.QAM(16), antennas=nt.Antennas(3, 2)),
    "pilot": lambda: nt.Link(
        nt.Precoded(nt.NAFDM(32, 0.6)), nt.QAM(2), pilot=nt.SuperimposedPilot()
    ),
    "slot": lambda: nt.Link(nt.OFDMSlot(8, 2, 3), nt.QAM(4), amplifier=nt.Amplifier()),
}


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("cls", NETWORKS.values())
def test_it_trains_and_loads_again_on_other_links(cls, name, tmp_path):
    link = LINKS[name]()
    network, seen = small(link, cls), link(4, 15.0, seeded()).observation
    outcome = nt.train(link, network, None, 2, 0, tmp_path, **FEW)
    assert outcome.history[0].loss != outcome.history[-1].loss
    with torch.no_grad():
        assert torch.equal(nt.load_detector(outcome.weights)(*seen).logits, network(*seen).logits)
    results = nt.evaluate(link, {"it": network}, 15, None, 8, baselines=False)
    assert results.multiplications["it", 15] > 1000


def test_what_a_network_cannot_take_is_refused_with_the_reason():
    with pytest.raises(nt.InputError, match="up to 192 real axes a frame, and this has 512"):
        nt.DetNet(nt.NAFDM(256), nt.QAM(4))
    for cls in (nt.DetNet, nt.GEPNet, nt.AMPGNN):
        with pytest.raises(nt.InputError, match="needs plain QAM"):
            cls(nt.NAFDM(), nt.PSK(8))
    network = small(flat(4, 2), nt.DetNet)
    network(*flat(4, 2)(1, 10.0, seeded()).observation)
    with pytest.raises(nt.InputError, match="weights for 4 real axes, not 6"):
        network(*flat(4, 3)(1, 10.0, seeded()).observation)


@pytest.mark.usefixtures("no_pictures", "no_report")
@pytest.mark.parametrize("name", NETWORKS)
def test_the_commands_train_it_and_mark_it_without_weights(name, run):
    link = "waveform.num_subcarriers=8", "channel.max_doppler=0"
    short = "trainer.max_steps=2", "data.batch_size=4", "validation.frames=4"
    run("train", f"detector={name}", *link, *short, "output_dir=t")
    count = f"detectors=[{name}]", *link, "snr_db=15", "stop.max_frames=8", "baselines=false"
    run("evaluate", *count, f"detectors.{name}.weights=t/weights.pt", "output_dir=e")
    assert read_rows("e/results.csv")[0]["frames"] == "8"
    with pytest.warns(nt.LinkMismatchWarning, match="is untrained"):
        NETWORKS[name].pretrained(nt.NAFDM(8), nt.QAM(4))
    assert f"{name} is untrained" in run("evaluate", *count, "output_dir=u").out


@pytest.mark.parametrize("cls", [nt.DetNet, nt.GEPNet, nt.AMPGNN, nt.ConvNet])
def test_its_formula_is_close_to_the_operations_that_it_runs(cls):
    class Counted(cls):
        def cost(self, steps):
            return None

    link = paper_link(16)
    stated, run = (
        nt.analysis.count_multiplications(link, on(link, one, **options), 20, 1)
        for one in (cls, Counted)
        for options in [{} if cls is nt.ConvNet else {"iterations": 4}]
    )
    assert 0.6 * run < stated <= run


@pytest.mark.filterwarnings("ignore::nafdm_torch.LinkMismatchWarning")
def test_it_is_no_longer_marked_as_untrained_once_it_is_trained():
    link = flat(2, 2)
    network = nt.GEPNet.pretrained(link.waveform, link.constellation, iterations=1)
    assert nt.Results.start(link, {"it": network}, 0).is_untrained("it")
    nt.train(link, network, steps=1, **FEW)
    assert not nt.Results.start(link, {"it": network}, 0).is_untrained("it")
