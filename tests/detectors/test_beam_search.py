"""The beam search against enumeration and a literal loop, and its kernels against torch."""

import itertools
import math

import numpy as np
import pytest
import torch
from networks import on
from support import DOUBLE, close, normal, paper_link, seeded

import nafdm_torch as nt
from nafdm_torch.detectors.common.observation import Observation
from nafdm_torch.detectors.common.sweep import windows
from nafdm_torch.detectors.common.weights import StoredDetector

BACKENDS = pytest.mark.parametrize("backend", ["auto", "torch"])


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def some_prior(bits):
    return 2 * (2.0 * bits - 1) + 2 * torch.randn(bits.shape, generator=seeded(7)).double()


def squared_residual(link, frames, symbols):
    expected = nt.LinearSystem(link.waveform, frames.channel).apply(symbols)
    return (frames.received - expected).abs().square().flatten(1).sum(1) / frames.noise_var


@BACKENDS
@pytest.mark.parametrize(
    ("order", "labels", "size", "streams"),
    [(2, "ts38211", 8, 1), (4, "default", 2, 2), (16, "matlab", 2, 1), (256, "default", 1, 1)],
)
def test_with_room_for_every_path_the_logits_are_the_max_log_posterior(
    backend, order, labels, size, streams
):
    qam = nt.QAM(order, labels)
    link = nt.Link(nt.NAFDM(size, 0.6), qam, antennas=nt.Antennas(streams, streams))
    frames = link(9, 5.0, seeded(), DOUBLE)
    prior = some_prior(frames.bits)
    bits = torch.tensor(list(itertools.product([0.0, 1.0], repeat=8))).double()
    costs = torch.stack([squared_residual(link, frames, qam.map(word)) for word in bits], 1)
    scores = prior @ bits.T - costs
    one, zero = ((scores[..., None] + side.log()).amax(1) for side in (bits, 1 - bits))
    found = on(link, nt.BeamSearch, reach=1e5, backend=backend)(*frames.observation, prior=prior)
    torch.testing.assert_close(found.logits, one - zero)


def literal_search(link_matrix, received, noise_var, levels, reach, max_paths):
    """Each path is scored from scratch, with the undecided axes as Gaussian noise."""
    real = np.stack([link_matrix, 1j * link_matrix], -1).reshape(len(received), -1)
    real, target = (np.concatenate([part.real, part.imag]) for part in (real, received))
    paths, nodes, margin = [()], 0, math.inf
    for step in range(1, real.shape[1] + 1):
        rest = real[:, step:]
        weight = np.linalg.inv(noise_var * np.eye(len(target)) + rest @ rest.T)
        children = [(*path, level) for path in paths for level in levels]
        gaps = target - np.array(children) @ real[:, :step].T
        metrics = np.einsum("pi,ij,pj->p", gaps, weight, gaps)
        ranks, behind = metrics.argsort(), np.sort(metrics - metrics.min())
        kept = min(max_paths, (behind <= reach).sum())
        paths, nodes = [children[rank] for rank in ranks[:kept]], nodes + kept
        margin = min([margin, *behind[kept:]])
    return np.array(paths[0]).view(complex), nodes, margin


@pytest.mark.parametrize("compiled", [False, True])
def test_a_sweep_keeps_the_likeliest_paths_as_a_literal_loop_does(compiled):
    link = paper_link(16, num_subcarriers=6, alpha=0.7)
    frames, levels = link(12, 19.0, seeded(), DOUBLE), link.constellation.levels().tolist()
    sweep = on(link, nt.BeamSearch, max_paths=5, reach=4)._sweeps(frames.channel.delays, 1)[0]
    found = sweep.run(Observation(*frames.observation), None, compiled, 512)
    matrices = nt.LinearSystem(link.waveform, frames.channel).matrix().numpy()
    expected = [
        literal_search(matrix, received, 10**-1.9, levels, 4, 5)
        for matrix, received in zip(matrices, frames.received.numpy(), strict=True)
    ]
    symbols, nodes, margins = map(np.array, zip(*expected, strict=True))
    np.testing.assert_allclose(link.constellation.decide(found.dropped), symbols)
    np.testing.assert_allclose(found.margin, margins, rtol=1e-6)
    assert found.nodes.tolist() == nodes.tolist() and 0 < (margins < 4).sum() < len(margins)


class Scrambled(nt.Waveform):
    """A user's own, in which every symbol meets every other."""

    def modulate(self, symbols):
        return symbols @ self.mixing().to(symbols.dtype)

    def demodulate(self, samples):
        return samples @ self.mixing().mH.to(samples.dtype)

    def mixing(self):
        return torch.linalg.qr(normal(self.num_subcarriers, self.num_subcarriers))[0]


QPSK, ARRAY = nt.QAM(4), nt.Antennas(3, 2)
LINKS = {
    "paper": (paper_link(), 12),
    "odd": (nt.Link(nt.NAFDM(7, c1=0.07, c2=0.013), nt.QAM(64, "matlab")), 24),
    "one": (paper_link(num_subcarriers=1), 5),
    "windows": (nt.Link(nt.NAFDM(70, 0.7, 1 / 140), nt.QAM(16)), 26),
    "ring": (nt.Link(nt.AFDM(67, c1=0.009, c2=0.01, prefix="chirp"), nt.QAM(2, "ts38211")), 4),
    "pulse": (
        nt.Link(nt.SEFDM(40, cp_length=16), QPSK, nt.ProfileChannel("eva", pulse="sinc")),
        14,
    ),
    "stretches": (nt.Link(nt.NOTFS(40), nt.QAM(16)), 21),
    "own": (nt.Link(Scrambled(20), QPSK), 9),
    "array": (nt.Link(nt.NOTFS(12), QPSK, antennas=ARRAY), 4),
    "array windows": (nt.Link(nt.NAFDM(36, c1=1 / 72, c2=0.01), QPSK, antennas=ARRAY), 6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("with_prior", [False, True])
def test_the_kernels_give_the_logits_of_the_torch_path(name, with_prior):
    link, snr_db = LINKS[name]
    frames = link(9, snr_db, seeded(), DOUBLE)
    prior = some_prior(frames.bits) if with_prior else None
    compiled, plain = (
        on(link, nt.BeamSearch, max_paths=11, window=16, backend=backend)
        for backend in ("auto", "torch")
    )
    found, expected = (d(*frames.observation, prior=prior) for d in (compiled, plain))
    torch.testing.assert_close(found.logits, expected.logits, rtol=1e-6, atol=1e-6)
    assert torch.equal(found.budget_hit, expected.budget_hit)
    single = compiled(*Observation(*frames.observation).to(torch.complex64), prior=prior)
    # Rounding can move a path across the cut, which changes the logits that it is the rival for.
    assert torch.isclose(single.logits.double(), expected.logits, 1e-2, 1e-2).float().mean() > 0.98


@pytest.mark.parametrize(
    ("size", "width", "gap"), [(5, 8, 0), (64, 16, 3), (67, 16, 0), (99, 20, 40)]
)
@pytest.mark.parametrize("backwards", [False, True])
def test_windows_decide_each_symbol_once_and_never_free_it_again(size, width, gap, backwards):
    decided = []
    for free, wanted in windows(size, 2, width, gap, backwards):
        assert len(set(free)) == len(free) and not set(free) & set(decided)
        decided += free[:wanted].tolist()
    assert sorted(decided) == list(range(2 * size))


def test_a_frames_answer_depends_on_neither_threads_nor_batch():
    link = paper_link(16)
    detector, frames = on(link, nt.BeamSearch), link(101, torch.linspace(10, 60, 101), seeded())
    alone = detector(*frames[7:70].observation)
    torch.set_num_threads(2)
    try:
        together = detector(*frames.observation)
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(together.logits[7:70], alone.logits, rtol=1e-4, atol=1e-3)
    assert torch.equal(together.budget_hit[7:70], alone.budget_hit)
    assert together.budget_hit[:10].all() and not together.budget_hit[-40:].any()


def test_an_answer_that_is_not_marked_fits_as_well_as_what_was_sent():
    link = paper_link(16)
    frames = link(16_000, 22.0, seeded())
    # A frame loses its path beyond the reach with a chance near exp(-reach).
    found = on(link, nt.BeamSearch, reach=14)(*frames.observation)
    sent = link.constellation.map(frames.bits)
    worse = (
        squared_residual(link, frames, found.symbols) > squared_residual(link, frames, sent) + 0.01
    )
    wrong = (found.bits != frames.bits).any(1)
    assert (wrong & ~found.budget_hit).sum() > 20 and not (worse & ~found.budget_hit).any()


@pytest.mark.parametrize(
    "waveform",
    [nt.NAFDM(300), nt.NAFDM(300, 0.97), nt.AFDM(300), nt.OTFS(96), Scrambled(96)],
    ids=["edge", "narrow gap", "ring", "otfs", "own"],
)
def test_clean_long_frames_have_no_errors(waveform):
    link = nt.Link(waveform, nt.QAM(16))
    frames = link(100, 39.0, seeded())
    found = on(link, nt.BeamSearch)(*frames.observation)
    assert torch.equal(found.bits, frames.bits) and not found.budget_hit.any()


def test_later_sweeps_mend_frames_that_lost_the_path():
    link = paper_link(16, num_subcarriers=256)
    frames, qam = link(1500, 29.0, seeded()), link.constellation
    detector, seen = on(link, nt.BeamSearch, reach=3), Observation(*frames.observation)
    first = detector._sweeps(frames.channel.delays, 1)[0].run(seen, None, True, 512)
    before, after = (
        squared_residual(link, frames, symbols)
        - squared_residual(link, frames, qam.map(frames.bits))
        for symbols in (qam.decide(first.dropped), detector(*seen).symbols)
    )
    assert (after < before + 0.1).all() and 3 * (after > 1).sum() < (before > 1).sum()


@pytest.mark.parametrize(("size", "share"), [(32, 0.1), (32, 0), (256, 0.01)])
def test_noise_that_is_understated_costs_few_errors(size, share):
    link = paper_link(num_subcarriers=size)
    frames = link(2**15 // size, 20.0, seeded())
    received, channel, noise_var = frames.observation
    found = on(link, nt.BeamSearch)(received, channel, share * noise_var)
    assert (found.bits != frames.bits).float().mean() < 2e-4


def test_a_frame_that_nothing_fits_is_marked_and_has_small_logits():
    link = paper_link(16)
    frames = link(40, 40.0, seeded())
    found = on(link, nt.BeamSearch)(frames.received.roll(1, 0), frames.channel, frames.noise_var)
    assert found.budget_hit.float().mean() > 0.9 and found.logits.abs().median() < 2


@pytest.mark.slow
def test_behind_a_channel_estimate_it_keeps_its_lead_over_windowed_ep():
    link = nt.Link(nt.NAFDM(256), nt.QAM(16), pilot=nt.GapPilot())
    frames = link(300, 27.0, seeded())
    beam, ep = (
        nt.Receiver(link, cls.pretrained(link.waveform, link.constellation))(
            frames.received, frames.noise_var
        ).bits
        for cls in (nt.BeamSearch, nt.WindowedEP)
    )
    assert 3 * (beam != frames.bits).sum() < (ep != frames.bits).sum()


@BACKENDS
def test_a_dead_channel_gives_no_information_and_is_marked(backend):
    link = paper_link(16, num_subcarriers=8)
    received, channel, noise_var = link(3, 20.0, seeded()).observation
    detector = on(link, nt.BeamSearch, max_paths=6, backend=backend)
    found = detector(received, nt.Channel(0 * channel.taps), noise_var)
    assert found.logits.abs().max() < 1e-3 and found.budget_hit.all()


def test_a_long_frame_needs_no_dense_matrix_and_other_waveforms_say_why_they_do(monkeypatch):
    for owner in (nt.Channel, nt.Waveform):
        monkeypatch.delattr(owner, "matrix")
    link = paper_link(16, num_subcarriers=4096)
    frames = link(3, 35.0, seeded())
    assert torch.equal(on(link, nt.BeamSearch)(*frames.observation).bits, frames.bits)
    with pytest.raises(nt.InputError, match=r"OTFS has no chirps.*use windowed_ep"):
        nt.BeamSearch(nt.OTFS(4096), QPSK)(*frames.observation)


@pytest.mark.parametrize("option", [{"max_paths": 0}, {"reach": -1}, {"window": 2.5}])
def test_a_bad_option_is_named(option):
    with pytest.raises(nt.InputError, match=next(iter(option))):
        on(paper_link(), nt.BeamSearch, **option)


def test_the_learned_values_get_the_same_gradients_behind_the_kernel():
    link, gradients = paper_link(), []
    frames = link(8, 8.0, seeded(), DOUBLE)
    for backend in ("auto", "torch"):
        detector = on(link, nt.BeamSearch, max_paths=8, backend=backend)
        with torch.enable_grad():
            loss = detector(*frames.observation).logits.sigmoid().square().sum()
        gradients.append(torch.cat(torch.autograd.grad(loss, list(detector.parameters()))))
    torch.testing.assert_close(*gradients)
    assert gradients[0].all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_faded_frames_go_to_ep_and_the_others_keep_their_answer(backend):
    link = paper_link()
    frames = link(48, torch.tensor([-3.0, 25.0]).repeat(24), seeded())
    ours, searched = (
        on(link, nt.BeamSearch, max_paths=16, hand_over=flag, backend=backend).requires_grad_(False)
        for flag in (None, False)
    )
    found, before = ours(*frames.observation), searched(*frames.observation)
    ep = nt.UnfoldedEP(link.waveform, link.constellation, 5, 0.7, 0.002, 0.05, "clip")
    close(found.logits[::2], ep(*frames[::2].observation).logits.detach(), 1e-3)
    close(found.logits[1::2], before.logits[1::2], 1e-3)
    assert found.budget_hit[::2].all() and ours.state_dict().keys() == searched.state_dict().keys()


@pytest.mark.parametrize(("order", "snr_db"), [(4, 5), (4, 12), (16, 10)])
@torch.no_grad()
def test_handing_over_makes_fewer_errors_than_the_whole_search(order, snr_db):
    link = paper_link(order)
    frames = link(20_000 if snr_db == 12 else 1000, snr_db, seeded())
    ours, searched = (
        (on(link, nt.BeamSearch, hand_over=flag)(*frames.observation).bits != frames.bits).sum(1)
        for flag in (True, False)
    )
    saved = (searched - ours).double()
    assert saved.mean() > 2 * saved.std() / len(saved) ** 0.5


@torch.no_grad()
def test_a_sure_prior_keeps_a_faded_frame_with_the_search():
    link = paper_link()
    frames = link(16, 3.0, seeded())
    prior = 12.0 * (2 * frames.bits - 1)
    ours, searched = (
        on(link, nt.BeamSearch, hand_over=flag)(*frames.observation, prior=prior).logits
        for flag in (True, False)
    )
    strong = frames.channel.power() > 0.5
    assert strong.any() and torch.equal(ours[strong], searched[strong])


@torch.enable_grad()
def test_a_batch_that_is_faded_throughout_still_trains_and_leaves_the_waveform_free():
    link = paper_link(learnable=True)
    beam = on(link, nt.BeamSearch)
    beam(*link(4, -10.0, seeded()).observation).logits.square().sum().backward()
    assert beam.log_listed_scale.grad == 0
    assert all(value.grad is not None for value in link.waveform.parameters())


def test_a_subclass_without_the_option_searches_as_before_and_loads_again(tmp_path):
    class Narrow(nt.BeamSearch):
        def __init__(self, waveform, constellation, paths=8):
            super().__init__(waveform, constellation, paths)

    link = paper_link()
    nt.save_detector(beam := on(link, Narrow), tmp_path / "weights.pt")
    stored = StoredDetector.read(tmp_path / "weights.pt")
    assert (
        not beam.hand_over and not stored.build(link.waveform, link.constellation, Narrow).hand_over
    )
