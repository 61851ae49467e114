"""nt.detect, on arrays and on files."""

import numpy as np
import pytest
import scipy.io
import torch
from networks import on
from outsiders import Shuffled, Turned
from support import paper_link, seeded

import nafdm_torch as nt
from nafdm_torch.recordings import as_arrays

PILOT = nt.Link(nt.AFDM(64), nt.QAM(4), pilot=nt.EmbeddedPilot(0.2))


@pytest.mark.parametrize("link", [paper_link(), nt.Link(Shuffled(), Turned(4))])
@pytest.mark.filterwarnings("error")
def test_arrays_give_what_the_detector_gives_and_nothing_is_written(link, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, detector = link(10, 20.0, seeded()), on(link, nt.UnfoldedVAMP)
    given = {"channel": frames.channel, "noise_var": 0.01, "bits": frames.bits}
    found, direct = (
        nt.detect(link, detector, frames.received, **given),
        detector(*frames.observation),
    )
    assert (
        torch.equal(found.bits, direct.bits) and found.path is None and not any(tmp_path.iterdir())
    )
    torch.testing.assert_close(found.logits.float(), direct.logits.detach(), rtol=1e-2, atol=1e-2)
    assert found.arrays["bit_errors"] == (direct.bits != frames.bits).sum()


def test_a_file_in_columns_gives_rows_and_the_commands_output(run):
    link = paper_link()
    frames = link(10, 20.0, seeded())
    arrays = {"received": frames.received.T, "taps": frames.channel.taps.permute(2, 1, 0)}
    scipy.io.savemat("frames.mat", {k: v.numpy() for k, v in arrays.items()} | {"noise_var": 0.01})
    run("detect", "input=frames.mat", "detector=mmse")
    found = nt.detect(link, on(link, nt.MMSE), "frames.mat", output="mine.mat")
    theirs, ours = (
        scipy.io.loadmat(name)["logits"] for name in ("frames_detected.mat", found.path)
    )
    assert np.array_equal(theirs, ours) and np.array_equal(found.logits, ours.T)


@pytest.mark.parametrize("stages", [[], [nt.Receiver], [nt.Compensator, nt.Receiver]])
def test_frames_are_found_in_a_vector_and_their_channel_is_estimated(stages):
    frames, detector = PILOT(12, 30.0, seeded()), on(PILOT, nt.WindowedEP)
    for stage in reversed(stages):
        detector = stage(PILOT, detector)
    noise = 0.03 * torch.randn(100, dtype=torch.complex64, generator=seeded(1))
    vector = torch.cat([noise, PILOT.waveform.add_prefix(frames.received).flatten()]).numpy()
    found = nt.detect(PILOT, detector, vector, samples={"prefix": True})
    assert found.arrays["start"] == 100 and "sample 100" in found.told[0]
    assert (found.bits != frames.bits).float().mean() < 2e-3


def test_bad_input_is_named(tmp_path):
    link, other = paper_link(), paper_link(alpha=0.9)
    frames, detector = link(3, 20.0, seeded()), on(link, nt.MMSE)
    np.savez(tmp_path / "other.npz", **as_arrays(other, [other(3, 20.0, seeded())]))
    for source, keys, cause in [
        (frames.received, {}, "lacks noise_var, gains"),
        (frames.received, {"noise_vr": 0.1}, "did you mean noise_var"),
        (frames.received, {"samples": {"strat": 3}}, "did you mean samples.start"),
        (frames.received, {"convention": "time"}, "must be a mapping"),
        (tmp_path / "other.npz", {}, r"exported with waveform.alpha=0.9 \(now 0.85\)"),
        (tmp_path / "none.mat", {}, "does not exist"),
    ]:
        with pytest.raises(nt.InputError, match=cause):
            nt.detect(link, detector, source, **keys)
    with pytest.raises(nt.InputError, match="another link"):
        nt.detect(link, on(other, nt.MMSE), frames.received)
