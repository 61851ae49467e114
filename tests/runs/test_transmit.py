"""What nafdm-transmit writes is what a radio's tools read, and nafdm-detect needs no key for it."""

from pathlib import Path

import numpy as np
import pytest
import sigmf
import torch
from support import normal, seeded

import nafdm_torch as nt
from nafdm_torch.runs.transmission import transmit

LINK = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot(0.2))


@pytest.mark.parametrize(("name", "step"), [("f", 1e-6), ("f.cs16", 1e-4), ("f.cu8", 2e-2)])
def test_the_sigmf_library_reads_the_frames_in_their_bursts(name, step, tmp_path):
    keys = {"frames": 3, "burst": 2, "gap": 10, "sample_rate_hz": 1e6, "peak": 0.5}
    sent = transmit(LINK, tmp_path / name, samples={"oversampling": 1}, **keys)
    theirs = sigmf.fromfile(sent.metadata)
    theirs.validate()
    frames = LINK.waveform.add_prefix(LINK.modulate(sent.bits)).numpy()
    expected = np.r_[frames[:2].ravel(), np.zeros(10), frames[2], np.zeros(10)]
    np.testing.assert_allclose(
        theirs.read_samples(), 0.5 * expected / abs(expected).max(), atol=step
    )
    assert [note["core:sample_start"] for note in theirs.get_annotations()] == [0, 154]
    assert np.array_equal(np.load(sent.variables)["bits"], sent.bits)


def test_the_pulse_stays_in_its_band_across_the_pieces(tmp_path, monkeypatch):
    whole = transmit(LINK, tmp_path / "a.cf32", frames=20, samples={"oversampling": 2.5})
    monkeypatch.setattr("nafdm_torch.runs.transmission.SAMPLES_AT_ONCE", 1000)
    again = transmit(LINK, tmp_path / "b.cf32", bits=whole.variables, samples={"oversampling": 2.5})
    one, other = (np.fromfile(sent.path, "c8") for sent in (whole, again))
    np.testing.assert_allclose(one, other, atol=1e-3)
    power, outside = abs(np.fft.fft(other)) ** 2, abs(np.fft.fftfreq(len(other))) > 0.63 / 2.5
    assert power[outside].sum() < 1e-6 * power.sum()


def test_bad_input_is_named_and_nothing_is_written(tmp_path):
    for name, keys, cause in [
        ("f.mat", {}, "must end in .sigmf-meta"),
        ("f.cs16", {"samples": {"type": "ci8"}}, "ends as ci16 does"),
        ("f", {"bits": np.ones(7)}, "fill whole frames of 50"),
        ("f", {"samples": {"rollof": 0.2}}, "did you mean samples.rolloff"),
        ("f", {"peak": 2}, "peak=2 is above"),
    ]:
        with pytest.raises(nt.InputError, match=cause):
            transmit(LINK, tmp_path / name, **keys)
    assert not any(tmp_path.iterdir())
    transmit(LINK, tmp_path / "f", frames=1)
    with pytest.raises(nt.InputError, match="overwrite=true"):
        transmit(LINK, tmp_path / "f.cs8", frames=1)


def test_a_part_of_a_loop_is_detected_with_no_key_and_drawn(run):
    keys = "waveform=otfs", "waveform.num_subcarriers=128", "waveform.delay_bins=16"
    run(
        "transmit", "output=f.cs16", *keys, "modulation.order=16", "frames=4", "samples.rolloff=0.5"
    )
    played = np.fromfile("f.cs16", "<i2")
    np.tile(played, 2)[2 * 500 :].tofile("f.cs16")
    said = run("detect", "input=f.cs16")
    assert "6 frames, 0 bit errors" in said.out and "number 2" in said.out and not said.err
    assert Path("f_detected.png").read_bytes().startswith(b"\x89PNG")


def test_a_learned_transmitter_goes_with_its_file(run):
    waveform = nt.Precoded(nt.AFDM(64), learnable=True)
    points = nt.Constellation(nt.QAM(4).points + 0.2 * normal(4), learnable=True)
    link = nt.Link(waveform, points, pilot=nt.EmbeddedPilot(0.2))
    with torch.no_grad():
        rotation = link.waveform.rotation
        rotation += 0.3 * torch.randn(rotation.shape, dtype=rotation.dtype, generator=seeded())
    nt.save_detector(nt.UnfoldedVAMP(link.waveform, points), "weights.pt", link.describe())
    run(
        "transmit",
        "output=f",
        "weights=weights.pt",
        "pilot.share=0.2",
        "frames=6",
        "samples.oversampling=1",
    )
    bits, samples = np.load("f_sent.npz")["bits"], np.fromfile("f.sigmf-data", "c8")
    frames = link.waveform.add_prefix(link.modulate(torch.from_numpy(bits))).detach().flatten()
    np.testing.assert_allclose(samples, 0.7 * frames / frames.abs().max(), atol=1e-5)
    # Another radio's capture, which has no metadata of its own.
    np.pad(samples, 100).tofile("capture.cfile")
    said = run("detect", "input=capture.cfile", "variables=f_sent.npz", "picture=false")
    assert "6 frames, 0 bit errors" in said.out and not Path("capture_detected.png").exists()
