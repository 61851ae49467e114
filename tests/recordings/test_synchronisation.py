"""Recordings whose start and carrier offset are not known."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from support import normal, seeded

import nafdm_torch as nt

QAM, SIZE, NOISE = nt.QAM(4), "waveform.num_subcarriers=128", 0.1
STILL = nt.DoublySelectiveChannel(max_doppler=0.05)
LINKS = {
    "embedded": (
        lambda: nt.Link(nt.AFDM(128), QAM, pilot=nt.EmbeddedPilot()),
        "waveform=afdm pilot=embedded",
    ),
    "gap": (
        lambda: nt.Link(nt.NAFDM(128, 0.7), QAM, pilot=nt.GapPilot()),
        "waveform.alpha=0.7 pilot=gap",
    ),
    "superimposed": (
        lambda: nt.Link(nt.NAFDM(128), QAM, pilot=nt.SuperimposedPilot()),
        "pilot=superimposed",
    ),
    "otfs": (
        lambda: nt.Link(nt.OTFS(128, delay_bins=16), QAM, pilot=nt.EmbeddedPilot()),
        "waveform=otfs waveform.delay_bins=16 pilot=embedded",
    ),
    "array": (
        lambda: nt.Link(nt.AFDM(128), QAM, pilot=nt.EmbeddedPilot(), antennas=nt.Antennas(2)),
        "waveform=afdm pilot=embedded antennas.receive=2",
    ),
    "precoded": (
        lambda: nt.Link(nt.Precoded(nt.AFDM(128)), QAM, pilot=nt.EmbeddedPilot()),
        "waveform=afdm precoder=random pilot=embedded detector=unfolded_vamp",
    ),
    "comb": (
        lambda: nt.Link(nt.OFDM(128), QAM, STILL, pilot=nt.EmbeddedPilot()),
        "waveform=ofdm pilot=embedded pilot.max_doppler=0.05",
    ),
}


def on_air(link, count, start, after=0):
    """Frames through a convolution with their true prefixes, in noise: ``[..., samples]``."""
    waveform, frames = link.waveform, link(count, 20.0, seeded())
    prefix, taps = waveform.frame_prefix, frames.channel.taps
    sent = waveform.add_prefix(link.modulate(frames.bits)).movedim(0, -2).flatten(-2)
    taps = (
        torch.cat([taps[..., :1].expand(*taps.shape[:-1], prefix), taps], -1)
        .movedim(0, -2)
        .flatten(-2)
    )
    sent = torch.nn.functional.pad(sent, (0, prefix))
    echoes = [
        taps[..., k, :] * sent.roll(d, -1)[..., :-prefix]
        for k, d in enumerate(frames.channel.delays)
    ]
    clean = sum(echoes).sum(-2) if link.antennas.is_array else sum(echoes)
    clean = torch.nn.functional.pad(clean, (start, after))
    return (clean + NOISE * normal(*clean.shape, seed=1)).numpy(), frames.bits.numpy()


def turned(samples, bins):
    return samples * np.exp(2j * np.pi * bins * np.arange(samples.shape[-1]) / 128)


def detect(run, name, samples, *keys, **variables):
    np.savez("r.npz", received=samples, **variables)
    own = LINKS[name][1].split()
    said = run(
        "detect",
        "input=r.npz",
        "overwrite=true",
        SIZE,
        *own,
        "detector=unfolded_vamp",
        "detector.weights=null",
        *keys,
    )
    return said, dict(np.load("r_detected.npz"))


@pytest.mark.parametrize(
    ("name", "start", "bins"),
    [
        ("embedded", 777, 10),
        ("gap", 20011, -7.31),
        ("superimposed", 5, 4.5),
        ("otfs", 300, -9.8),
        ("array", 61, 0.4),
        ("comb", 99, 7.3),
    ],
)
def test_an_unknown_start_and_offset_cost_few_errors(run, name, start, bins):
    samples, bits = on_air(LINKS[name][0](), 60, start, 450)
    known = f"samples.start={start}", "samples.frames=60", "carrier_offset=0"
    _, aligned = detect(run, name, samples, *known, bits=bits)
    said, found = detect(run, name, turned(samples, bins), bits=bits)
    told = re.search(r"first frame at sample (\d+), and a carrier offset of (\S+) bins", said.out)
    assert int(told[1]) == found["start"] == start and "start" not in aligned
    # The mean of 60 frames' Dopplers would be off by 0.1 bins rms.
    assert float(told[2]) == found["carrier_offset"] == pytest.approx(bins, abs=0.1)
    assert found["bit_errors"] <= 2 * aligned["bit_errors"] + 4


def test_a_raw_file_that_begins_within_a_frame(run):
    samples, bits = on_air(LINKS["embedded"][0](), 20, 0)
    samples = 3000 * turned(samples[50:], -3.3)
    np.stack([samples.real, samples.imag], -1).round().astype("<i2").tofile("r.ci16")
    said = run(
        "detect", "input=r.ci16", SIZE, *LINKS["embedded"][1].split(), "detector=unfolded_ep"
    )
    assert "first frame at sample 86," in said.out
    assert (np.load("r_detected.npz")["bits"] != bits[1:]).mean() < 1e-3


def test_what_is_set_stays_and_an_aligned_vector_is_read_as_without_a_search(run):
    samples, _ = on_air(LINKS["embedded"][0](), 12, 0)
    _, plain = detect(run, "embedded", samples, "samples.start=0", "carrier_offset=0")
    said, found = detect(run, "embedded", samples)
    assert np.array_equal(plain["logits"], found["logits"]) and not said.err
    later = np.pad(turned(samples, 6), (40, 0))
    said, found = detect(run, "embedded", later, "samples.start=40")
    assert "Found a carrier offset of" in said.out and np.array_equal(found["bits"], plain["bits"])
    said, found = detect(run, "embedded", later, "carrier_offset=6")
    assert "Found the first frame at sample 40." in said.out and found["carrier_offset"] == 6


def test_a_combs_offset_is_ambiguous_without_bits_and_that_is_said(run):
    samples, _ = on_air(LINKS["comb"][0](), 12, 30)
    said, found = detect(run, "comb", turned(samples, 7))
    assert found["carrier_offset"] == pytest.approx(-1, abs=0.1)
    assert re.search(r"carrier_offset=(7\.0|6\.9).* only true bits", said.err)


@pytest.mark.parametrize("kind", ["white", "coloured", "tone", "silence"])
def test_a_recording_without_frames_is_refused(refused, kind):
    noise = normal(20000).numpy()
    samples = {
        "white": noise,
        "coloured": np.convolve(noise, np.ones(4)),
        "tone": turned(np.ones(20000), 3.3) + 0.3 * noise,
        "silence": 0 * noise,
    }[kind]
    samples.astype(np.complex64).tofile("r.cf32")
    assert "found no frame" in refused(
        "detect", "input=r.cf32", SIZE, *LINKS["embedded"][1].split()
    )
    assert not list(Path().glob("*detected*"))


def test_aligned_frames_that_are_faint_or_have_another_pilot_are_not_refused(run):
    link = LINKS["embedded"][0]()
    faint = link.waveform.add_prefix(link(100, -3.0, seeded()).received).flatten().numpy()
    assert len(detect(run, "embedded", faint)[1]["bits"]) == 100
    moved = nt.Link(link.waveform, QAM, pilot=nt.EmbeddedPilot(position=64))
    said, _ = detect(run, "embedded", on_air(moved, 20, 0)[0])
    assert "pilot.position=64" in said.err
    moved = nt.Link(link.waveform, QAM, pilot=nt.EmbeddedPilot(position=1))
    said, _ = detect(run, "embedded", on_air(moved, 60, 0)[0])
    assert "pilot.position=1 " in said.err
