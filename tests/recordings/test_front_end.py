"""A radio's faults, one at a time and together, end in the bits that were sent."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, normal, seeded

import nafdm_torch as nt
from nafdm_torch.recordings.cutting import MappedFrames
from nafdm_torch.recordings.resampling import Places, Signal, shaped
from nafdm_torch.recordings.sent_bits import rows_for
from nafdm_torch.recordings.trust import TRUSTED, explained

sys.path.insert(0, str(ROOT))
from benchmarks.air import Faults, links, recorded
from benchmarks.recordings import detected, outcome

PERIOD = 136


def place(start, frequency=0.0, drift=0.0, dc=0j):
    return Places(*(np.array([value]) for value in (start, frequency, drift, [dc])))


@pytest.mark.parametrize("rate", [1, 2, 2.37])
def test_a_tone_comes_out_at_any_instants_without_its_carrier_and_dc(rate):
    samples = np.exp(2j * np.pi * 0.31 * np.arange(3000) / rate) + 0.5j
    signal = Signal(MappedFrames((samples,)), rate, 0.25 * (rate > 1))
    times = 400.3 + np.arange(200) * (1 + 1e-4)
    expected = rate**0.5 * np.exp(2j * np.pi * (0.31 * times - 0.05 * (times - 400.3)))
    where = place(400.3, 0.05, 1e-4, 0.5j)
    np.testing.assert_allclose(signal.at(where, 200)[0, 0], expected, atol=1e-3)
    slope = signal.at(where, 200, slope=True)[0, 0]
    np.testing.assert_allclose(slope, 2j * np.pi * 0.26 * expected, atol=2e-3)


def test_the_pulse_is_the_textbooks_and_its_matched_filter_gives_the_symbols_back():
    time = (np.arange(500) / 2.5 + 0.01) - 100
    pulse = np.sin(np.pi * time * 0.7) + 1.2 * time * np.cos(np.pi * time * 1.3)
    pulse /= np.pi * time * (1 - (1.2 * time) ** 2)
    np.testing.assert_allclose(
        shaped(np.eye(200)[:, 100:101], 0.01, 500, 2.5, 0.3)[:, 0], pulse, atol=1e-4
    )
    symbols = normal(400, 1).numpy()
    signal = Signal(MappedFrames((shaped(symbols, 0, 1000, 2.5, 0.3)[:, 0],)), 2.5, 0.3)
    np.testing.assert_allclose(
        signal.at(place(100.0), 200)[0].T / 2.5**0.5, symbols[100:300], atol=3e-3
    )


def test_a_tone_has_no_bits_to_spare_however_freely_the_channel_is_fitted():
    link = nt.Link(nt.AFDM(64, c1=9 / 128), nt.QAM(4), pilot=nt.SuperimposedPilot(max_doppler=4))
    tones = torch.exp(2j * torch.pi * torch.outer(torch.linspace(0, 0.2, 40), torch.arange(64)))
    found = nt.Receiver(link, nt.MMSE(link.waveform, link.constellation))(tones, 1e-3)
    assert explained(link, tones, found.channel, found.bits).spare.max() < TRUSTED


def test_the_dc_is_taken_from_the_quiet_stretches():
    samples = 0.2 + np.r_[normal(4000).numpy(), 1e-3 * normal(400, seed=1).numpy()]
    # The plain mean would be off by 0.015 rms, and that of the quiet ones by 5e-5.
    assert abs(Signal(MappedFrames((samples,))).dc_between(0, 4400)[0] - 0.2) < 3e-4


def test_the_spare_bits_of_a_flat_channel_are_shannons_and_noise_has_none():
    link = nt.Link(nt.AFDM(256), nt.QAM(4), pilot=nt.SuperimposedPilot(0.2))
    bits = torch.randint(2, (50, link.frame_bits), generator=seeded())
    sent, flat = link.modulate(bits, torch.complex128), nt.Channel(torch.ones(50, 1, 256) + 0j)
    spare = explained(link, sent + 0.1 * normal(50, 256), flat.to(torch.complex128), bits).spare
    # A frame's noise power scatters by 1/16, which is 0.09 bits.
    assert spare.mean() == pytest.approx(np.log2(1 + 0.8 / 0.0103) - 2, abs=0.06)
    found = nt.Receiver(link, nt.MMSE(link.waveform, link.constellation))(normal(50, 256), 0.03)
    assert explained(link, normal(50, 256), found.channel, found.bits).spare.max() < 0 < TRUSTED


@pytest.mark.slow
@pytest.mark.filterwarnings("error::nafdm_torch.ResultWarning")
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("afdm", 2),
        ("gap", 100),
        ("otfs", 300),
        ("array", 500),
        ("streams", 602),
        ("otfs slots", 801),
    ],
)
def test_all_faults_together_cost_no_frame_and_few_bits(name, seed, tmp_path):
    link, doppler, span = links()[name]
    faults = Faults.drawn(np.random.default_rng(seed), doppler, span)
    path, bits, starts = recorded(link, faults, tmp_path, seed)
    found = detected(link, path)
    assert found.bits.shape == bits.shape and found.arrays["trusted"].all()
    assert (found.bits.numpy() != bits).sum() == found.arrays["bit_errors"] <= 10
    start, offset, snr_db, burst = (
        found.arrays[f"frame_{key}"][:, 0] for key in ("start", "carrier_offset", "snr_db", "burst")
    )
    np.testing.assert_allclose(start, starts, atol=0.1 * faults.oversampling)
    assert np.array_equal(burst, np.arange(len(bits)) // faults.frames)
    # An offset is known only up to a Doppler that all paths share.
    np.testing.assert_allclose(offset, np.repeat(faults.offsets, faults.frames), atol=doppler)
    assert np.median(snr_db) == pytest.approx(faults.snr_db, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("ofdm", 3), ("afdm", 2), ("gap", 0), ("otfs", 1)])
def test_nothing_else_gives_a_trusted_frame_and_a_right_recording_no_warning(name, seed, tmp_path):
    assert not outcome(tmp_path, name, seed, is_right=False)["trusted"]
    if name == "ofdm":
        right = outcome(tmp_path, name, seed, is_right=True)
        assert right["trusted"] and not right["warned"] and not right["miscounted"]


@pytest.mark.slow
def test_an_echo_and_a_doppler_beyond_the_bounds_are_allowed_for_unless_those_are_set(tmp_path):
    def link(**bounds):
        pilot = nt.EmbeddedPilot(0.2, guards=50, **bounds)
        return nt.Link(nt.AFDM(256, c1=7 / 512), nt.QAM(4), pilot=pilot)

    faults = Faults(paths=((0.85, 0, -2.7), (0.3, 1, 2.7), (0.4j, 6, 0.5)), frames=6)
    path, bits, _ = recorded(link(), faults, tmp_path)
    found = detected(link(), path)
    assert np.array_equal(found.bits, bits) and found.arrays["frame_snr_db"].min() > 28
    assert "echoes up to 6 samples; allowed for Dopplers up to 3" in " ".join(found.told)
    samples = np.fromfile(path.with_suffix(".sigmf-data"), np.complex64)
    found = detected(link(max_delay=3), samples, samples={"oversampling": 2})
    assert found.arrays["delays"].max() <= 3 and found.arrays["frame_snr_db"].max() < 12


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["told", "untold", "nan"])
def test_lost_samples_cost_only_the_frame_that_they_hit(loss, tmp_path, recwarn):
    link = links()["afdm"][0]
    path, bits, starts = recorded(link, Faults(frames=9, drift_ppm=50, offsets=(3.3,)), tmp_path)
    samples, at = np.fromfile(data := path.with_suffix(".sigmf-data"), "c8"), int(starts[4]) + 90
    samples[at] = np.nan
    np.delete(samples, range(at, at + 77 * (loss != "nan"))).tofile(data)
    metadata = json.loads(path.read_text())
    metadata["captures"] += [{"core:sample_start": at, "core:global_index": at + 77}] * (
        loss == "told"
    )
    path.write_text(json.dumps(metadata))
    found = detected(link, path)
    assert np.array_equal(found.bits, np.delete(bits, 4, 0)) and found.arrays["bit_errors"] == 0
    assert found.arrays["left_out"][1, 0] == pytest.approx(starts[4], abs=1)
    said = [str(one.message) for one in recwarn]
    assert len(said) == (loss == "nan") and all(
        f"NaN or infinite, the first being sample {at}" in one for one in said
    )


@pytest.mark.slow
def test_single_frames_are_found_among_another_stations_packets(tmp_path):
    link = links()["afdm"][0]
    faults = Faults(frames=1, offsets=(-6.2, 1.1, 8.0), gap=3 * PERIOD, lead=200.4)
    path, bits, starts = recorded(link, faults, tmp_path)
    samples = np.fromfile(data := path.with_suffix(".sigmf-data"), "c8")
    for start in starts[:2].astype(int) + 3 * PERIOD:
        samples[start : start + 4 * PERIOD] += 1.5 * normal(4 * PERIOD, seed=int(start)).numpy()
    samples.tofile(data)
    found = detected(link, path)
    assert np.array_equal(found.bits, bits) and " ".join(found.told).count("(a signal)") == 2


@pytest.mark.slow
def test_a_known_channel_and_start_need_only_the_matched_filter(tmp_path):
    link = nt.Link(nt.AFDM(32), nt.QAM(16))
    bits = torch.randint(2, (5, 128), generator=seeded())
    symbols = np.pad(link.waveform.add_prefix(link.modulate(bits)).flatten().numpy(), 40)
    samples = shaped(symbols[:, None], 0, 700, 2.5, 0.25)[:, 0] / 2.5**0.5
    known = {"gains": [1.0], "delays": [0], "dopplers": [0], "noise_var": 1e-4}
    keys = {"oversampling": 2.5, "start": 100, "frames": 5}
    assert torch.equal(detected(link, samples, samples=keys, **known).bits.long(), bits)
    for keys, cause in [
        ({"oversampling": 0.5}, "samples.oversampling=0.5 is too small"),
        ({"oversampling": 1.1}, "would alias; set a roll-off of 0.1"),
        ({"oversampling": 2.5, "frames": 9}, "too few frames of 100 for samples.frames=9"),
    ]:
        with pytest.raises(nt.InputError, match=cause):
            detected(link, samples, samples=keys, **known)
    with pytest.raises(nt.InputError, match="are for one long vector"):
        detected(link, normal(5, 32), samples={"oversampling": 2}, **known)


def test_adapting_trains_on_decisions_and_never_on_the_bits(run):
    link = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot(0.2), amplifier=nt.Amplifier(2))
    frames = link(10, 30.0, seeded())
    keys = "waveform=afdm", "waveform.num_subcarriers=64", "pilot=embedded", "pilot.share=0.2"
    keys += "detector=mmse", "detector.estimation=pilot", "adapt=true", "adapt_steps=2"
    logits = []
    for name, bits in (("right", frames.bits), ("wrong", 1 - frames.bits)):
        np.savez(name, received=frames.received.numpy(), bits=bits.numpy(), noise_var=1e-3)
        said = run("detect", f"input={name}.npz", *keys)
        logits.append(np.load(f"{name}_detected.npz")["logits"])
        assert "step" in said.out + said.err
    assert np.array_equal(*logits) and ((logits[0] > 0) != frames.bits.numpy()).mean() < 0.05
    assert sorted(path.name for path in Path().iterdir() if path.suffix != ".npz") == []


def test_frames_are_set_against_their_rows_of_a_loop_but_not_against_too_few():
    bits = np.random.default_rng(0).integers(2, size=(5, 300))
    decided = bits[[3, 4, 0, 1, 2]]
    decided[2] = 1 - decided[2]
    packed = np.packbits(decided[:, :256], axis=1)
    assert rows_for(packed, bits).tolist() == [3, 4, 0, 1, 2]
    assert rows_for(packed, bits[:3], np.arange(5) != 2) is None
