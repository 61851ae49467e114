"""State evolution, the union bound, slopes and EXIT charts, against counts and exact values."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import on
from scipy.special import ndtr
from support import paper_link, read_rows, seeded

import nafdm_torch as nt
from nafdm_torch import analysis
from nafdm_torch.analysis.exit import information
from nafdm_torch.simulation.crossing import slope

BARE = {"baselines": False, "multiplications": False}
FLAT = nt.DoublySelectiveChannel(1, max_doppler=0)


@pytest.mark.slow
def test_state_evolution_follows_precoded_vamp_layer_by_layer():
    link = nt.Link(nt.Precoded(nt.NAFDM(1024).filled()), nt.QAM(4))
    vamp = on(link, nt.UnfoldedVAMP, iterations=8, damping=1.0)
    options = {"sampling": "fades", "precision": 0.2, "by_layer": True, "theory": "state_evolution"}
    results = nt.evaluate(link, {"vamp": vamp}, [11.5, 17.5], **options, **BARE)
    rates = [row["ber"] for row in results.rows()]
    assert rates[0] > 5e-3 and rates[1] < 2e-4
    for theory, counted in zip(results.baselines, rates, strict=True):
        assert 1 / 1.5 < theory.ber / counted < 1.5
    by_layer = {point["snr_db"]: point["ber"] for point in results.theory["layers"]}
    for row in results.layer_rows():
        assert 1 / 1.5 < by_layer[row["snr_db"]][row["layer"] - 1] / row["ber"] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 16])
def test_without_interference_state_evolution_is_the_closed_form(order):
    link = nt.Link(nt.Precoded(nt.OFDM(2048)), nt.QAM(order), nt.AWGNChannel())
    layers = analysis.state_evolution_by_layer(link, [3, 12], 3)
    np.testing.assert_allclose(layers.T, [analysis.awgn_ber(order, [3, 12])] * 3, rtol=0.02)


@pytest.mark.slow
def test_state_evolution_says_where_it_does_not_hold():
    link = nt.Link(nt.AFDM(8), nt.QAM(4), FLAT, amplifier=nt.Amplifier())
    with pytest.warns(nt.ResultWarning, match="no precoder.*8 symbols are under 256.*hardware"):
        (ber,) = analysis.state_evolution(link, 40)
    assert ber == pytest.approx(analysis.rayleigh_ber(4, 40), rel=0.2)
    with pytest.raises(nt.InputError, match="square QAM"):
        analysis.state_evolution(nt.Link(nt.AFDM(8), nt.PSK(8)), 10)


@pytest.mark.parametrize("qam", [nt.QAM(4), nt.PSK(8)], ids=["4QAM", "8PSK"])
def test_the_union_bound_is_the_sum_over_all_pairs_of_frames(qam):
    link = nt.Link(nt.NAFDM(2, 0.8, cp_length=1), qam, nt.AWGNChannel())
    bits = torch.tensor(list(itertools.product((0, 1), repeat=link.frame_bits)))
    sent = link.modulate(bits, torch.complex128)
    distances, wrong = (
        (sent[:, None] - sent).norm(dim=-1),
        (bits[:, None] != bits).double().mean(-1),
    )
    exact = (wrong.numpy() * ndtr(-distances.numpy() * (10 / 2) ** 0.5)).sum(1).mean()
    assert analysis.union_bound(link, [10]) == pytest.approx([exact], rel=1e-6)


def test_for_one_bpsk_symbol_the_union_bound_is_exact():
    link = nt.Link(nt.OFDM(1), nt.QAM(2), FLAT, antennas=nt.Antennas(3))
    exact = analysis.mrc_ber(2, [0, 30], 3)
    np.testing.assert_allclose(analysis.union_bound(link, [0, 30]), exact, rtol=1e-5)
    assert analysis.diversity_order(link) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the frame has too many")
@pytest.mark.parametrize(("size", "order", "alpha"), [(8, 2, 1.0), (6, 4, 0.85)])
def test_the_union_bound_lies_above_ml_and_has_its_slope(size, order, alpha):
    channel = nt.DoublySelectiveChannel(2, max_doppler=0.5)
    link = nt.Link(
        nt.NAFDM.matched(channel, num_subcarriers=size, alpha=alpha), nt.QAM(order), channel
    )
    options = {"sampling": "fades", "theory": ["union_bound"], "max_frames": 50_000}
    results = nt.evaluate(link, {"ml": on(link, nt.SphereDecoder)}, [10, 25, 35], **options, **BARE)
    bound = [point.ber for point in results.baselines]
    assert all(row["ber_high_fades"] < own for row, own in zip(results.rows(), bound, strict=True))
    measured, theirs = results.slope("ml"), math.log10(bound[1] / bound[2])
    assert abs(measured.value - theirs) < measured.high - measured.low
    assert results.theory["diversity_order"] == 2 == round(theirs)


@pytest.mark.parametrize(
    ("link", "reason"),
    [
        (lambda: paper_link(16), "128 bits, above 64"),
        (lambda: nt.Link(nt.AFDM(8), nt.QAM(2), amplifier=nt.Amplifier()), "hardware"),
        (lambda: nt.Link(nt.AFDM(8), nt.QAM(2), csi=nt.ImperfectCSI(0.1)), "kappa"),
    ],
)
def test_a_link_without_a_union_bound_is_refused_before_any_count(link, reason, tmp_path):
    link = link()
    with pytest.raises(nt.InputError, match=reason):
        nt.evaluate(link, {"it": on(link, nt.MMSE)}, 10, output_dir=tmp_path, theory="union_bound")
    assert not (tmp_path / "results.json").exists()


@given(st.floats(0.5, 8), st.floats(0.01, 0.5))
def test_the_slope_of_a_straight_line_and_its_interval(order, spread):
    rows = []
    for snr in (0, 20, 25, 30):
        ber = 10 ** (-order * snr / 10) if snr else 1e-30
        rows.append(
            {"snr_db": snr, "ber": ber, "ber_low": ber / 10**spread, "ber_high": ber * 10**spread}
        )
    value, low, high = slope(rows, "ber", None)
    assert value == pytest.approx(order) and high - low == pytest.approx(2 * 2**0.5 * spread)
    assert slope(rows, "ber", (21, 29)).value is None


@pytest.mark.parametrize(("spread", "bits"), [(0, 0), (2.0435, 0.5), (20, 1)])
def test_information_is_that_of_gaussian_logits_at_any_scale(spread, bits):
    sent = torch.randint(2, (200_000,), generator=seeded())
    logits = spread**2 * (sent - 0.5) + spread * torch.randn(200_000, generator=seeded(1))
    assert information(7 * logits, sent) == pytest.approx(bits, abs=0.01)


class Matched(torch.nn.Module):
    """An outsider's detector that takes a prior, and adds the matched filter's logits to it."""

    def __init__(self, link):
        super().__init__()
        self.waveform, self.qam = link.waveform, link.constellation

    def forward(self, received, channel, noise_var, prior=None):
        symbols = nt.LinearSystem(self.waveform, channel).adjoint(received)
        return self.qam.demap(symbols, noise_var[:, None]) + (0 if prior is None else prior)


def test_an_exit_curve_is_level_without_interference_and_rises_with_it():
    link = nt.Link(nt.OFDM(32), nt.QAM(4), nt.AWGNChannel())
    # At this SNR a bit of 4QAM carries a half.
    rows = analysis.exit_chart(link, {"mine": Matched(link)}, 0.187, 1024)
    assert [rows[0]["prior"], round(rows[-1]["prior"], 3)] == [0, 1]
    assert all(row["extrinsic"] == pytest.approx(0.5, abs=0.015) for row in rows)
    link = paper_link()
    with pytest.warns(nt.SettingWarning, match="on soft, which cannot be given a prior"):
        rows = analysis.exit_chart(
            link, {"mmse": on(link, nt.MMSE), "soft": on(link, nt.SoftID)}, 8, 256
        )
    assert rows[-1]["extrinsic"] > rows[0]["extrinsic"] + 0.15
    with pytest.raises(nt.InputError, match="needs a detector that takes a prior"):
        analysis.exit_chart(link, {"soft": on(link, nt.SoftID)}, 8)


def test_the_command_draws_exit_charts_and_layers(run, refused):
    settings = "code=ldpc", "code.rate=1/2", "detectors=[unfolded_vamp]", "snr_db=4"
    settings += "stop.max_frames=20", "output_dir=out"
    run("evaluate", *settings, "theory=[exit]", "by_layer=true")
    decoder = [row for row in read_rows("out/exit.csv") if row["detector"] == "decoder"]
    prior, extrinsic = (
        np.array([row[k] for row in decoder], float) for k in ("prior", "extrinsic")
    )
    # The area above a decoder's curve is at least the code's rate, and little more for a good one.
    assert 0.5 < 1 - np.trapezoid(extrinsic, prior) < 0.6
    layers = read_rows("out/layers.csv")
    assert len(layers) == 10 and float(layers[-1]["ber"]) < float(layers[0]["ber"]) < 0.5
    for x in ("layer", "prior"):
        run("plot", "out", "-x", x, "-o", x)
    assert all(Path(name).exists() for name in ("out/exit.png", "out/layers.png", "prior.tex"))
    assert "has no point snr_db=9" in refused("plot", "out", "-x", "layer", "--snr-db", "9")
    run("evaluate", *settings, "overwrite=true")
    assert not [*Path("out").glob("exit.*"), *Path("out").glob("layers.*")]
    assert "without their layers" in refused("evaluate", *settings, "by_layer=true")
    assert "theory=union is" in refused("evaluate", *settings, "theory=union")


def test_the_last_layer_has_the_answers_errors_and_the_counts_stay():
    link = paper_link()
    detectors = {"vamp": on(link, nt.UnfoldedVAMP, iterations=3)}
    both = [nt.evaluate(link, detectors, 12, None, 200, by_layer=b, **BARE) for b in (False, True)]
    errors = [row["bit_errors"] for row in both[1].layer_rows()]
    assert errors[0] > errors[1] > errors[2] == both[0].rows()[0]["bit_errors"]
    assert both[1].rows()[0]["bit_errors"] == errors[2] and not both[0].layer_rows()
