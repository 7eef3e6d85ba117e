import errno
import os
import signal
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from pipeline.errors import BusyError, InputError
from pipeline.runtime.atomic import locked, refuse_foreign, whole_file, whole_folder, write_text

PRELUDE = """
import os, resource, sys
from pathlib import Path
from pipeline.runtime.atomic import *
from pipeline.errors import PipelineError
path = Path(sys.argv[1])
def pause():
    print("ready", flush=True)
    sys.stdin.read()
"""
WRITING_PER_FILE = """
with locked(path), whole_file(path) as file:
    file.write(b"new" * 100_000)
    pause()
"""
WRITING_PER_FOLDER = """
with locked(path), whole_folder(path) as folder:
    write_text(folder / "a", "new")
    pause()
"""


@contextmanager
def paused(code, path):
    """A real process, stopped at its call of pause()."""
    command = [sys.executable, "-c", PRELUDE + code, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "ready\n"
        yield process


def run(code, path):
    return subprocess.run([sys.executable, "-c", PRELUDE + code, path], capture_output=True, text=True, check=True)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_writer_leaves_the_old_file_and_the_next_run_clears_up(tmp_path, death):
    path = tmp_path / "a.parquet"
    path.write_text("old")
    with paused(WRITING_PER_FILE, path) as process:
        process.send_signal(death)
        assert process.wait() == -death
    others = set(names(tmp_path)) - {path.name}
    assert path.read_text() == "old"
    assert others and all(name.startswith("_") and not name.endswith(".parquet") for name in others)
    with locked(path):
        write_text(path, "next")
    assert names(tmp_path) == [path.name] and path.read_text() == "next"


def test_a_killed_writer_leaves_no_half_folder(tmp_path):
    with paused(WRITING_PER_FOLDER, tmp_path / "model") as process:
        process.kill()
    assert not (tmp_path / "model").exists()
    with paused(WRITING_PER_FOLDER, tmp_path / "model"):
        pass
    assert names(tmp_path) == ["model"] and names(tmp_path / "model") == ["a"]


def test_a_second_run_is_turned_away_by_any_name_and_disturbs_nothing(tmp_path):
    path = tmp_path / "out" / "a"
    with paused(WRITING_PER_FILE, path):
        (tmp_path / "link").symlink_to("out")
        for name in (path, tmp_path / "link" / "a", tmp_path / "out" / ".." / "out" / "a"):
            with pytest.raises(BusyError, match="another run") as refusal, locked(name):
                pass
            assert refusal.value.exit_code == 75
        with locked(path.with_name("b")), locked(path.parent):  # neither may take the live run's file for a leftover
            pass
    assert path.read_bytes() == b"new" * 100_000


def test_the_holder_may_ask_again_but_another_thread_may_not(tmp_path):
    def ask():
        with locked(tmp_path / "a"):
            pass

    with locked(tmp_path / "a"), ThreadPoolExecutor(1) as pool:
        ask()
        assert isinstance(pool.submit(ask).exception(), BusyError)
    assert names(tmp_path) == []


def test_rivals_never_hold_the_lock_together(tmp_path):
    inside, holders = threading.Semaphore(1), []

    def contend(_):
        for _ in range(300):
            with suppress(BusyError), locked(tmp_path / "a"):
                holders.append(inside.acquire(blocking=False))
                os.sched_yield()
                inside.release()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, range(4)))
    assert holders and all(holders)


def test_a_folder_in_a_read_only_parent_is_locked_and_written(tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results").chmod(0o777)
    as_nobody = """
import filelock
os.chdir(path.parent)
os.path.realpath = lambda name: name  # the folders above the test's are closed to other users
if os.getuid() == 0:
    os.setuid(65534)
with locked(Path("results")), staging_for(Path("results")) as scratch:
    with whole_file(scratch / "_a") as file:
        file.write(b"new")
    commit(scratch, Path("results"), [(scratch / "_a", Path("results/a"), Path("results/a"))], [])
    pause()
"""
    tmp_path.chmod(0o555)
    try:
        with paused(as_nobody, tmp_path / "results"), pytest.raises(BusyError), locked(tmp_path / "results"):
            pass
    finally:
        tmp_path.chmod(0o755)
    assert names(tmp_path) == ["results"] and names(tmp_path / "results") == ["a"]


@pytest.mark.parametrize(("code", "has_stale_lock"), [(errno.EROFS, True), (errno.EROFS, False), (errno.EACCES, False)])
def test_a_folder_is_locked_though_no_file_can_be_made_beside_it(tmp_path, monkeypatch, code, has_stale_lock):
    def refusing(path, flags, *mode, real=os.open):
        if flags & os.O_CREAT:
            raise OSError(code, os.strerror(code))
        return real(path, flags, *mode)

    (tmp_path / "results").mkdir()
    if has_stale_lock:
        (tmp_path / "_results.hierle-lock").touch()
    monkeypatch.setattr(os, "open", refusing)
    with locked(tmp_path / "results"), ThreadPoolExecutor(1) as other, pytest.raises(BusyError):
        other.submit(locked(tmp_path / "results").__enter__).result()
    with pytest.raises(InputError, match="cannot write"), locked(tmp_path / "a.parquet"):
        pass


@pytest.mark.parametrize("size", [2_000, 2_000_000], ids=["when flushed", "when written"])
def test_no_room_is_one_clear_error_and_keeps_the_old_file(tmp_path, size):
    (tmp_path / "a").write_text("old")
    code = f"""
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    write_text(path, "x" * {size})
except NoRoomError as error:
    print(error)
"""
    assert "make room" in run(code, tmp_path / "a").stdout
    assert names(tmp_path) == ["a"] and (tmp_path / "a").read_text() == "old"


def test_a_failure_in_the_block_passes_unchanged_and_leaves_nothing(tmp_path):
    with pytest.raises(FileNotFoundError), whole_file(tmp_path / "a") as file:
        file.write((tmp_path / "absent").read_bytes())
    assert names(tmp_path) == []


def test_permissions_are_the_usual_ones_or_those_of_the_file_replaced(tmp_path):
    (tmp_path / "private").touch(0o600)
    code = """
os.umask(0o027)
write_text(path / "new", "")
write_text(path / "private", "")
with whole_folder(path / "folder"), staging_for(path / "results"):
    pass
"""
    run(code, tmp_path)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {"new": 0o640, "private": 0o600, "folder": 0o750, "results": 0o750}


def test_a_link_stays_a_link_and_a_long_name_works(tmp_path):
    real = tmp_path / ("长" * 85)
    (tmp_path / "link").symlink_to(real)
    with locked(tmp_path / "link"):
        write_text(tmp_path / "link", "茶")
    assert (tmp_path / "link").is_symlink() and real.read_bytes() == "茶".encode()


def test_only_a_plain_file_is_replaced_by_a_file_and_no_full_folder_by_a_folder(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    write_text(tmp_path / "folder" / "mine", "kept")
    for name in ("pipe", "folder", "folder/mine/below"):
        with pytest.raises(InputError, match=name):
            write_text(tmp_path / name, "new")
    with pytest.raises(InputError), whole_folder(tmp_path / "folder"):
        pass
    assert names(tmp_path) == ["folder", "pipe"] and (tmp_path / "folder" / "mine").read_text() == "kept"


def test_what_is_absent_empty_or_ours_may_be_replaced(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "hollow").mkdir()
    write_text(tmp_path / "full" / "ours", "text")
    for name in ("absent", "empty", "hollow", "full/ours"):
        refuse_foreign(tmp_path / name, lambda path: path.name == "ours", "a thing")
    with pytest.raises(InputError, match="full exists and is not a thing"):
        refuse_foreign(tmp_path / "full", lambda path: path.name == "ours", "a thing")
