import re
import shlex
from types import SimpleNamespace

import pytest

from pipeline.run import main
from tests.commands import shop


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PIPELINE_CORPORA", raising=False)


@pytest.fixture
def hierle(capsys):
    """Run a command line in this process, and check its exit code. A failure must be one line."""

    def run(line, code=0):
        capsys.readouterr()
        returned = main(shlex.split(line))
        out, err = capsys.readouterr()
        err = re.sub(r"hierle: compiling .*\n", "", err)  # whichever test comes first sees it
        assert returned == code, err
        if code not in (0, 4):
            assert [line for line in err.splitlines() if "hierle: warning: " not in line] == [err.splitlines()[-1]]
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """The default recipe's model of the shop. Tests only read it."""
    folder = tmp_path_factory.mktemp("shop")
    corpus = shop.write(folder / "shop.csv", shop.listings(30))
    assert main(["fit", "--corpus", str(corpus), "--model", str(folder / "model"), "--quiet"]) == 0
    return folder / "model"


@pytest.fixture
def predict(hierle, model):
    """Answer some texts through the command."""

    def run(texts, flags="", model=model):
        shop.write("texts.csv", enumerate(texts), header=("id", "text"))
        hierle(f"predict --model {model} --input texts.csv --output answers.parquet {flags}")
        return shop.answers("answers.parquet")

    return run
