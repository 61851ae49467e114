"""Files of filled frames, of time slots with a prefix each, and of zero padding."""

import re

import numpy as np
import pytest
import torch
from support import read_rows, seeded

import nafdm_torch as nt

OTFS = "waveform=otfs", "waveform.num_subcarriers=128", "waveform.delay_bins=16"


def other_peoples_otfs(path, prefix, frames=6):
    """16QAM of unit energy, sent slot after slot through a linear convolution."""
    random, empty = np.random.default_rng(0), 4 * (prefix == "zeros")
    bits = random.integers(2, size=(frames, 8, 16 - empty, 4))
    signs = 1 - 2 * bits
    axes = signs[..., :2] * (2 - signs[..., 2:]) / 10**0.5
    grid = np.pad(axes[..., 0] + 1j * axes[..., 1], ((0, 0), (0, 0), (0, empty)))
    slots = np.fft.ifft(grid, axis=1, norm="ortho")
    sent = (slots if empty else np.concatenate([slots[..., -4:], slots], -1)).reshape(frames, -1)
    gains, delays = np.array([0.8, 0.4j, -0.3]), np.array([0, 1, 3])
    dopplers, time = random.uniform(-1, 1, (frames, 3)), np.arange(sent.shape[1])
    received = 0.02 * random.normal(size=(*sent.shape, 2)) @ [1, 1j]
    for gain, delay, doppler in zip(gains, delays, dopplers.T, strict=True):
        turns = np.exp(-2j * np.pi * doppler[:, None] * time / len(time))
        received += gain * turns * np.pad(sent, ((0, 0), (delay, 0)))[:, : len(time)]
    paths = {"gains": gains, "delays": delays, "dopplers": dopplers}
    np.savez(path, received=received, bits=bits.reshape(frames, -1), noise_var=8e-4, **paths)


@pytest.mark.parametrize("prefix", ["slot", "zeros"])
def test_other_peoples_otfs_gives_no_error_and_no_warning(run, refused, prefix):
    other_peoples_otfs("f.npz", prefix)
    settings = "input=f.npz", *OTFS, "waveform.cp_length=4", "modulation.order=16", "detector=mmse"
    said = run("detect", *settings, f"waveform.prefix={prefix}")
    assert "6 frames, 0 bit errors" in said.out and "warning" not in said.err
    assert f"waveform.prefix={prefix}" in refused("detect", *settings, "overwrite=true")


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    "link",
    [
        ("waveform.fill=true",),
        ("waveform.fill=true", "waveform.num_subcarriers=320", "pilot=gap"),
        (*OTFS, "waveform.cp_length=4", "waveform.prefix=zeros", "antennas.receive=2"),
        ("waveform=ofdm_slot", "waveform.fft_size=16", "pilot=embedded", "channel.max_doppler=1"),
    ],
    ids=["filled", "gap", "zeros", "ofdm"],
)
def test_an_export_is_detected_to_the_errors_of_its_evaluation(run, link):
    short = "snr_db=12", "stop.max_frames=12", "export.frames=12", "detectors=[mmse]"
    run("evaluate", *link, *short, "export.path=f.mat", "output_dir=out")
    (row,) = read_rows("out/results.csv")
    said = run("detect", "input=f.mat", "detector=mmse")
    assert re.search(rf"12 frames, {row['bit_errors']} bit errors", said.out)
    assert "warning" not in said.err


@pytest.mark.filterwarnings("error")
def test_a_slots_resource_grid_gives_the_logits_of_its_samples():
    link = nt.Link(nt.OFDMSlot(16, 4, 4), nt.QAM(4))
    frames, detector = link(6, 20.0, seeded()), nt.MMSE(link.waveform, link.constellation)
    grid = np.fft.fft(frames.received.numpy().reshape(6, 4, 20)[..., 4:], norm="ortho")
    known = {"channel": frames.channel, "noise_var": 0.01}
    found = nt.detect(
        link, detector, grid.reshape(6, 64), convention={"domain": "symbols"}, **known
    )
    direct = nt.detect(link, detector, frames.received, **known)
    torch.testing.assert_close(found.logits, direct.logits, rtol=1e-3, atol=1e-2)
    with pytest.raises(nt.InputError, match="needs the 64 symbols"):
        nt.detect(link, detector, frames.received, convention={"domain": "symbols"}, **known)


def test_a_slots_carrier_offset_counts_subcarrier_spacings():
    link = nt.Link(nt.OFDMSlot(16, 4, 4), nt.QAM(4))
    frames, detector = link(6, 20.0, seeded()), nt.MMSE(link.waveform, link.constellation)
    known = {"channel": frames.channel, "noise_var": 0.01}
    higher = frames.received.numpy() * np.exp(2j * np.pi * 0.3 * np.arange(80) / 16)
    found = nt.detect(link, detector, higher, carrier_offset=0.3, **known)
    assert torch.equal(found.bits, nt.detect(link, detector, frames.received, **known).bits)
