import logging
import runpy

import pytest

from pipeline.runtime import clock, jit

SOURCE = '''
from pipeline.runtime.jit import kernel
"""
from pipeline.constants import STEP
"""

@kernel
def advance(number):
    return number + STEP
'''


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Define and call a kernel as a new process would, in a package whose constants.py gives it a number."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "example.py").write_text(SOURCE)

    def run(step=1):
        (tmp_path / "constants.py").write_text(f"STEP = {step}")
        advance = runpy.run_path(str(tmp_path / "example.py"), {"STEP": step}, __name__)["advance"]
        jit._cache_folder.cache_clear()
        jit._private_folder.cache_clear()
        return advance(10), "compiled" if advance.stats.cache_misses else "cached"

    return run


def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(run):
    assert [run(1), run(1), run(2), run(1)] == [(11, "compiled"), (11, "cached"), (12, "compiled"), (11, "cached")]


def test_a_folder_that_cannot_be_written_is_still_read(run, monkeypatch):
    run()
    monkeypatch.setattr(jit, "_is_writable", lambda folder: False)
    assert run() == (11, "cached")


def test_the_temporary_folder_serves_when_no_other_can(run, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert [run(), run()] == [(11, "compiled"), (11, "cached")]
    next(tmp_path.glob("hierle-compiled-*")).chmod(0o777)  # others could now plant code there
    assert run() == (11, "compiled")


def test_compiling_is_announced_once_and_timed_apart(run, monkeypatch, caplog):
    ticks = iter(range(100))
    monkeypatch.setattr(clock, "perf_counter", lambda: next(ticks) + clock.compile_seconds)
    monkeypatch.setattr(jit._listener, "has_spoken", False)
    caplog.set_level(logging.INFO, "pipeline")
    cold = clock.Clock()
    with cold.stage("fit"):  # one tick, and two compilations
        run(1)
        run(2)
    warm = clock.Clock()
    with warm.stage("fit"):
        run(1)
    assert cold.seconds.pop("compile") > 0
    assert cold.seconds == pytest.approx({"fit": 1}) and warm.seconds == pytest.approx({"fit": 1})
    assert caplog.text.count("compiling for this machine") == 1
