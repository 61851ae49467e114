"""The receiver's clock and DC, and what a carrier offset and the leakage mean."""

import math

import numpy as np
import pytest
import torch
from networks import on
from support import DOUBLE, close, normal, seeded

import nafdm_torch as nt
from nafdm_torch.receivers import receive


@pytest.mark.parametrize("size", [16, 21])
def test_a_clock_samples_the_signal_between_the_samples(size):
    weights, bins = normal(size).numpy(), np.fft.fftfreq(size)

    def signal(time):
        return np.exp(2j * np.pi * np.outer(time, bins)) @ weights

    time = np.arange(size)
    found = nt.Clock(0.3, 5000)(torch.tensor(signal(time)))
    close(found, signal(time * 1.005 + 0.3))


def test_the_new_blocks_leave_a_seeds_frames_as_they_are():
    def frames(**radio):
        link = nt.Link(nt.AFDM(16), nt.QAM(4), antennas=nt.Antennas(2), **radio)
        return link(3, 20.0, seeded(), DOUBLE)

    ideal, real = frames(), frames(clock=nt.Clock(2), dc_offset=nt.DCOffset(-20, 90))
    close(real.received, (ideal.received.roll(-2, -1) + 0.1j).numpy())
    mask = nt.Oscillator(phase_noise_mask=[[1e3, -70], [1e5, -100]], sample_rate_hz=1e6)
    turns = frames(oscillator=mask).received / ideal.received
    close(turns.abs(), 1)
    close(turns[:, 0], turns[:, 1].numpy())
    assert turns.angle().std() > 1e-3


@pytest.mark.parametrize(
    "radio",
    [
        {"clock": nt.Clock(0.08, 100)},
        {"dc_offset": nt.DCOffset(-15)},
        {
            "oscillator": nt.Oscillator(
                sample_rate_hz=1e6, phase_noise_mask=[[1e3, -45], [1e6, -125]]
            )
        },
    ],
)
@torch.no_grad()
def test_a_canceller_is_told_the_new_blocks(radio):
    link = nt.Link(nt.AFDM(64), nt.QAM(16), **radio)
    frames, detector = link(64, 32.0, seeded()), on(link, nt.UnfoldedVAMP)
    once, often = (
        (receive(nt.Canceller(link, detector, turns), link, frames).bits != frames.bits).sum()
        for turns in (1, 8)
    )
    assert often < once / 3


@pytest.mark.parametrize("precoded", [False, True])
def test_an_offset_of_one_spacing_moves_a_slots_subcarriers_by_one(precoded):
    plain = nt.OFDMSlot(16, 4, 3, first_cp_length=5)
    waveform = nt.Precoded(plain) if precoded else plain
    link = nt.Link(waveform, nt.QAM(4), nt.AWGNChannel(), oscillator=nt.Oscillator(1))
    frames = link(2, 200.0, seeded(), DOUBLE)
    sent, received = (
        plain.demodulate(plain.without_prefixes(samples)).view(2, 4, 16)
        for samples in (link.modulate(frames.bits, DOUBLE), frames.received)
    )
    turns = received / sent.roll(1, -1)
    close(turns, turns[..., :1].expand_as(turns).numpy(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("told", [False, True])
def test_a_carrier_offset_is_no_error_of_the_estimate(told):
    pilot, channel = nt.EmbeddedPilot(max_doppler=1), nt.DoublySelectiveChannel(2, max_doppler=0.2)
    link = nt.Link(nt.AFDM(64), nt.QAM(4), channel, pilot=pilot, oscillator=nt.Oscillator(0.3))
    detector = on(link, nt.UnfoldedVAMP)
    receiver = nt.Receiver(link, nt.Canceller(link, detector, 2) if told else detector)
    (row,) = nt.evaluate(link, {"it": receiver}, 35, None, 16, multiplications=False).rows()
    assert row["nmse"] < 2e-3


def test_the_leakage_does_not_vanish_with_the_oversampling():
    def sent(oversampling, model="rapp"):
        amplifier = nt.Amplifier(3, model, oversampling=oversampling)
        return nt.analysis.emissions(nt.Link(nt.AFDM(64), nt.QAM(16), amplifier=amplifier), 100)

    usual = sent(4).adjacent_leakage_db
    assert -30 < usual < -20
    assert [sent(n).adjacent_leakage_db for n in (1, 2)] == pytest.approx([usual] * 2)
    own = sent(1, torch.nn.Identity())
    assert math.isnan(own.leakage_db) and "raise amplifier.oversampling" in own.text()
