"""Alphabets of any points: their sums, their files, and the detectors on them."""

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import on
from scipy.special import expit, logsumexp
from support import DOUBLE, close, normal, seeded

import nafdm_torch as nt
from nafdm_torch.files.arrays import Format, write_arrays

DETECTORS = [nt.MMSE, nt.SoftID, nt.UnfoldedSoftID, nt.UnfoldedPIC, nt.UnfoldedVAMP, nt.UnfoldedEP]
POINTS = np.array([1 + 2j, -0.5 + 1j, 1.5 - 1j, -2 - 0.25j])
UNIT = POINTS / np.sqrt(np.mean(abs(POINTS) ** 2))


def flips_to_neighbours(alphabet):
    points, labels = alphabet.exact_points(), alphabet.point_labels
    apart = (points[:, None] - points).abs().fill_diagonal_(9)
    return (labels[:, None] != labels).sum(-1)[apart < apart.min() * 1.001].double()


@given(st.integers(1, 7), st.integers(0, 1000), st.booleans())
@torch.no_grad()
def test_soft_values_equal_the_sums_over_all_points(width, seed, learnable):
    given_, z = normal(2**width, seed=seed), normal(20, seed=seed + 1)
    alphabet = nt.Constellation(given_, learnable).double()
    points, bits = alphabet.points.numpy(), alphabet.point_labels.numpy()
    close(points, given_ / given_.abs().square().mean().sqrt())
    scores = -(abs(z.numpy()[:, None] - points) ** 2) / 0.3
    for total, max_log in ((np.max, True), (logsumexp, False)):
        wanted = np.stack(
            [total(scores[:, b == 1], 1) - total(scores[:, b == 0], 1) for b in bits.T], 1
        )
        close(logits := alphabet.demap(z, 0.3, max_log), wanted.ravel())
    probability = expit(wanted[:, None] * (2 * bits - 1)).prod(-1)
    close(alphabet.soft_symbols(logits), mean := probability @ points)
    close(alphabet.map(logits.sigmoid()), mean)
    variance = (probability * abs(points - mean[:, None]) ** 2).sum(1)
    close(alphabet.log_variance(logits).exp(), variance)
    close(alphabet.moments(alphabet.prior_scores(logits))[1].sum(-1), variance)


@pytest.mark.parametrize("order", [2, 4, 8, 64])
def test_psk_lies_on_a_circle_with_gray_labels(order):
    psk = nt.PSK(order)
    close(psk.exact_points().abs(), 1)
    assert psk.points[0] == 1 and (flips_to_neighbours(psk) == 1).all()
    assert isinstance(psk, nt.Constellation) and psk.name == f"{order}PSK"


@pytest.mark.parametrize(("order", "side", "energy"), [(32, 6, 20), (128, 12, 82), (512, 24, 330)])
def test_a_cross_is_a_square_without_its_corners(order, side, energy):
    qam = nt.QAM(order)
    places = torch.view_as_real(qam.exact_points() * energy**0.5).abs()
    close(places % 2, 1, 1e-9)
    assert places.max().round() == side - 1 and places.amin(1).max().round() == 2 * side // 3 - 1
    assert flips_to_neighbours(qam).mean() < 1.16 and not qam.is_square


@pytest.mark.parametrize(
    ("order", "rings"), [(16, {1: 4, 2.85: 12}), (32, {1: 4, 2.84: 12, 5.27: 16})]
)
def test_apsk_has_the_rings_of_dvb_s2(order, rings):
    points = nt.APSK(order).exact_points()
    for radius, count in rings.items():
        ring = points[(points.abs() / points.abs().min() - radius).abs() < 1e-9]
        assert len(ring) == count
        close(ring.angle().sort()[0].diff(), 2 * np.pi / count)
    assert points[0].angle().item() == pytest.approx(np.pi / 4)
    assert flips_to_neighbours(nt.APSK(order)).mean() < 1.5


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: nt.Constellation([1, -1, 1j]), "holds 3 points, but needs a power of 2"),
        (lambda: nt.Constellation([1]), "holds 1 point,"),
        (lambda: nt.Constellation([1, -1, 1j, -1]), "repeated point: numbers 1 and 3"),
        (lambda: nt.Constellation([0, 0]), "repeated"),
        (lambda: nt.Constellation([1, float("nan")]), r"NaN.*\[1\]"),
        (lambda: nt.Constellation([]), "not empty"),
        (lambda: nt.Constellation(np.ones((4, 4))), "shape"),
        (lambda: nt.Constellation([[1], [1, 2]]), "must be numbers"),
        (lambda: nt.Constellation("absent.csv"), "does not exist"),
        (lambda: nt.Constellation.pretrained(16), "there are awgn with 64"),
        (lambda: nt.PSK(6), "no power of 2"),
        (lambda: nt.APSK(64), "16 or 32"),
        (lambda: nt.APSK(32, [3, 2]), "must rise"),
        (lambda: nt.QAM(32, "matlab"), "for square QAM"),
        (lambda: nt.QAM(32).levels(), "no levels"),
    ],
)
def test_bad_points_are_refused(make, said):
    with pytest.raises(nt.InputError, match=said):
        make()


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n-0.5,1\n1.5,-1\n-2,-0.25\n",
        "\ufeffI;Q\r\n1;2\r\n-0,5;1\r\n1,5;-1\r\n-2;-0,25\r\n",
        "# imag real\n2 1\n1 -0.5\n-1 1.5\n-0.25 -2\n",
        "1\t-0.5\t1.5\t-2\n2\t1\t-1\t-0.25",
        "1+2i,-0.5+1i,1.5-1i,-2-0.25i\n",
        "   1.0000 + 2.0000i\n  -0.5000 + 1.0000i\n   1.5000 - 1.0000i\n  -2.0000 - 0.2500i\n",
        " (1.0e+00+2.0e+00j)\n (-5.0e-01+1.0e+00j)\n (1.5e+00-1.0e+00j)\n (-2.0e+00+-2.5e-01j)\n",
        ",0\n0,(1+2j)\n1,(-0.5+1j)\n2,(1.5-1j)\n3,(-2-0.25j)\n",
        ",real,imag\n1,-0.5,1\n0,1,2\n2,1.5,-1\n3,-2,-0.25\n",
        '"","Re","Im"\n"1",1,2\n"2",-0.5,1\n"3",1.5,-1\n"4",-2,-0.25\n',
        "bits,In-phase,Quadrature\n11,-2,-0.25\n10,1.5,-1\n01,-0.5,1\n00,1,2\n",
    ],
)
def test_a_table_is_read_as_tools_write_it(text, tmp_path):
    (path := tmp_path / "points.csv").write_bytes(text.encode())
    close(nt.Constellation(path).exact_points(), UNIT)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "holds no points"),
        ("real,imag\n", "not empty"),
        ("0,1,2\n1,2,3\n2,3,4\n3,4,5\n", "3 columns and no header"),
        ("radius,angle\n1,0\n1,90\n", "line 1: 'radius,angle' is neither"),
        ("real\n1\n2\n", "line 1"),
        ("1,2\n(0.5),1\n", "line 2: .* is no number"),
        ("1,2\n#N/A,1\n3,4\n", "line 2: .* is no number"),
        ("1,2\n3\n", "line 2: it has 1 values"),
        ("1,2\n3,x\n", "line 2: 'x' is no number"),
        ("1,2\n3,NaN\n", "NaN"),
        ("label,re,im\n0,1,2\n0,3,4\n", "each label once"),
    ],
)
def test_a_table_that_leaves_doubt_is_refused(text, said, tmp_path):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(nt.InputError, match=said):
        nt.Constellation(path)


def test_arrays_are_read_in_any_orientation_and_what_is_saved_comes_back(tmp_path):
    pairs = np.stack([POINTS.real, POINTS.imag], 1)
    np.save(tmp_path / "a.npy", pairs.T)
    scipy.io.savemat(tmp_path / "b.mat", {"const": POINTS})
    write_arrays(tmp_path / "c.mat", {"points": pairs, "M": np.array(4.0)}, Format.MAT_73)
    for ending in ("csv", "mat", "npz", "npy"):
        nt.Constellation(POINTS, learnable=True).save(tmp_path / f"saved.{ending}")
    for path in tmp_path.iterdir():
        close(nt.Constellation(str(path)).exact_points(), UNIT)
    scipy.io.savemat(tmp_path / "two.mat", {"a": POINTS, "b": POINTS})
    with pytest.raises(nt.InputError, match=r"holds a, b; .*name them points"):
        nt.Constellation(tmp_path / "two.mat")


@pytest.mark.parametrize("cls", DETECTORS)
@torch.no_grad()
def test_the_points_of_qam_are_detected_as_qam_is(cls):
    waveform, qam = nt.NAFDM(16, 0.9), nt.QAM(16)
    seen = nt.Link(waveform, qam)(8, 18.0, seeded(), DOUBLE).observation
    ours, theirs = (
        cls(waveform, one, backend="torch")(*seen) for one in (nt.Constellation(qam), qam)
    )
    torch.testing.assert_close(ours.logits, theirs.logits, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("cls", DETECTORS)
@pytest.mark.parametrize(
    "alphabet",
    [nt.PSK(2), nt.PSK(8), nt.APSK(16), nt.QAM(32), nt.Constellation(POINTS - POINTS.mean(), True)],
    ids=lambda one: one.name,
)
@torch.no_grad()
def test_kernels_take_any_points_and_agree_with_torch(cls, alphabet, monkeypatch):
    waveform = nt.NAFDM(16, 0.9)
    frames, in_torch = (
        nt.Link(waveform, alphabet, backend=backend)(19, 20.0, seeded())
        for backend in ("auto", "torch")
    )
    torch.testing.assert_close(frames.received, in_torch.received, rtol=0, atol=1e-5)
    priors = [{}]
    if cls in (nt.MMSE, nt.UnfoldedVAMP, nt.UnfoldedEP):
        priors.append(
            {"prior": 2 * frames.bits - 1 + normal(*frames.bits.shape, dtype=torch.float32)}
        )
    wanted = [cls(waveform, alphabet, backend="torch")(*frames.observation, **p) for p in priors]
    monkeypatch.setattr(nt.Detector, "_run_torch", None)
    for prior, theirs in zip(priors, wanted, strict=True):
        ours = cls(waveform, alphabet)(*frames.observation, **prior)
        gaps = (ours.logits - theirs.logits).norm(dim=1) / theirs.logits.norm(dim=1)
        assert gaps.median() < 1e-3 and (ours.bits != theirs.bits).float().mean() < 0.002
        torch.testing.assert_close(ours.symbols, alphabet.decide(ours.logits))


@pytest.mark.parametrize("alphabet", [nt.PSK(8), nt.APSK(16), nt.Constellation(POINTS)])
@pytest.mark.filterwarnings("ignore:.*sends the mean power")
@torch.no_grad()
def test_a_wide_beam_on_any_points_is_maximum_likelihood(alphabet):
    link = nt.Link(nt.NAFDM(3, 0.8), alphabet, nt.DoublySelectiveChannel(2, 1, 0.5))
    seen = link(40, 8.0, seeded(), DOUBLE).observation
    every = torch.cartesian_prod(*[torch.arange(alphabet.order)] * 3)
    candidates = alphabet.exact_points()[every]
    arrived = nt.LinearSystem(link.waveform, seen[1]).matrix() @ candidates.T
    best = (seen[0][..., None] - arrived).norm(dim=1).argmin(1)
    found = on(link, nt.BeamSearch, max_paths=4096, reach=1e4)(*seen)
    close(found.symbols, candidates[best])


@pytest.mark.parametrize("cls", [nt.BeamSearch, nt.WindowedEP])
@pytest.mark.slow
@torch.no_grad()
def test_long_frames_take_any_points(cls):
    link = nt.Link(nt.NAFDM(160, 0.9), nt.PSK(8))
    frames = link(6, 28.0, seeded())
    assert (on(link, cls)(*frames.observation).bits != frames.bits).float().mean() < 1e-3


def test_points_round_another_mean_send_no_more_power():
    with pytest.warns(nt.SettingWarning, match="mean power"):
        link = nt.Link(nt.SEFDM(32, 0.7), nt.Constellation([0, 1]))
    bits = torch.randint(2, (4000, 32), generator=seeded())
    assert link.modulate(bits).abs().square().mean() < 1.02


def test_psk_errs_as_theory_says():
    """On Gray 8PSK, nearly all wrong symbols are neighbours: 2 Q(sqrt(2 SNR) sin(pi / 8)) / 3."""
    link = nt.Link(nt.OFDM(), nt.PSK(8), nt.AWGNChannel())
    (row,) = nt.evaluate(link, {"it": on(link, nt.MMSE)}, 12, None, 4000).rows()
    wanted = scipy.special.erfc(10**0.6 * np.sin(np.pi / 8)) / 3
    assert row["ber"] == pytest.approx(wanted, rel=4 / row["bit_errors"] ** 0.5)


@pytest.mark.parametrize(("order", "snr_db", "gain_db"), [(64, 14, 0.5), (256, 22, 1.0)])
@pytest.mark.slow
def test_shipped_points_carry_more_than_qam(order, snr_db, gain_db):
    def rate(alphabet, snr):
        link, few = nt.Link(nt.AFDM(), alphabet), {"baselines": False, "multiplications": False}
        return nt.evaluate(link, {"it": on(link, nt.MMSE)}, snr, None, 2**15, **few).rows()[0]

    ours = rate(nt.Constellation.pretrained(order), snr_db)
    for rival in (order // 4, order):
        assert (
            ours["bit_metric_rate_high"] > rate(nt.QAM(rival), snr_db + gain_db)["bit_metric_rate"]
        )
