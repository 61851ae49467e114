"""Weighted fades: unbiased on every kind of link, honest of floors, and the same however split."""

import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import on
from scipy.special import j0
from support import counts, normal, paper_link, read_rows, seeded

import nafdm_torch as nt
from nafdm_torch.analysis.fades import PLAIN_SHARE, Fades
from nafdm_torch.channels import draw_gains
from nafdm_torch.simulation import Tally

BARE = {"baselines": False, "multiplications": False}
FLAT = nt.DoublySelectiveChannel(1, max_doppler=0)


def fades(link, detector, snr_db, **options):
    named = detector if isinstance(detector, dict) else {"it": detector}
    return nt.evaluate(link, named, snr_db, sampling="fades", **BARE, **options)


def plain(link, detector, snr_db, frames):
    return nt.evaluate(link, {"it": detector}, snr_db, None, frames, 1, **BARE).rows()[0]


def branches(count):
    link = nt.Link(nt.OFDM(8), nt.QAM(4), FLAT, antennas=nt.Antennas(count))
    return link, on(link, nt.MMSE)


def agree(ours, theirs, name="ber"):
    """Within 3.3 standard errors of their difference."""
    ends = (row.get(f"{name}_high_fades", row[f"{name}_high"]) for row in (ours, theirs))
    widths = (high - row[f"{name}_low"] for high, row in zip(ends, (ours, theirs), strict=True))
    return abs(ours[name] - theirs[name]) < 3.3 * math.hypot(*widths) / 3.92


class TwoDraws(nt.ChannelModel):
    """An outsider's model: a tap from each of two draws, and the second is not Gaussian."""

    def sample(self, batch_shape, num_samples, generator, dtype=torch.complex64):
        first, second = (draw_gains(batch_shape, count, generator, dtype) for count in (1, 2))
        taps = torch.cat([first, second.prod(-1, keepdim=True) + second[..., :1]], -1) / 3**0.5
        return nt.Channel(taps[..., None].expand(*taps.shape, num_samples))

    def delays(self, num_samples):
        return [0, 1]

    def max_doppler(self):
        return 0.0


class OwnDraw(TwoDraws):
    def sample(self, batch_shape, num_samples, generator, dtype=torch.complex64):
        taps = torch.randn(*batch_shape, 2, 1, dtype=dtype, generator=generator) / 2**0.5
        return nt.Channel(taps.expand(*batch_shape, 2, num_samples))


class Changing(TwoDraws):
    """Sums more gains for a large batch than for a small one."""

    def sample(self, batch_shape, num_samples, generator, dtype=torch.complex64):
        count = 1 if batch_shape[0] < 10 else 3
        gains = draw_gains(batch_shape, 2 * count, generator, dtype).unflatten(-1, (-1, 2)).sum(-2)
        return nt.Channel((gains / (2 * count) ** 0.5)[..., None].expand(*gains.shape, num_samples))


class InPieces(TwoDraws):
    def sample(self, batch_shape, num_samples, generator, dtype=torch.complex64):
        parts = (
            super(InPieces, self).sample([1], num_samples, generator) for _ in range(batch_shape[0])
        )
        return nt.Channel.cat(list(parts))


def rician(tmp_path):
    """Behind a stronger line of sight, small gains are no fade, and all frames are plain."""
    (tmp_path / "site.csv").write_text("delay_ns,power_db,k_factor\n0,0,0.05\n1000,-3,0\n")
    return nt.ProfileChannel(tmp_path / "site.csv")


LINKS = {
    "paper": lambda _: {},
    "eva": lambda _: {"channel": nt.ProfileChannel("eva")},
    "pulse": lambda _: {"channel": nt.ProfileChannel("epa", pulse="sinc", pulse_margin=2)},
    "rician": lambda folder: {"channel": rician(folder)},
    "tdl": lambda _: {"channel": nt.TDLChannel("C", gaussian=True)},
    "outsider": lambda _: {"channel": TwoDraws()},
    "correlated": lambda _: {"antennas": nt.Antennas(2, 2, 0.7, 0.5, [0, -3])},
    "csi": lambda _: {"csi": nt.ImperfectCSI(0.2)},
    "hardware": lambda _: {"amplifier": nt.Amplifier(4), "converter": nt.Converter(5)},
    "code": lambda _: {"code": nt.LDPCCode(32, "1/2", 64)},
}


@pytest.mark.filterwarnings("error::nafdm_torch.SettingWarning:.*plainly")
@pytest.mark.parametrize(
    "name", ["paper", *(pytest.param(n, marks=pytest.mark.slow) for n in LINKS if n != "paper")]
)
def test_every_measure_agrees_with_a_plain_count(name, tmp_path):
    link = nt.Link(nt.AFDM(16), nt.QAM(4), **LINKS[name](tmp_path))
    # On correlated streams VAMP errs in good channels too, so few of its frames would be weighted.
    detector = on(link, nt.UnfoldedEP if name == "correlated" else nt.UnfoldedVAMP, iterations=5)
    snr_db = 8 if name == "code" else 16
    results = fades(link, detector, snr_db, frame_errors=None, max_frames=20_000)
    (ours,), theirs = results.rows(), plain(link, detector, snr_db, 40_000)
    assert results.is_weighted and ours["frame_errors"] > 1.2 * ours["bler"] * ours["frames"]
    streams = [key for key in ours if key.endswith("_ber")]
    assert len(streams) == 2 * (name == "correlated")
    for measure in ("ber", "bler", "goodput", "bit_metric_rate", *streams):
        assert agree(ours, theirs, measure), measure


@pytest.mark.slow
def test_a_receivers_nmse_is_weighted_too():
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot())
    receiver = nt.Receiver(link, on(link, nt.MMSE), "pilot")
    (ours,) = fades(link, receiver, 18, frame_errors=None, max_frames=6000).rows()
    theirs = plain(link, receiver, 18, 6000)
    assert agree(ours, theirs)
    # The weighted power rests on about 2,000 frames with a spread of a half.
    for key in ("nmse", "nmse_known_data"):
        assert ours[key] == pytest.approx(theirs[key], rel=0.08)


@pytest.mark.parametrize(("count", "snr_db"), [(1, 97), (2, 49), (3, 34), (4, 26)])
def test_it_meets_the_closed_forms_near_1e_10(count, snr_db):
    (row,) = fades(*branches(count), snr_db).rows()
    assert row["ber_high_fades"] <= 1.1 * row["ber"] < 2e-10
    assert row["ber"] == pytest.approx(nt.analysis.mrc_ber(4, snr_db, count), rel=0.15)
    assert row["frames_to_settle"] == pytest.approx(1.84 / row["ber"], rel=0.01)


@pytest.mark.slow
def test_its_intervals_hold_the_true_value_for_most_seeds():
    (link, detector), exact = branches(2), nt.analysis.mrc_ber(4, 40, 2)
    rows = [fades(link, detector, 40, seed=seed, precision=0.2).rows()[0] for seed in range(200)]
    assert sum(row["ber_low"] <= exact <= row["ber_high_fades"] for row in rows) >= 180


class WithAFloor(nt.MMSE):
    """Loses half of one frame in 50,000, and only on a good channel."""

    def detect(self, received, channel, noise_var):
        logits = super().detect(received, channel, noise_var)[-1].logits
        lost = (torch.rand(len(logits)) < 2e-5) & (channel.power() > 1e-2)
        return torch.where(lost[:, None] & (torch.arange(16) < 8), -logits, logits)


def test_the_upper_end_holds_a_floor_that_the_run_did_not_see():
    link, _ = branches(2)
    detector = on(link, WithAFloor)
    rows = [fades(link, detector, 40, seed=seed, max_frames=20_000).rows()[0] for seed in range(5)]
    assert all(row["ber_high"] > 1e-5 and row["frames_to_settle"] for row in rows)
    assert any(row["ber_high_fades"] < 1e-7 for row in rows)


def test_a_detector_on_its_floor_gets_plain_frames_and_no_mark():
    link = paper_link()
    results = fades(link, on(link, nt.MMSE), 30)
    (row,) = results.rows()
    assert results.mixtures[30][0][1] > 0.7 and not row["frames_to_settle"]
    assert row["ber_high"] == pytest.approx(row["ber_high_fades"], rel=0.02)


@given(st.integers(1, 3), st.integers(1, 2), st.floats(0, 60), st.integers(0, 99))
def test_weights_are_bounded_and_give_the_true_means(receive, transmit, snr_db, seed):
    link = nt.Link(nt.OFDM(4), nt.QAM(4), FLAT, antennas=nt.Antennas(receive, transmit))
    model = Fades.of(link)
    mixture = model.even_mixture(snr_db)
    drawn = model.draw(4000, mixture, seeded(seed))
    weights = model.weights(drawn, mixture)
    assert weights.max() <= 1 / PLAIN_SHARE
    for values in (weights, weights * drawn.gains.abs().square().mean(1)):
        assert abs(values.mean() - 1) < 4.5 * values.std() / 4000**0.5


@given(st.integers(1, 49), st.integers(0, 99))
def test_weighted_sums_do_not_depend_on_where_a_block_is_cut(cut, seed):
    errors = torch.randint(3, (50,), generator=seeded(seed))
    weights = (-20 * torch.rand(50, generator=seeded(seed + 1))).exp().double()
    parts = (Tally.of(errors[own], weights=weights[own]) for own in (slice(cut), slice(cut, 50)))
    assert sum(parts, Tally()) == Tally.of(errors, weights=weights)


def without_time(results):
    return [{k: v for k, v in row.items() if k != "seconds"} for row in results.rows()]


@pytest.mark.usefixtures("no_report")
def test_a_run_resumes_to_the_same_numbers_and_a_later_detector_sees_its_frames(tmp_path):
    link = nt.Link(nt.AFDM(8), nt.QAM(4), antennas=nt.Antennas(2, 2))
    first = {"first": on(link, nt.MMSE)}
    whole = fades(link, first, [10, 20], frame_errors=None, max_frames=3000, by_layer=True)
    for frames in (777, 3000):
        options = {"frame_errors": None, "max_frames": frames, "output_dir": tmp_path}
        fades(link, first, [10, 20], by_layer=frames == 777, **options)
    stored = nt.Results.read(tmp_path)
    assert without_time(stored) == without_time(whole) and stored.layer_rows() == whole.layer_rows()
    assert json.loads((tmp_path / "results.json").read_text())["format_version"] == 2

    others = {"second": on(link, nt.MMSE), "other": on(link, nt.ZeroForcing)}
    later = fades(link, others, [10, 20], **options)
    assert [row["ber"] for row in later.curve("second")] == [row["ber"] for row in whole.rows()]
    with pytest.raises(nt.InputError, match=r"sampling=fades \(now plain\)"):
        nt.evaluate(link, first, 10, output_dir=tmp_path)


class Adapting(nt.MMSE):
    adapts = True


def stored(folder):
    np.savez(folder / "paths.npz", gains=normal(50, 2).numpy(), delays=[0, 1], dopplers=0)
    return {"channel": nt.StoredChannel(folder / "paths.npz")}


@pytest.mark.parametrize(
    ("parts", "cls", "reason"),
    [
        (lambda _: {"channel": nt.AWGNChannel()}, nt.MMSE, "does not fade"),
        (stored, nt.MMSE, "a stored channel"),
        (lambda _: {"channel": OwnDraw()}, nt.MMSE, "OwnDraw does not draw its gains by"),
        (lambda _: {}, Adapting, "it adapts"),
        pytest.param(
            lambda _: {"code": nt.LDPCCode(64)}, nt.MMSE, "spans 12 fades", marks=pytest.mark.slow
        ),
        pytest.param(
            lambda _: {"channel": nt.TDLChannel()}, nt.MMSE, "gaussian=true", marks=pytest.mark.slow
        ),
    ],
)
def test_where_it_cannot_help_it_says_so_and_counts_plainly(parts, cls, reason, tmp_path):
    link = nt.Link(nt.NAFDM(), nt.QAM(4), **parts(tmp_path))
    with pytest.warns(nt.SettingWarning, match=f"counted plainly: .*{reason}"):
        (ours,) = fades(link, on(link, cls), 8, max_frames=300, seed=1, frame_errors=None).rows()
    theirs = plain(link, on(link, cls), 8, 300)
    assert all(ours[key] == value for key, value in theirs.items() if key != "seconds")
    assert ours["ber_high_fades"] == ours["ber_high"] and not ours["frames_to_settle"]


def test_bad_settings_and_a_model_that_draws_in_pieces_are_refused():
    link, detector = branches(1)
    with pytest.raises(nt.InputError, match="sampling=fade "):
        nt.evaluate(link, {"it": detector}, 10, sampling="fade")
    with pytest.raises(nt.InputError, match=r"stop\.precision=10"):
        fades(link, detector, 10, precision=10)
    link = nt.Link(nt.AFDM(8), nt.QAM(4), InPieces())
    with pytest.raises(nt.InputError, match="whole batch_shape at once"):
        fades(link, on(link, nt.MMSE), 10)


def test_a_model_that_needs_more_gains_than_it_showed_keeps_its_power():
    link = nt.Link(nt.AFDM(8), nt.QAM(4), Changing())
    model = Fades.of(link)
    drawn = model.draw(4000, mixture := model.even_mixture(20), seeded())
    powers = link(4000, 20.0, drawn).channel.power() * model.weights(drawn, mixture)
    assert abs(powers.mean() - 1) < 4 * powers.std() / 4000**0.5


def test_a_precision_ends_a_plain_count_too():
    link, detector = branches(1)
    (row,) = nt.evaluate(link, {"it": detector}, 20, 1, precision=0.1, **BARE).rows()
    assert 1.04 * row["ber"] < row["ber_high"] <= 1.1 * row["ber"] and "ber_high_fades" not in row


@pytest.mark.slow
@pytest.mark.parametrize("model", ["A", "D"])
def test_gaussian_tdl_paths_have_the_powers_and_the_correlation_of_sionnas(model):
    found = []
    for gaussian in (False, True):
        channel = nt.TDLChannel(model, speed_kmh=5000, gaussian=gaussian)
        taps = channel.sample([6000], 16, seeded()).taps
        found.append((taps * taps[..., :1].conj()).mean(0))
    # A product of unit-power taps has a standard deviation of 1 at the most.
    assert (found[0] - found[1]).abs().max() < 4 * (2 / 6000) ** 0.5
    if model == "A":
        jakes = j0(2 * math.pi * channel.max_doppler() * np.arange(16) / 16)
        assert np.abs(found[1].sum(0).numpy() - jakes).max() < 4 / 6000**0.5


def test_the_command_marks_its_points_and_keeps_a_folder_of_its_own(run):
    settings = "detectors=[mmse]", "waveform=afdm", "channel.num_paths=1", "snr_db=[5,50,60]"
    said = run("evaluate", *settings, "sampling=fades", "baselines=false").out
    assert "holds only if there is no error floor" in said and "Slope of the BER" in said
    folder = said.split("Data: ")[1].rpartition("/")[0]
    rows = read_rows(f"{folder}/results.csv")
    assert [int(row["frames_to_settle"]) > 0 for row in rows] == [False, True, True]
    assert (
        nt.Results.read(folder).slope("mmse").low < 1 < nt.Results.read(folder).slope("mmse").high
    )
    before = counts(folder)
    assert folder not in run("evaluate", *settings, "stop.max_frames=64", "baselines=false").out
    assert "Nothing to do" in run("evaluate", *settings, "sampling=fades", "baselines=false").err
    assert counts(folder) == before
