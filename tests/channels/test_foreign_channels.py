"""QuaDRiGa's and DeepMIMO's files, and a profile's row of units."""

import numpy as np
import pytest
import scipy.io
import torch
from support import DOUBLE, normal, seeded

import nafdm_torch as nt
from nafdm_torch.files.profile_csv import read_profile

pytestmark = pytest.mark.filterwarnings("error::nafdm_torch.ResultWarning")
RATE = 32 * 30e3


def drawn(path, arrays, receive=1, transmit=1, **options):
    """The taps of some frames as ``[F, A, S, L, N]``, and their delays."""
    scipy.io.savemat(path / "c.mat", arrays)
    model = nt.StoredChannel(path / "c.mat", normalize="none", **options)
    link = nt.Link(nt.OFDM(32), nt.QAM(4), model, antennas=nt.Antennas(receive, transmit))
    channel = link(30, 20.0, seeded(), DOUBLE).channel
    # The streams share the power.
    taps = transmit**0.5 * channel.taps.reshape(30, receive, transmit, -1, 32)
    return taps.numpy(), list(channel.delays)


def all_among(frames, realisations):
    return all(any(np.allclose(f, r, atol=1e-9) for r in realisations) for f in frames)


@pytest.mark.parametrize("names", [("coeff", "delay"), ("gains", "delays_s"), ("a", "tau")])
@pytest.mark.parametrize("ends", [(1, 1), (2, 3)])
@pytest.mark.parametrize("individual_delays", [False, True])
@pytest.mark.parametrize("drift_ns", [[0.1, 0.3, 0.2], [0.1, -0.3, 0.2], [0, 0, 0]])
def test_quadrigas_paths_come_before_its_snapshots(
    tmp_path, names, ends, individual_delays, drift_ns
):
    coeff, lags = normal(*ends, 3, 7).numpy(), np.array([0, 4, 1])
    delay = lags[:, None] / RATE + 1e-9 * (4 + np.outer(drift_ns, np.arange(7)))
    delay = np.tile(delay, (*ends, 1, 1)) if individual_delays else delay
    taps, delays = drawn(tmp_path, dict(zip(names, (coeff, delay), strict=True)), *ends)
    assert delays == [0, 1, 4]
    assert all_among(taps[..., 0], np.moveaxis(coeff[:, :, lags.argsort()], -1, 0))


@pytest.mark.parametrize("names", [("coeff", "delay"), ("gains", "delays_s")])
def test_a_squeezed_track_that_leads_away_is_not_taken_for_paths_in_order(tmp_path, names):
    coeff, lags = normal(3, 7).numpy(), np.array([0, 4, 1])
    delay = lags[:, None] / RATE + 1e-9 * np.outer([0.1, 0.3, 0.2], np.arange(7))
    taps, _ = drawn(tmp_path, dict(zip(names, (coeff, delay), strict=True)))
    assert all_among(taps[:, 0, 0, :, 0], coeff[lags.argsort()].T)


def test_four_axes_that_could_be_either_are_asked_about(tmp_path):
    delays = np.random.RandomState(0).rand(1, 1, 3, 7) * 4 / RATE
    with pytest.raises(nt.InputError, match="QuaDRiGa's, save them as coeff and delay"):
        drawn(tmp_path, {"gains": normal(1, 1, 3, 7).numpy(), "delays_s": delays})


def deepmimo(users, paths):
    """Sorted by power and padded with NaN, with the taps that its own generator would give."""
    random = np.random.RandomState(0)
    power = -80 - np.sort(20 * random.rand(users, paths))
    phase, doppler = 360 * random.rand(users, paths), 900 * random.randn(users, paths)
    lags = random.randint(5, size=(users, paths))
    gains = 10 ** (power / 20) * np.exp(1j * np.radians(phase))
    turning = gains[..., None] * np.exp(2j * np.pi * doppler[..., None] * np.arange(32) / RATE)
    turning[0, -1] = 0
    taps = np.stack([(turning * (lags == lag)[..., None]).sum(1) for lag in range(5)], 1)
    arrays = {"power": power, "phase": phase, "delay": lags / RATE, "doppler": doppler}
    for array in (gains, *arrays.values()):
        array[0, -1] = np.nan
    return arrays, gains, taps


def test_deepmimos_paths_turn_as_its_generator_turns_them(tmp_path):
    arrays, _, expected = deepmimo(6, 10)
    taps, _ = drawn(tmp_path, arrays)
    assert all_among(1e4 * taps[:, 0, 0], 1e4 * expected)
    with pytest.raises(nt.InputError, match="dBW"):
        drawn(tmp_path, arrays | {"power": 10 ** (arrays["power"] / 10)})


@pytest.mark.parametrize("antennas", [(), (2, 1)])
def test_paths_that_are_sorted_by_power_are_read_and_their_sign_is_asked_for(tmp_path, antennas):
    theirs, gains, expected = deepmimo(6, 40)
    gains = np.tile(gains[:, None, None], (1, *antennas, 1)) if antennas else gains
    arrays = {"gains": gains, "delays_s": theirs["delay"], "dopplers_hz": theirs["doppler"]}
    taps, _ = drawn(tmp_path, arrays, *antennas, doppler_sign=1)
    assert all_among(1e4 * taps[:, -1, 0], 1e4 * expected)
    with pytest.warns(nt.SettingWarning, match="DeepMIMO.*doppler_sign=1"):
        drawn(tmp_path, arrays, *antennas)


@pytest.mark.parametrize(
    ("text", "powers_db"),
    [
        ("Tap,Delay,Power\n-,ns,dB\n1,0,0\n2,310,-10\n", [0, -10]),
        ("Tap;Delay;Power;K\n[-];[ns];[dB];[-]\n1;0;0;2\n2;310;-10;-\n", [0, -10]),
        ("Tap Delay Power\n- ns dB\n1 0 0\n2 310 -10\n", [0, -10]),
        ("Tap Delay Power\n[-] [ns] [dB]\n1 0 0\n2 310 -10\n", [0, -10]),
        ("Delay,Power\nns,-\n0,1\n310,0.1\n", [0, -10]),
        ("Delay,Amplitude\n(ns),(-)\n0,1\n310,0.1\n", [0, -20]),
        ("Tap,Delay (ns),Power (dB)\n-,-,-\n1,0,0\n2,310,-10\n", [0, -10]),
    ],
)
def test_a_dash_in_a_profiles_row_of_units_is_a_plain_number(tmp_path, text, powers_db):
    (tmp_path / "p.csv").write_text(text)
    delays, powers = read_profile(tmp_path / "p.csv")
    assert delays == [0, 310]
    torch.testing.assert_close(powers, [float(power) for power in powers_db])
