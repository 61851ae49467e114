"""Frames with more or fewer symbols than samples, and time slots with a prefix each."""

import cmath
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import DOUBLE, close, normal, seeded

import nafdm_torch as nt
from nafdm_torch.analysis import spectral_efficiency, true_spectral_efficiency
from nafdm_torch.waveforms.ici import ici_power

QPSK = nt.QAM(4)
SLOTTED = [
    nt.OTFS(48, delay_bins=8, cp_length=3, prefix="slot"),
    nt.NOTFS(48, 0.9, 8, 4, prefix="slot"),
    nt.OFDMSlot(12, 5, 3),
]


@given(st.integers(1, 40), st.floats(0.5, 1), st.floats(0, 1), st.floats(-0.1, 0.1))
def test_nafdm_equals_its_sum_and_its_fast_form(size, alpha, fullness, c2):
    count = max(1, int(fullness * size / alpha))
    waveform = nt.NAFDM(count, alpha, 0.07, c2, num_samples=size)
    n, m = np.arange(size), np.arange(count)[:, None]
    literal = np.exp(2j * np.pi * (0.07 * n**2 + c2 * m**2 + alpha * n * m / size)) / count**0.5
    matrix, form = torch.from_numpy(literal).conj(), waveform.fast_form()
    symbols, samples = normal(2, count), normal(2, size)
    torch.testing.assert_close(waveform.modulate(symbols), symbols @ matrix.conj())
    torch.testing.assert_close(waveform.demodulate(samples), samples @ matrix.T)
    torch.testing.assert_close(waveform.correlation_matrix(), matrix @ matrix.mH * count / size)
    torch.testing.assert_close(waveform.correlate(symbols), form.correlation.apply(symbols))
    torch.testing.assert_close(form.time_correlation.rows(torch.arange(size)), matrix.mH @ matrix)


def test_a_filled_band_is_white_and_carries_what_the_paper_promises():
    plain = nt.Link(nt.NAFDM(256), QPSK)
    link = nt.Link(plain.waveform.filled(), QPSK)
    assert link.waveform.describe() == nt.NAFDM(301, num_samples=256).describe()
    assert link.waveform.c1 == 5 / 512 and link.received_shape == (256,)
    assert true_spectral_efficiency(link) / true_spectral_efficiency(plain) == 301 / 256
    assert true_spectral_efficiency(link) == pytest.approx(spectral_efficiency(link), rel=1e-3)
    assert link.snr_over_ebn0_db == pytest.approx(10 * math.log10(602 / 256))
    power = link.modulate(link(400, 0.0, seeded()).bits).abs().square().mean()
    assert power == pytest.approx(1, abs=0.01) and "301 symbols in N = 256" in link.title


def test_as_many_samples_as_subcarriers_is_the_waveform_of_before():
    assert nt.NAFDM(32, num_samples=32).describe() == nt.NAFDM(32).describe()
    assert "num_samples" not in nt.NAFDM(32).describe() and "prefix" not in nt.OTFS().describe()


@pytest.mark.parametrize("streams", [1, 2])
def test_a_band_can_be_filled_up_to_a_pilots_gap(streams):
    waveform, pilot, channel = nt.NAFDM(256), nt.GapPilot(), nt.DoublySelectiveChannel()
    gap = pilot.gap_needed(waveform, channel, streams)
    filled, antennas = waveform.filled(gap), nt.Antennas(streams, streams)
    assert gap == 18 + 20 * streams and gap <= filled.free_bins < gap + 0.85
    assert nt.Link(filled, QPSK, pilot=pilot, antennas=antennas).framing.share == pytest.approx(0.1)
    with pytest.raises(nt.InputError, match=r"no room.*num_subcarriers=2\d\d or less"):
        nt.Link(waveform.filled(), QPSK, pilot=pilot, antennas=antennas)


def literal_slots(waveform, symbols):
    """The samples of each time slot, without its prefix."""
    if isinstance(waveform, nt.OFDMSlot):
        size, grid, alpha = waveform.fft_size, symbols.reshape(-1, waveform.fft_size), 1
    else:
        size, alpha = waveform.delay_bins, waveform.alpha
        grid = np.fft.ifft(
            np.fft.fft(symbols.reshape(-1, size), norm="ortho"), axis=0, norm="ortho"
        )
    return [
        [
            sum(x * cmath.exp(2j * math.pi * alpha * m * n / size) for m, x in enumerate(row))
            / size**0.5
            for n in range(size)
        ]
        for row in grid
    ]


@pytest.mark.parametrize(
    "waveform", [*SLOTTED, nt.OTFS(48, delay_bins=8, cp_length=3, prefix="zeros")], ids=repr
)
def test_slots_equal_a_loop_that_adds_each_prefix_and_convolves(waveform):
    link, prefix = nt.Link(waveform, QPSK), waveform.cp_length
    frames = link(1, 200.0, seeded(), DOUBLE)
    symbols, sent, kept = QPSK.map(frames.bits[0], DOUBLE).numpy(), [], []
    if link.framing is not None:
        symbols = np.pad(symbols.reshape(6, 5), ((0, 0), (0, 3))).flatten() * (8 / 5) ** 0.5
        prefix = 0
    for body in literal_slots(waveform, symbols):
        sent += body[len(body) - prefix :] + body
        kept += [False] * prefix + [True] * len(body)
    taps, received = frames.channel.taps[0].numpy(), np.zeros(len(sent), complex)
    for n in range(len(sent)):
        for tap, delay in zip(taps, frames.channel.delays, strict=True):
            received[n] += tap[n] * sent[n - delay] if n >= delay else 0
    np.testing.assert_allclose(
        waveform.add_prefix(link.modulate(frames.bits, DOUBLE))[0], sent, atol=1e-12
    )
    # Before that, the frame before would still be heard.
    np.testing.assert_allclose(frames.received[0, prefix:], received[prefix:], atol=1e-8)
    modelled = nt.LinearSystem(waveform, frames.channel).apply(torch.from_numpy(symbols))
    np.testing.assert_allclose(modelled[0], received * kept, atol=1e-12)
    assert true_spectral_efficiency(link) == link.frame_bits / len(sent)
    assert link.snr_over_ebn0_db == pytest.approx(10 * math.log10(link.frame_bits / sum(kept)))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("antennas", [nt.Antennas(), nt.Antennas(3, 2)], ids=["1x1", "3x2"])
@pytest.mark.parametrize("waveform", [SLOTTED[0], SLOTTED[2], nt.NAFDM(16, 0.5).filled()], ids=repr)
def test_where_the_kept_samples_are_white_the_equaliser_is_the_lmmse(waveform, antennas, backend):
    frames = nt.Link(waveform, QPSK, antennas=antennas)(3, 10.0, seeded(), DOUBLE)
    system = nt.LinearSystem(waveform, frames.channel)
    symbols, _ = system.equalize(frames.received, 0.1 / waveform.crowding, backend=backend)
    loaded = system.gram() + 0.1 * torch.eye(system.num_symbols)
    exact = torch.linalg.solve(loaded, system.adjoint(frames.received)[..., None])[..., 0]
    torch.testing.assert_close(symbols, waveform.crowding * exact)
    assert ici_power(waveform) == pytest.approx(waveform.crowding - 1, abs=1e-9)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: nt.NAFDM(302, num_samples=256), "set num_subcarriers=301 or less"),
        (lambda: nt.NAFDM(37, num_samples=32, learnable=True), "learned alpha"),
        (lambda: nt.NAFDM().filled(40), "leaves no subcarrier"),
        (lambda: nt.OTFS(prefix="slot"), "cp_length=8 is longer than a time slot of delay_bins=4"),
        (lambda: nt.OTFS(cp_length=4, prefix="zeros"), "leaves none of delay_bins=4"),
        (lambda: nt.NOTFS(cp_length=1, prefix="zeros"), "alpha of 1"),
        (lambda: nt.OTFS(prefix="chirp"), "slot"),
        (lambda: nt.OFDMSlot(4, 14, 5), "fft_size=4"),
        (
            lambda: nt.LinearSystem(SLOTTED[2], nt.Channel(torch.ones(1, 75), [4])),
            "longer than the time slots' prefix",
        ),
        (lambda: nt.OneTap(nt.AFDM(), QPSK), "is for OFDM"),
        (
            lambda: nt.Link(nt.OFDMSlot(64, 2, 32), QPSK, nt.ProfileChannel("epa", pulse="sinc")),
            "reaches into the next time slot",
        ),
        (
            lambda: nt.Link(
                nt.OTFS(256, delay_bins=32, prefix="zeros"), QPSK, pilot=nt.SuperimposedPilot()
            ),
            "does not fit beside the zero padding",
        ),
    ],
)
def test_what_cannot_be_sent_is_refused(make, text):
    with pytest.raises(nt.InputError, match=text):
        make()


def test_a_grid_that_does_not_hold_the_channel_is_warned_of(recwarn):
    eva = nt.ProfileChannel("eva", subcarrier_spacing_hz=15e3)
    nt.Link(nt.OTFS(512, delay_bins=32, cp_length=19), QPSK, eva), nt.Link(nt.OTFS(), QPSK)
    assert not recwarn
    with pytest.warns(nt.SettingWarning, match=r"4 delay bins.*19 samples.*delay_bins=32"):
        nt.Link(nt.OTFS(512, cp_length=19), QPSK, eva)
    with pytest.warns(nt.SettingWarning, match=r"2 Doppler bins.*span 4 bins.*delay_bins=8"):
        nt.Link(nt.OTFS(64, delay_bins=32), QPSK)


@pytest.mark.parametrize(("count", "times"), [(1, [2]), (3, [2, 7, 11]), (None, [2, 5, 8, 11])])
def test_a_slots_pilots_are_where_5g_has_them(count, times):
    link = nt.Link(nt.OFDMSlot(), QPSK, pilot=nt.EmbeddedPilot(dmrs_symbols=count))
    waveform, framing = link.waveform, link.framing
    grid = waveform.demodulate(waveform.without_prefixes(framing.samples)).view(14, 64).abs() > 1e-9
    assert grid.nonzero().tolist() == [[t, m] for t in times for m in range(0, 64, 2)]
    assert torch.equal(framing.slots, (~grid).flatten().nonzero()[:, 0])
    power = link.modulate(link(200, 0.0, seeded()).bits).abs().square().mean()
    assert power == pytest.approx(1, abs=0.005)


def test_a_slot_has_5gs_longer_prefixes():
    """At 15 kHz, TS 38.211 has 160 samples in 2048 before symbols 0 and 7, and else 144."""
    waveform = nt.OFDMSlot(128, 14, 9, first_cp_length=10, first_cp_every=7)
    symbols = normal(14, 128)
    bodies = np.fft.ifft(symbols.numpy(), norm="ortho")
    expected = np.concatenate([[*b[-(9 if t % 7 else 10) :], *b] for t, b in enumerate(bodies)])
    assert len(expected) == waveform.num_samples == 1920
    close(waveform.modulate(symbols.flatten()), expected)
    other = normal(1920, seed=1)
    close(
        torch.vdot(waveform.demodulate(other), symbols.flatten()), np.vdot(other.numpy(), expected)
    )
    assert nt.OFDMSlot().describe().keys() == {"class", "fft_size", "num_symbols", "cp_length"}
    with pytest.raises(nt.InputError, match="first_cp_length"):
        nt.OFDMSlot(first_cp_length=4)


@pytest.mark.slow
@pytest.mark.parametrize("detector", [nt.OneTap, nt.MMSE, nt.UnfoldedEP, nt.UnfoldedVAMP])
@torch.no_grad()
def test_detectors_and_pilots_take_a_longer_first_prefix(detector):
    waveform, qam = nt.OFDMSlot(16, 6, 3, first_cp_length=7, first_cp_every=4), nt.QAM(4)
    channel = nt.DoublySelectiveChannel(2, max_doppler=0.05)
    link = nt.Link(waveform, qam, channel, pilot=nt.EmbeddedPilot(), antennas=nt.Antennas(2))
    frames = link(8, 45.0, seeded())
    found = nt.Receiver(link, detector(waveform, qam))(frames.received, frames.noise_var)
    assert torch.equal(found.bits, frames.bits)
