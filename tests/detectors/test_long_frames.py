"""VAMP, windowed EP and the MRC equaliser, against their definitions."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import on
from support import DOUBLE, ber_and_error, close, paper_a, paper_link, seeded

import nafdm_torch as nt
from nafdm_torch.detectors.common.window_grams import window_grams
from nafdm_torch.simulation import StopRule, simulate


def pretrained(link, cls):
    return cls.pretrained(link.waveform, link.constellation)


def test_untrained_vamp_is_the_textbook_iteration():
    link = paper_link(num_subcarriers=12)
    frames, a = link(1, 12.0, seeded(), DOUBLE), paper_a(12, 0.85, 5 / 24, 0)
    h, r, noise = frames.channel.matrix()[0].numpy(), frames.received[0].numpy(), 10**-1.2
    ici, level = np.linalg.norm(a @ a.conj().T - np.eye(12)) ** 2 / 12, 0.5**0.5
    p, v = np.zeros(12), 1.0
    for layer in on(link, nt.UnfoldedVAMP, iterations=4)(*frames.observation, trace=True).layers:
        solve = np.linalg.inv(h.conj().T @ h + noise / v * np.eye(12)) @ h.conj().T
        gain = np.trace(solve @ h).real / 12
        z, tau = p + a @ solve @ (r - h @ a.conj().T @ p) / gain, v * (1 / gain - 1 + ici)
        close(layer.equalized[0], z, 1e-6)
        m = level * (np.tanh(2 * level * z.real / tau) + 1j * np.tanh(2 * level * z.imag / tau))
        w = 1 - np.mean(np.abs(m) ** 2)
        d = min(w / tau, 0.9)
        p, v = (
            p + 0.7 * ((m - d * z) / (1 - d) - p),
            min(1, v + 0.7 * (w / (1 - d) + 0.02 * tau - v)),
        )


@pytest.mark.parametrize("branches", [None, 5])
def test_the_mrc_equaliser_is_the_published_loop(branches):
    link = nt.Link(nt.AFDM(16), nt.QAM(4))
    frames, a = link(1, 15.0, seeded(), DOUBLE), paper_a(16, 1, 5 / 32, 0)
    h = a @ frames.channel.matrix()[0].numpy() @ a.conj().T
    left, x = a @ frames.received[0].numpy(), np.zeros(16, complex)
    detector = on(link, nt.MRCDFE, iterations=3, branches=branches)
    for layer in detector(*frames.observation, trace=True).layers:
        for k in range(16):
            rows = np.argsort(-np.abs(h[:, k]))[:branches]
            energy = np.sum(np.abs(h[rows, k]) ** 2)
            new = (h[rows, k].conj() @ left[rows] + energy * x[k]) / (energy + 10**-1.5)
            left[rows] -= h[rows, k] * (new - x[k])
            x[k] = new
        close(layer.equalized[0], x)


def test_the_mrc_equaliser_converges_to_mmse_on_afdm():
    link = nt.Link(nt.AFDM(), nt.QAM(4))
    observation = link(20, 8.0, seeded(), DOUBLE).observation
    last = on(link, nt.MRCDFE, iterations=300)(*observation, trace=True).layers[-1]
    close(last.equalized, nt.equalize(link.waveform, *observation)[0].numpy(), 1e-6)


@given(
    st.integers(4, 70),
    st.lists(st.integers(-6, 9), min_size=1, max_size=4),
    st.sampled_from(["cyclic", "chirp"]),
    st.integers(0, 99),
)
def test_a_windows_gram_matrix_is_that_block_of_the_dense_one(size, delays, prefix, seed):
    waveform, width = nt.NAFDM(size, 0.8, 0.031, 0.002 * (seed % 2), prefix=prefix), min(size, 9)
    taps = torch.randn(3, len(delays), size, dtype=DOUBLE, generator=seeded(seed))
    channel = waveform.behind_prefix(nt.Channel(taps, delays))
    link, starts = (
        channel.matrix() @ waveform.matrix().mH,
        [0, size - width, seed % (size - width + 1)],
    )
    found = window_grams(waveform, channel, width)(torch.tensor([2, 0, 2]), torch.tensor(starts))
    for gram, frame, start in zip(found, (2, 0, 2), starts, strict=True):
        columns = link[frame, :, start : start + width]
        close(gram, (columns.mH @ columns).numpy())


@pytest.mark.parametrize(
    ("waveform", "order", "labels"),
    [
        (nt.NAFDM(256), 4, "default"),
        (nt.NAFDM(75, c2=0.003), 16, "matlab"),
        (nt.NOTFS(72), 4, "default"),
        (nt.NAFDM(41), 2, "ts38211"),
        (nt.NAFDM(3), 4, "default"),
    ],
)
@pytest.mark.parametrize("snr_db", [10.0, 22.0])
@torch.no_grad()
def test_windowed_eps_kernels_agree_with_its_torch_path(waveform, order, labels, snr_db):
    link = nt.Link(waveform, nt.QAM(order, labels))
    frames = link(19, snr_db, seeded(), DOUBLE)
    compiled, plain = (on(link, nt.WindowedEP, backend=b) for b in ("auto", "torch"))
    expected = plain(*frames.observation).logits
    torch.testing.assert_close(compiled(*frames.observation).logits, expected, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(
        compiled(*frames[3:5].observation).logits, expected[3:5], rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("size", [33, 48, 75, 256])
@torch.no_grad()
def test_every_unsettled_symbol_gets_a_window(size):
    link = paper_link(num_subcarriers=size)
    detector = on(link, nt.WindowedEP, settled_logit=1e9, rounds=3)
    detector.calibration.log_weights.copy_(torch.tensor([0.0, -50, 30]))
    *_, vamp, output = detector(*link(4, 30.0, seeded(), DOUBLE).observation, trace=True).layers
    assert ((output.logits - vamp.logits).abs() > 1e-6).all()


@torch.no_grad()
def test_windows_remove_vamps_floor():
    link = paper_link(num_subcarriers=256)
    detectors = {"vamp": on(link, nt.UnfoldedVAMP), "windows": pretrained(link, nt.WindowedEP)}
    vamp, windows = simulate(link, detectors, [30.0], StopRule(None, 4000)).values()
    assert vamp.frame_errors > 10 and windows.frame_errors <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "size", "snr_db", "frames"),
    [(nt.UnfoldedVAMP, 32, 18.7, 100_000), (nt.WindowedEP, 256, 17.5, 20_000)],
)
@pytest.mark.filterwarnings("error")
def test_shipped_weights_reach_a_ber_of_1e_4(cls, size, snr_db, frames):
    link = paper_link(num_subcarriers=size)
    (tally,) = simulate(
        link, {"it": pretrained(link, cls)}, [snr_db], StopRule(None, frames)
    ).values()
    ber, error = ber_and_error(tally, link.frame_bits)
    assert ber < 1e-4 + 2 * error


def test_training_halves_vamps_errors():
    link = paper_link()
    detectors = {"before": on(link, nt.UnfoldedVAMP), "after": pretrained(link, nt.UnfoldedVAMP)}
    before, after = simulate(link, detectors, [20.0], StopRule(None, 50_000)).values()
    assert after.bit_errors < before.bit_errors / 2


@torch.no_grad()
def test_windowed_eps_logits_state_its_errors():
    link = paper_link(num_subcarriers=256)
    frames = link(1000, 11.0, seeded())
    logits = pretrained(link, nt.WindowedEP)(*frames.observation).logits
    wrong, stated = (logits > 0) != frames.bits, torch.sigmoid(-logits.abs())
    for low, high in ((0, 1), (1, 3), (3, 6)):
        chosen = (logits.abs() >= low) & (logits.abs() < high)
        assert 0.5 < wrong[chosen].sum() / stated[chosen].sum() < 2


@pytest.mark.parametrize("cls", [nt.UnfoldedVAMP, nt.WindowedEP])
def test_long_frames_train_and_run_without_a_dense_matrix(monkeypatch, cls):
    for owner in (nt.Channel, nt.Waveform):
        monkeypatch.delattr(owner, "matrix")
    link = paper_link(num_subcarriers=4096)
    detector, frames = on(link, cls), link(2, 13.0, seeded())
    logits = detector(*frames.observation).logits
    torch.nn.functional.binary_cross_entropy_with_logits(logits, frames.bits.float()).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in detector.parameters())
    with torch.no_grad():
        assert (detector(*frames.observation).bits != frames.bits).float().mean() < 0.02


@pytest.mark.parametrize("cls", [nt.UnfoldedEP, nt.UnfoldedVAMP, nt.WindowedEP])
@pytest.mark.filterwarnings("error")
def test_weights_serve_another_length_without_a_warning(cls):
    assert cls.pretrained(nt.NAFDM(1024), nt.QAM(4)).waveform.num_subcarriers == 1024
    with pytest.warns(nt.LinkMismatchWarning, match=r"for waveform.c1=[^,]*$"):
        cls.pretrained(nt.NAFDM(1024, c1=0.01), nt.QAM(4))


@torch.no_grad()
def test_undamped_oamp_makes_the_errors_of_double_precision():
    link = nt.Link(nt.AFDM(1024), nt.QAM(4))
    oamp = nt.UnfoldedVAMP(link.waveform, link.constellation, damping=1, variance_floor=1e-9)
    received, channel, noise_var = link(32, 16.0, seeded()).observation
    exact = oamp(received.to(torch.cdouble), channel.to(torch.cdouble), noise_var.double())
    assert torch.equal(oamp(received, channel, noise_var).bits, exact.bits)


@torch.no_grad()
def test_mrc_dfe_reaches_the_lmmse_by_default_where_30_sweeps_fall_short():
    link = nt.Link(nt.AFDM(), nt.QAM(16))
    frames = link(200, 60.0, seeded())
    limit, early, mmse = (
        (detector(*frames.observation).bits != frames.bits).float().mean()
        for detector in (on(link, nt.MRCDFE), on(link, nt.MRCDFE, iterations=30), on(link, nt.MMSE))
    )
    assert limit == mmse < 1e-3 and early > 1e-2
