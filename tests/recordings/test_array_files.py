"""Frames of several antennas, as exports and as a stranger's script writes them."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from support import close, paper_a, paper_h, read_rows, seeded

import nafdm_torch as nt
from nafdm_torch.files.arrays import read_arrays
from nafdm_torch.recordings import AmbiguousShapeError, Reading, Recording, read_frames
from nafdm_torch.recordings.reading import read_variables
from nafdm_torch.training.stored import StoredFrames

pytestmark = pytest.mark.filterwarnings("error::nafdm_torch.ResultWarning")
SIZE, PREFIX = 16, 4
WAVEFORM, QAM = nt.NAFDM(SIZE, 0.9, 5 / 32, cp_length=PREFIX), nt.QAM(4)
KEYS = "waveform.num_subcarriers=16", "waveform.alpha=0.9", "waveform.cp_length=4"
MMSE = "detector=mmse", "detector.backend=torch"


def sent(frames=5, receive=3, transmit=2, paths=4, noise_var=1e-3):
    """The textbook's sums in NumPy, with one frame to a row."""
    rng, shape = np.random.default_rng(0), (frames, receive, transmit, paths)
    bits = rng.integers(2, size=(frames, transmit, SIZE, 2))
    samples = (1 - 2 * bits) @ [1, 1j] / 2**0.5 @ paper_a(SIZE, 0.9, 5 / 32, 0).conj()
    gains = rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2 * transmit * paths)
    delays, dopplers = np.arange(paths), rng.uniform(-2, 2, shape)
    received = rng.normal(size=(frames, receive, SIZE, 2)) @ [1, 1j] * np.sqrt(noise_var / 2)
    for f, r, t in np.ndindex(shape[:3]):
        received[f, r] += paper_h(gains[f, r, t], delays, dopplers[f, r, t], SIZE) @ samples[f, t]
    paths = {"gains": gains, "delays": delays, "dopplers": dopplers}
    return paths | {"received": received, "noise_var": noise_var, "bits": bits.reshape(frames, -1)}


def taps_of(arrays):
    turns = arrays["dopplers"][..., None] * np.arange(SIZE) / SIZE
    return arrays["gains"][..., None] * np.exp(-2j * np.pi * turns)


def as_matlab(array):
    """At least a matrix, and without the last axes of length 1."""
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


STYLES = {
    "numpy": (np.asarray, "rows"),
    "squeezed": (np.squeeze, "rows"),
    "matlab rows": (as_matlab, "rows"),
    "matlab columns": (lambda array: as_matlab(np.transpose(array)), "columns"),
}


def link_with(*antennas, **options):
    return nt.Link(WAVEFORM, QAM, antennas=nt.Antennas(*antennas), **options)


def read(tmp_path, arrays, *antennas, **options):
    np.savez(tmp_path / "f.npz", **arrays)
    return Reading(**options).recording(read_variables(tmp_path / "f.npz"), link_with(*antennas))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("form", ["gains", "taps"])
@given(st.sampled_from([1, 2, 3, 16]), *[st.integers(1, 3)] * 3)
def test_an_array_is_read_as_it_was_meant_or_the_reader_asks(
    form, style, frames, receive, transmit, paths
):
    assume(receive * transmit > 1)
    arrays, (write, side) = sent(frames, receive, transmit, paths), STYLES[style]
    taps = taps_of(arrays)
    if form == "taps":
        arrays = {k: v for k, v in arrays.items() if k not in ("gains", "dopplers")} | {
            "taps": taps
        }
    written = {name: write(value) for name, value in arrays.items()}
    for frame_axis in (side, None):
        try:
            found = Recording.from_arrays(
                written, WAVEFORM, QAM, frame_axis, antennas=nt.Antennas(receive, transmit)
            )
        except AmbiguousShapeError:
            assert frame_axis is None
            continue
        ((received, channel, _),) = found.batches()
        close(received, arrays["received"])
        close(channel.taps, taps)
        assert np.array_equal(found.bits, arrays["bits"])


def test_frames_may_be_the_last_axis_and_antennas_may_share_their_dopplers(tmp_path):
    arrays = sent(noise_var=0) | {"noise_var": 1e3}
    shared = arrays["dopplers"][:, 0, 0]
    last = {name: np.moveaxis(arrays[name], 0, -1) for name in ("received", "gains")}
    by_stream = arrays["bits"].reshape(5, 2, -1).T
    found = read(tmp_path, arrays | last | {"dopplers": shared.T, "bits": by_stream}, 3, 2)
    ((received, channel, _),) = found.batches()
    close(received, arrays["received"])
    close(channel.taps, taps_of(arrays | {"dopplers": shared[:, None, None]}))
    assert np.array_equal(found.bits, arrays["bits"])
    assert "received as R x N x F and gains as R x T x P x F" in found.told[0]


@pytest.mark.parametrize(
    ("shape", "antennas", "message"),
    [
        ((4, 2, 1), (), "If it has axes for antennas, set antennas.receive=2 antennas.transmit=1"),
        ((4, 1, 2), (), "set antennas.receive=1 antennas.transmit=2"),
        ((4, 2, 2), (2,), "set antennas.receive=2 antennas.transmit=2"),
        ((5, 3, 2), (2, 3), r"must be \[F, 2, 16\].*set antennas.receive=3 antennas.transmit=2"),
        ((16, 2, 2, 3), (2, 2), "received has the shape.*ambiguous"),
    ],
)
def test_antennas_never_pass_for_frames(tmp_path, shape, antennas, message):
    with pytest.raises(nt.InputError, match=message):
        read(tmp_path, sent(*shape), *antennas)


def test_one_frame_of_two_antennas_is_not_taken_for_two_frames_in_silence(tmp_path):
    arrays = {name: value for name, value in sent(1, 2, 1).items() if name != "bits"}
    with pytest.warns(nt.SettingWarning, match="read as 2 frames.*antennas.receive=2"):
        read(tmp_path, arrays)


@pytest.mark.parametrize(
    ("names", "slip", "advice", "blind"),
    [
        (["gains"], lambda gains: gains * 2**0.5, r"sent at 1 / sqrt\(2\)", False),
        (["gains", "dopplers"], lambda values: values.swapaxes(1, 2), "antennas exchanged", False),
        pytest.param(["gains"], lambda gains: gains * 2**0.5, "sqrt", True, marks=pytest.mark.slow),
        (["dopplers"], np.negative, "set convention.doppler_sign=1", False),
    ],
)
def test_a_slip_in_an_arrays_channel_is_named(tmp_path, names, slip, advice, blind):
    arrays = {k: v for k, v in sent(3, 2, 2).items() if not (blind and k == "bits")}
    read(tmp_path, arrays, 2, 2)
    with pytest.warns(nt.MisfitWarning, match=advice):
        read(tmp_path, arrays | {name: slip(arrays[name]) for name in names}, 2, 2)


def test_a_matlab_file_is_answered_in_columns_with_each_streams_errors(run):
    arrays = sent(40, noise_var=0.2)
    scipy.io.savemat("f.mat", {name: np.transpose(value) for name, value in arrays.items()})
    said = run("detect", "input=f.mat", *KEYS, *MMSE, "antennas.receive=3", "antennas.transmit=2")
    out = scipy.io.loadmat("f_detected.mat")
    assert out["symbols"].shape == (2 * SIZE, 40) and out["logits"].shape == (4 * SIZE, 40)
    wrong = (arrays["bits"] != out["bits"].T).reshape(40, 2, -1)
    close(out["stream_ber"][0], wrong.mean((0, 2)))
    assert 0 < wrong.mean() < 0.1 and "by stream" in said.out and not said.err


@pytest.mark.parametrize("name", ["f.sigmf-meta", "f.cfile", "f.npy"])
def test_a_recording_of_several_channels_is_cut_into_frames(run, refused, name):
    arrays = sent(6, 3, 1)
    frames = np.concatenate([arrays["received"][..., -PREFIX:], arrays.pop("received")], -1)
    stream = np.pad(frames.swapaxes(1, 2).reshape(-1, 3), ((7, 0), (0, 0))).astype(np.complex64)
    np.savez("rest.npz", **arrays)
    np.save("f.npy", stream.T)
    for raw in ("f.cfile", "f.sigmf-data"):
        stream.tofile(raw)
    head = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": 3}
    meta = {"global": head, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path("f.sigmf-meta").write_text(json.dumps(meta))
    settings = f"input={name}", "variables=rest.npz", "samples.start=7", *KEYS, *MMSE
    if "sigmf" in name:
        assert "set antennas.receive=3" in refused("detect", *settings)
    said = run("detect", *settings, "antennas.receive=3")
    assert np.load("f_detected.npz")["ber"] < 0.02 and "6 frames" in said.out and not said.err


def test_an_exported_array_is_detected_to_the_same_counts(run, refused, no_report):
    name, *version = "f.mat", "export.mat_version=7.3"
    link = *KEYS, "antennas.receive=2", "antennas.transmit=2", "antennas.powers_db=[0,-4]"
    counting = "detectors=[mmse]", "detectors.mmse.backend=torch", "snr_db=8", "baselines=false"
    frames = "stop.max_frames=16", "export.frames=16", f"export.path={name}", *version
    run("evaluate", *link, *counting, *frames, "output_dir=out")
    arrays = read_arrays(Path(name), ["received", "taps"])[0]
    assert arrays["received"].shape == (16, 2, 16) and arrays["taps"].shape == (16, 2, 2, 4, 16)
    assert not run("detect", f"input={name}", *MMSE, "output=found.npz").err
    (row,) = read_rows("out/results.csv")
    counted = [int(row[f"stream{number}_bit_errors"]) for number in (0, 1)]
    assert np.load("found.npz")["stream_bit_errors"].tolist() == counted
    said = refused("detect", f"input={name}", *MMSE, "antennas.receive=4")
    assert "exported with antennas.receive=2 (now 4)" in said
    assert "antennas.transmit" in refused("detect", f"input={name}", "detector=soft_id")


def test_an_export_is_sized_by_its_antennas():
    detectors = {"mmse": nt.MMSE(WAVEFORM, QAM)}
    with pytest.raises(nt.InputError, match=r"export\.frames=1000"):
        nt.evaluate(link_with(64, 64), detectors, [0, 5, 10], export="unused.npz")


def test_stored_array_frames_train_a_detector(tmp_path, no_pictures):
    np.savez(path := tmp_path / "f.npz", **sent(20, 3, 2, noise_var=0.3))
    link, detector = link_with(3, 2), nt.UnfoldedEP(WAVEFORM, QAM, 2, backend="torch")
    frames = read_frames(path, link)
    parts = StoredFrames.split(link, frames)
    assert parts.training.received.shape == (16, 3, SIZE)
    assert parts.validation.channel.taps.shape == (4, 3, 2, 4, SIZE)
    before = [p.detach().clone() for p in detector.parameters()]
    nt.train(link, detector, steps=2, batch_size=4, data=path, keep="last")
    assert any((p != q).any() for p, q in zip(detector.parameters(), before, strict=True))
    with pytest.raises(nt.InputError, match="have 3 x 2 antennas, but the link has 2 x 2"):
        StoredFrames.split(link_with(2, 2), frames)


@pytest.mark.slow
def test_a_training_is_told_of_no_key_that_it_lacks(tmp_path):
    link = nt.Link(nt.AFDM(64), QAM, pilot=nt.EmbeddedPilot())
    frames = link(8, 25, seeded())
    arrays = nt.recordings.as_arrays(link, [frames])
    moved = arrays["received"] * np.exp(2j * np.pi * 0.5 * np.arange(64) / 64)
    np.savez(path := tmp_path / "f.npz", **arrays | {"received": moved})
    with pytest.warns(nt.MisfitWarning, match=r"multiplied by exp.* b = 0.5") as said:
        read_frames(path, link)
    assert "carrier_offset" not in str(said[0].message)
    np.savez(path, **sent(4, 2, 2))
    with pytest.raises(nt.InputError, match=r"data\.frame_axis=rows"):
        read_frames(path, link_with(2, 2))


@pytest.mark.parametrize("transmit", [1, 2])
def test_an_arrays_paths_are_estimated_from_its_pilots(run, transmit):
    antennas, pilot = nt.Antennas(2, transmit), nt.EmbeddedPilot(max_delay=1, max_doppler=1)
    channel = nt.DoublySelectiveChannel(2, max_doppler=1)
    link = nt.Link(nt.AFDM(64, c1=3 / 128), QAM, channel, pilot=pilot, antennas=antennas)
    frames = link(8, 30, seeded())
    np.savez("f.npz", received=frames.received.numpy().T, bits=frames.bits.numpy().T)
    keys = "waveform=afdm waveform.num_subcarriers=64 pilot=embedded pilot.max_delay=1"
    keys += f" pilot.max_doppler=1 antennas.receive=2 antennas.transmit={transmit}"
    assert not run("detect", "input=f.npz", *keys.split(), *MMSE).err
    out = np.load("f_detected.npz")
    paths = [torch.from_numpy(out[name].T) for name in ("gains", "delays", "dopplers")]
    assert paths[0].shape[:3] == (8, 2, transmit) and out["ber"] < 0.01
    assert frames.channel.squared_distance(nt.ArrayChannel.from_paths(*paths, 64)).mean() < 0.02


def test_paths_whose_number_depends_on_the_reading_are_ambiguous_and_no_bare_error():
    # Three paths for all frames at two antennas, or one path in each of three frames.
    paths = {name: np.arange(6.0).reshape(2, 3) % 3 for name in ("gains", "delays", "dopplers")}
    arrays, antennas = paths | {"received": np.ones((3, 2, SIZE), complex)}, nt.Antennas(2)
    with pytest.raises(nt.InputError, match="frame_axis"):
        Recording.from_arrays(arrays, WAVEFORM, QAM, antennas=antennas)
    read = Recording.from_arrays(arrays, WAVEFORM, QAM, "rows", antennas=antennas)
    assert np.array_equal(read.channel["delays"][2, 1, 0], [0, 1, 2])
