"""What only a real process shows: imports, signals, locales and terminals."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pipeline.runtime.atomic import locked
from tests.commands import shop

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals, a shell and a pseudo-terminal")

HIERLE = [sys.executable, "-m", "pipeline.run"]


def imported(*words):
    """The packages that a command loads."""
    script = (
        "import atexit, sys; from pipeline.run import main; atexit.register(lambda: print(*sys.modules)); exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_no_numerical_library():
    loaded = imported("--help")
    assert "argparse" in loaded and not loaded & {"numpy", "pyarrow", "numba"}


def test_the_default_run_loads_only_what_it_needs():
    shop.write("shop.csv", shop.listings())
    loaded = imported("--corpus", "shop.csv")
    assert "numba" in loaded and not loaded & {"sklearn", "nltk", "pandas", "dcor", "dask", "jieba", "tqdm"}
    assert "pipeline.encoder" not in loaded


def test_a_bare_environment_with_closed_input():
    words = {"食品 > 水果": "苹果 香蕉 葡萄 西瓜 橙子", "玩具": "积木 风筝 拼图 陀螺 气球"}
    shop.write("shop.csv", shop.listings(words=words), header=("商品", "path"))
    bare = {"LANG": "C", "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

    def run(*words):
        done = subprocess.run(["/bin/sh", "-c", '"$@" <&-', "sh", *HIERLE, *words], env=bare, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    assert run("--corpus", "shop.csv", "--text-column", "商品", "--recipe", "fast", "--quiet") == b""
    said = run("explain", "--model", "out/shop/model", "积木", "--quiet")
    assert "玩具".encode() in said and b"\x1b" not in said


def test_bars_appear_on_a_terminal(model):
    import pty
    import termios

    shop.write("new.csv", shop.listings())
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    line = ["predict", "--model", model, "--input", "new.csv", "--output", "new.parquet"]
    subprocess.run([*HIERLE, *line], stderr=terminal, stdout=subprocess.DEVNULL, check=True)
    os.write(terminal, b"\n")
    shown = os.read(screen, 4096)
    assert b"\rpredict..." in shown and b"\rdocuments: " in shown and len(shop.answers("new.parquet")) == 84
    os.close(screen)
    os.close(terminal)


@pytest.mark.parametrize(
    ("held", "line"),
    [
        ("out/shop", "--corpus shop.csv"),
        ("out/shop/model", "--corpus shop.csv"),
        ("m", "fit --corpus shop.csv --model m"),
        ("m", "update --corpus shop.csv --model m"),
        ("out/shop", "evaluate --corpus shop.csv --model m"),
        ("results", "predict --model m --input shop.csv --output results"),
    ],
)
def test_a_held_output_is_exit_75(hierle, held, line):
    shop.write("shop.csv", shop.listings())
    with ThreadPoolExecutor(1) as other, locked(Path(held)):
        assert "another run" in other.submit(hierle, line, code=75).result().err
    assert list(shop.contents(".")) == [Path("shop.csv")]


@pytest.mark.parametrize("kill", [signal.SIGTERM, getattr(signal, "SIGKILL", None)])
def test_a_run_stopped_in_mid_write_loses_nothing(hierle, kill):
    shop.write("shop/train.csv", shop.listings())
    shop.write("shop/test.csv", shop.listings(1))
    line = "--corpus shop --out out --recipe fast --no-report"
    hierle(line)
    before = shop.contents("out")
    shop.write("shop/test.csv", shop.listings(100) * 300)
    with subprocess.Popen([*HIERLE, *line.split(), "--seed", "1"], stderr=subprocess.PIPE, text=True) as process:
        while not list(Path("out").glob("_predictions*part")):
            assert process.poll() is None
            time.sleep(0.002)
        process.send_signal(signal.SIGSTOP)
        try:
            hierle(line, code=75)
        finally:
            process.send_signal(kill)
            process.send_signal(signal.SIGCONT)
        said = process.communicate()[1]
    if kill == signal.SIGTERM:
        assert (process.returncode, len(said.splitlines())) == (143, 1) and shop.contents("out") == before
    assert before.items() <= shop.contents("out").items()
    shop.write("shop/test.csv", shop.listings(1))
    hierle(line)
    assert shop.contents("out").keys() == before.keys() and not list(Path().glob("_*"))


def test_a_full_disk_is_one_line_and_keeps_the_old_model(hierle):
    shop.write("shop.csv", shop.listings())
    hierle("fit --corpus shop.csv --model m --recipe fast")
    before = shop.contents("m")
    shop.write("shop.csv", shop.listings(seed=1))
    line = [*HIERLE, "fit", "--corpus", "shop.csv", "--model", "m", "--recipe", "fast"]
    done = subprocess.run(["/bin/sh", "-c", 'ulimit -f 1; "$@"', "sh", *line], capture_output=True, text=True)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and "make room" in done.stderr
    assert shop.contents("m") == before


def test_a_closed_pipe_is_no_fault(model):
    with subprocess.Popen(
        [*HIERLE, "inspect", "--model", model], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdout.close()
        assert (run.stderr.read(), run.wait()) == (b"", 0)
