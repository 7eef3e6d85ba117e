import logging
import os
import runpy

import numpy as np
import pytest

from pipeline.runtime import clock, kernel_cache
from pipeline.runtime.jit import inner_kernel, kernel

SOURCE = """
from pipeline.runtime.jit import kernel
if False:
    from pipeline.constants import STEP

@kernel(allocates=False)
def advance(number):
    return number + STEP
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Define and call a kernel as a new process would, in a package whose constants.py gives it a number."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel_cache, "_ROOT", tmp_path)
    (tmp_path / "pipeline").mkdir()
    (tmp_path / "pipeline/example.py").write_text(SOURCE)

    def run(step=1):
        (tmp_path / "pipeline/constants.py").write_text(f"STEP = {step}")
        kernel_cache._sources_digest.cache_clear()
        kernel_cache._read_source.cache_clear()
        advance = runpy.run_path(str(tmp_path / "pipeline/example.py"), {"STEP": step}, __name__)["advance"]
        return advance(10), "compiled" if advance.stats.cache_misses else "cached"

    return run


def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(run):
    assert [run(1), run(1), run(2), run(1)] == [(11, "compiled"), (11, "cached"), (12, "compiled"), (11, "cached")]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-50], lambda data: data[:99] + data[99:][::-1]]
)
def test_a_damaged_entry_is_replaced(run, tmp_path, damage):
    run()
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(), run()] == [(11, "compiled"), (11, "cached")]


def test_old_entries_of_other_sources_are_removed(run, tmp_path):
    run(1)
    (old,) = (tmp_path / "cache").iterdir()
    os.utime(old, (0, 0))
    run(2)
    assert not old.exists() and len(list((tmp_path / "cache").iterdir())) == 1


def test_a_folder_that_cannot_be_written_is_still_read(run, monkeypatch):
    run()
    monkeypatch.setattr(kernel_cache, "_is_writable", lambda folder: False)
    assert run() == (11, "cached")


def test_the_temporary_folder_serves_when_no_other_can(run, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file is in the way")
    monkeypatch.setattr(kernel_cache.tempfile, "tempdir", str(tmp_path))
    assert [run(), run()] == [(11, "compiled"), (11, "cached")]
    next(tmp_path.glob("hierle-compiled-*")).chmod(0o777)  # others could now plant code there
    assert run() == (11, "compiled")


def test_compiling_is_announced_once_and_timed_apart(run, monkeypatch, caplog):
    ticks = iter(range(100))
    monkeypatch.setattr(clock, "perf_counter", lambda: next(ticks))
    monkeypatch.setattr(clock, "_compiling", clock._Compiling())
    caplog.set_level(logging.INFO, "pipeline")
    cold = clock.Clock()
    with cold.stage("fit"):  # from tick 0 to tick 5, with two compilations of one tick each
        run(1)
        run(2)
    warm = clock.Clock()
    with warm.stage("fit"):
        run(1)
    assert (cold.seconds, warm.seconds) == ({"compile": 2, "fit": 3}, {"fit": 1})
    assert caplog.text.count("compiling for this machine") == 1


@inner_kernel
def _corner(cube, i):
    return cube[i, -1 - i, np.uint8(2)]


def test_indexing_gives_what_numpy_gives():
    def shuffle(cube, strided, flags, small):
        for i in range(-2, 2):
            flags[i] = _corner(cube, i) > 20
            small[np.int32(i)] = _corner(cube, i) + strided[i, np.uint64(1)]
            cube[np.int8(i), i, i] = flags[i - 1]
        small[np.uint8(200)] = 7

    def arguments():
        strided = np.arange(12.0).reshape(3, 4).T
        return np.arange(60.0).reshape(3, 4, 5) + 0.5, strided, np.ones(5, bool), np.zeros(300, np.int16)

    expected, found = arguments(), arguments()
    shuffle(*expected)
    kernel(shuffle, allocates=False)(*found)
    assert all(map(np.array_equal, expected, found)) and found[3].sum() > 7
