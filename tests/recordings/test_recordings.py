"""Samples as radios and their tools save them give the bits that were sent."""

import hashlib
import io
import json
import tarfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from transmitter import afdm, one_pilot, record, with_pilot

import nafdm_torch as nt
from nafdm_torch.files.arrays import read_arrays
from nafdm_torch.recordings import Cutting, Reading, Recording
from nafdm_torch.recordings.reading import read_variables

SENT = with_pilot(*one_pilot(64, 20, 8, 0.2), afdm(64, 3 / 128, 0.01), count=5, snr_db=45)
FRAMES = (SENT["received"] * 30).round()
VECTOR = FRAMES.ravel()
PAIRS = np.stack([VECTOR.real, VECTOR.imag], -1)
LINK = nt.Link(
    nt.AFDM(64, c1=3 / 128, c2=0.01), nt.QAM(4), pilot=nt.EmbeddedPilot(0.2, 0, 20, 2, 1)
)
KEYS = (
    "waveform=afdm", "waveform.num_subcarriers=64", "waveform.c2=0.01", "pilot=embedded",
    "pilot.position=20", "pilot.share=0.2", "pilot.max_delay=2", "pilot.max_doppler=1",
    "detector=mmse",
)  # fmt: skip


@pytest.fixture(autouse=True)
def in_own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def read(name, **keys):
    reading = Reading(cutting=Cutting(**keys))
    return reading.recording(read_variables(Path(name), keys.get("type")), LINK, channel=False)


def as_sigmf(name, datatype="ci16_le", values=None, annotation=None, **fields):
    data = Path(f"{name.partition('.sigmf')[0]}.sigmf-data")
    (PAIRS.astype("<i2") if values is None else values).tofile(data)
    recording = sigmf.SigMFFile(data_file=data, global_info={"core:datatype": datatype} | fields)
    recording.add_capture(0)
    if annotation is not None:
        recording.add_annotation(annotation, len(VECTOR))
    recording.tofile(name)


def as_archive(name, stems):
    """The samples come in the reverse order of the metadata, and only those of f are right."""
    text = json.dumps({"global": {"core:datatype": "cf32_le"}}).encode()
    members = [(f"{stem}.sigmf-meta", b"\0\5\26\7" if "._" in stem else text) for stem in stems]
    members += [(f"{s}.sigmf-data", (VECTOR * (s == "f")).tobytes()) for s in reversed(stems)]
    with tarfile.open(name, "w") as archive:
        for member, content in members:
            entry = tarfile.TarInfo(f"folder/{member}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


def with_headers(name, starts, channels=1.0):
    """Its whole numbers are written with a point."""
    chunks = np.split(PAIRS.astype("<i2"), starts[1:])
    Path("f.dat").write_bytes(b"".join(b"header!" + chunk.tobytes() for chunk in chunks) + b"end")
    fields = {"datatype": "ci16_le", "dataset": "f.dat", "trailing_bytes": 3.0}
    fields = {f"core:{key}": value for key, value in fields.items()}
    captures = [{"core:sample_start": float(at), "core:header_bytes": 7.0} for at in starts]
    metadata = {"global": fields | {"core:num_channels": channels}, "captures": captures}
    Path(name).write_text(json.dumps(metadata))


WRITERS = {
    "gnu.cfile": lambda name: VECTOR.tofile(name),
    "no_ending": lambda name: VECTOR.tofile(name),
    "usrp_samples.dat": lambda name: VECTOR.tofile(name),
    "doubles.cf64": lambda name: VECTOR.astype("c16").tofile(name),
    "shorts.CS16": lambda name: PAIRS.astype("<i2").tofile(name),
    "bytes.cs8": lambda name: PAIRS.astype("i1").tofile(name),
    "dongle.cu8": lambda name: (PAIRS + 128).astype("u1").tofile(name),
    "run.2.sigmf-meta": as_sigmf,
    "x.sigmf-data": as_sigmf,
    "big.sigmf-meta": lambda name: as_sigmf(name, "cf64_be", PAIRS.astype(">f8")),
    "unsigned.sigmf-meta": lambda name: as_sigmf(name, "cu8", (PAIRS + 128).astype("u1")),
    "packed.sigmf": as_sigmf,
    "packed.sigmf.gz": as_sigmf,
    "packed.sigmf.zip": as_sigmf,
    "mac.sigmf": lambda name: as_archive(name, ["._f", "f"]),
    "header.sigmf-meta": lambda name: with_headers(name, [0]),
    "headers.sigmf-meta": lambda name: with_headers(name, [0, 72, 216]),
    "shorts.wav": lambda name: scipy.io.wavfile.write(name, 8000, PAIRS.astype("i2")),
    "bytes.wav": lambda name: scipy.io.wavfile.write(name, 8000, (PAIRS + 128).astype("u1")),
    "floats.WAV": lambda name: scipy.io.wavfile.write(name, 8000, PAIRS),
}
ARRAYS = {
    "rows": FRAMES,
    "columns": np.ascontiguousarray(FRAMES.T),
    "vector": VECTOR,
    "column": VECTOR[:, None],
    "no prefix": FRAMES[:, 8:].ravel(),
    "pairs": PAIRS.astype("i2"),
    "I above Q": np.ascontiguousarray(PAIRS.T).astype("i1"),
    "pairs in frames": PAIRS.reshape(5, 72, 2).astype("i4"),
    "in turns": PAIRS.ravel().astype("i2"),
    "floats in turns": PAIRS.ravel(),
    "in turns in columns": PAIRS.reshape(5, 144).T.astype("i2"),
}


@pytest.mark.filterwarnings("error::nafdm_torch.errors.ResultWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_a_radios_file_gives_its_samples(name):
    WRITERS[name](name)
    assert np.array_equal(read(name).received[:], FRAMES[:, 8:])


@pytest.mark.filterwarnings("error::nafdm_torch.errors.ResultWarning")
@pytest.mark.parametrize("layout", ARRAYS)
def test_an_array_in_any_layout_gives_its_samples_and_its_bits(layout):
    np.save("f.npy", ARRAYS[layout])
    np.savez("f.npz", received=ARRAYS[layout], bits=SENT["bits"].ravel())
    scipy.io.savemat("f.mat", {"received": ARRAYS[layout], "bits": SENT["bits"].T})
    for name in ("f.npy", "f.npz", "f.mat"):
        assert np.array_equal(read(name).received[:], FRAMES[:, 8:])
        assert name == "f.npy" or np.array_equal(read(name).bits, SENT["bits"])


def test_records_of_i_and_q_and_a_type_that_the_ending_does_not_tell():
    np.save("f.npy", PAIRS.astype("i2").view([("re", "i2"), ("im", "i2")]))
    assert np.array_equal(read("f.npy").received[:], FRAMES[:, 8:])
    for kind, values in {"ci16": "<i2", "ci8": "i1", "cf64": "<f8", "ci32": "<i4"}.items():
        PAIRS.astype(values).tofile("f.bin")
        with pytest.raises(nt.InputError, match=r"samples\.type"):
            read("f.bin")
        assert np.array_equal(read("f.bin", type=kind).received[:], FRAMES[:, 8:])


@given(st.integers(0, 99), st.integers(1, 9), st.integers(0, 99), st.booleans())
def test_a_vector_is_cut_where_the_keys_say(start, count, tail, prefix):
    period = 64 + 8 * prefix
    vector, cutting = (
        np.arange(start + count * period + tail) + 0j,
        Cutting(None, start, count, prefix),
    )
    cut = Recording.from_arrays({"received": vector}, LINK.waveform, nt.QAM(4), cutting=cutting)
    ends = start + period * np.arange(1, count + 1)
    assert np.array_equal(cut.received, ends[:, None] + np.arange(-64, 0))


def test_a_length_that_fits_with_and_without_a_prefix_is_settled_by_the_bits_or_told():
    np.savez("f.npz", received=np.ones(8 * 72, complex))
    assert len(read("f.npz")) == 8 and "samples.prefix=false" in read("f.npz").told[0]
    np.savez("f.npz", received=np.ones(8 * 72, complex), bits=np.ones(9 * LINK.frame_bits))
    assert len(read("f.npz")) == 9


def test_loose_ends_are_warned_of():
    np.r_[VECTOR, VECTOR[:24]].tofile("f.cfile")
    with pytest.warns(UserWarning, match="the last 24 samples are no whole frame of 72"):
        assert np.array_equal(read("f.cfile").received[:], FRAMES[:, 8:])
    as_sigmf("f.sigmf-meta", values=np.r_[PAIRS[:13], PAIRS].astype("<i2"), annotation=13)
    with pytest.warns(UserWarning, match="samples.start=13"):
        read("f.sigmf-meta")
    assert np.array_equal(read("f", start=13).received[:], FRAMES[:, 8:])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_that_was_written_by_hand_opens(encoding):
    VECTOR.tofile("f.sigmf-data")
    checksum = hashlib.sha512(VECTOR.tobytes()).hexdigest().upper()
    metadata = {"global": {"core:datatype": "cf32_le", "core:sha512": checksum}}
    Path("f.sigmf-meta").write_text(json.dumps(metadata, indent=2), encoding, newline="\r\n")
    assert np.array_equal(read("f.sigmf-meta").received[:], FRAMES[:, 8:])


def changed_sigmf(name):
    as_sigmf(name)
    PAIRS[::-1].astype("<i2").tofile("f.sigmf-data")


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("f.sigmf-meta", changed_sigmf, "hash does not match"),
        ("f.sigmf-meta", lambda name: as_sigmf(name, "ri16_le"), "real samples"),
        ("f.sigmf-meta", lambda name: as_sigmf(name, **{"core:num_channels": 2}), "2 channels"),
        ("f.sigmf-meta", lambda name: Path(name).write_text('{"global": {}}'), "f.sigmf-data"),
        ("f.sigmf-data", VECTOR.tofile, "f.sigmf-meta does not exist"),
        ("f.sigmf", lambda name: as_archive(name, ["f", "g"]), r"2 recordings \(f, g\); unpack"),
        ("f.sigmf-meta", lambda name: with_headers(name, [0], 2.0), "antennas.receive=2"),
        ("f.sigmf-meta", lambda name: with_headers(name, [0], 1.5), "core:num_channels=1.5"),
        ("f.csv", lambda name: np.savetxt(name, PAIRS), "is text"),
        ("f.wav", lambda name: scipy.io.wavfile.write(name, 8000, PAIRS[:, 0]), "WAV file of 1"),
        ("f.cfile", lambda name: Path(name).touch(), "is empty"),
        ("f.cfile", VECTOR[:70].tofile, "too few"),
        ("f.npy", lambda name: np.save(name, {"received": VECTOR}), "Python objects"),
        ("f.npy", lambda name: np.save(name, np.r_[VECTOR[1:], np.nan]), "first in frame 4"),
        ("f.mat", VECTOR.tofile, "no .mat or .npz file"),
    ],
)
def test_a_file_that_cannot_be_used_is_told_why_and_not_called_damaged(name, write, cause):
    write(name)
    with pytest.raises(nt.InputError, match=cause) as error:
        read(name)
    assert "damaged" not in str(error.value)


def test_only_a_file_that_was_cut_short_is_called_truncated():
    np.save("f.npy", VECTOR)
    with pytest.raises(nt.InputError, match=r"save named ones with numpy\.savez"):
        read_arrays(Path("f.npy"), ["taps"])
    Path("f.npy").write_bytes(Path("f.npy").read_bytes()[:500])
    with pytest.raises(nt.InputError, match="truncated"):
        read("f.npy")


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's count of pages")
def test_a_long_recording_is_never_in_memory_whole():
    np.tile(PAIRS.astype("<i2"), (50_000, 1)).tofile("f.cs16")
    before = resident_mib()
    tracemalloc.start()
    recording = read("f.cs16").without_offset(0.5)
    for first in range(0, 250_000, 2000):
        last = recording.select(slice(first, first + 2000)).received[-1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 2**20 and resident_mib() - before < 32  # The file has 69 MiB.
    np.testing.assert_allclose(last, FRAMES[4, 8:] * np.exp(-1j * np.pi * np.arange(64) / 64))


@pytest.mark.parametrize("name", ["gnu.cfile", "run.2.sigmf-meta"])
def test_the_command_detects_a_recording_in_pieces(run, monkeypatch, name):
    monkeypatch.setattr("nafdm_torch.runs.detection.TAP_VALUES_AT_ONCE", 400)
    WRITERS[name](name)
    np.savez("sent.npz", bits=SENT["bits"])
    said = run("detect", f"input={name}", "variables=sent.npz", *KEYS)
    assert "Cut 5 frames" in said.out and " 0 bit errors" in said.out and "warning" not in said.err
    assert np.array_equal(np.load(f"{Path(name).stem}_detected.npz")["bits"], SENT["bits"])


def test_a_recording_takes_its_channel_from_another_file(run):
    arrays = record(snr_db=60)
    np.save("f.npy", 2048 * arrays.pop("received").ravel())
    np.savez("g.npz", **arrays | {"gains": 2048 * arrays["gains"], "noise_var": 2048**2 * 1e-6})
    said = run("detect", "input=f.npy", "variables=g.npz", "waveform=afdm", "detector=mmse")
    assert " 0 bit errors" in said.out and "warning" not in said.err
