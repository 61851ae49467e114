"""The cache of compiled code: shared by jobs, full, or damaged."""

import errno
import importlib.util
import threading

import numba
import numpy as np
import pytest

from nafdm_torch.kernels.simd import cache

SOURCE = """
from nafdm_torch.kernels.simd.compiling import kernel

@kernel
def run_halving(values):
    return values[0] / 2
"""


@pytest.fixture
def new_job(tmp_path, monkeypatch):
    """Gives the kernel as a new process would see it, with a home and a temporary folder."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "mine.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("mine", tmp_path / "mine.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module.run_halving

    return load


def reused(entry, dtype=float):
    assert entry(np.array([3], dtype)) == 1.5
    return sum(entry.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("full", ["home", ""])
def test_a_full_cache_falls_back_and_never_ends_the_run(new_job, monkeypatch, caplog, full):
    def write(path, content, real=cache.write_atomically):
        if full in str(path):
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        real(path, content)

    monkeypatch.setattr(cache, "write_atomically", write)
    assert not reused(new_job()) and "quota" in caplog.text
    assert reused(new_job()) == (full == "home")


def test_jobs_that_save_at_once_each_find_their_own_code(new_job, monkeypatch, tmp_path):
    """All have looked at the cache before any of them writes."""
    dtypes, waiting, write = ("f4", "f8", "i8", "f8"), [], cache.write_atomically
    monkeypatch.setattr(cache, "write_atomically", lambda *file: waiting.append(file))
    assert not any(reused(new_job(), dtype) for dtype in dtypes)
    writers = [threading.Thread(target=write, args=file) for file in waiting]
    for action in ("start", "join"):
        for writer in writers:
            getattr(writer, action)()
    assert all(reused(new_job(), dtype) for dtype in dtypes)
    assert len([path for path in (tmp_path / "home").rglob("*") if path.is_file()]) == 3


def test_damaged_code_and_an_edited_kernel_are_compiled_anew(new_job, tmp_path):
    assert not reused(new_job())
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-9])
    assert not reused(new_job()) and reused(new_job())
    (tmp_path / "mine.py").write_text(SOURCE.replace("/ 2", "/ 300"))
    assert new_job()(np.array([3.0])) == 0.01
