"""The examples of the manual are run as they stand: every ``sh`` and ``python`` block, a page at a time."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.run import main
from tests.commands import shop

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"\d[\d,.]*")


def numbers(line):
    return [float(number.replace(",", "")) for number in NUMBER.findall(line)]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language in languages]


def shell(code, **environment):
    done = subprocess.run(["/bin/sh", "-ec", code], env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    assert done.returncode == 0, f"{code}\n{done.stderr.decode()}"
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """What ``hierle --corpus chtc`` leaves, which any page may build on."""
    out = tmp_path_factory.mktemp("chtc")
    assert main(["--corpus", "chtc", "--out", str(out)]) == 0
    return out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PIPELINE_CORPORA", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    examples, names = blocks(page, "sh", "python"), {}
    if any("out/chtc" in code for _, code in examples):
        shutil.copytree(request.getfixturevalue("first_run"), "out/chtc")
    if "shop/README.md)" in page.read_text(encoding="utf-8"):
        shutil.copytree(ROOT / "docs" / "shop", ".", dirs_exist_ok=True)
    for language, code in examples:
        if language == "sh":
            shell(code, **os.environ)
            for workbook in re.findall(r"hierle review .*--output (\S+\.xlsx)", code):
                shop.fill_in(workbook, lambda row: row["guess_1"])  # the part that a page leaves to a person
        else:
            exec(compile(code, page.name, "exec"), names)


def test_the_readme_shows_real_output(tmp_path, monkeypatch, capsys):
    """The figures may differ a little between processors."""
    monkeypatch.delenv("PIPELINE_CORPORA", raising=False)
    assert main(["--corpus", "chtc", "--out", str(tmp_path)]) == 0
    printed = {NUMBER.sub("", line): numbers(line) for line in capsys.readouterr().out.splitlines()}
    ((_, shown),) = blocks(ROOT / "README.md", "output")
    for line in shown.splitlines():
        assert printed[NUMBER.sub("", line)] == pytest.approx(numbers(line), rel=0.02)


def test_the_report_of_the_readme_says_whether_more_labels_would_help(first_run):
    assert "going from half of the training rows" in (first_run / "report.html").read_text(encoding="utf-8")


def test_the_crontab_works_in_crons_environment(tmp_path):
    ((_, crontab),) = blocks(ROOT / "docs" / "cron.md", "crontab")
    assert "%" not in crontab  # cron would end the command there
    predict, fit = (line.split(maxsplit=5)[5] for line in crontab.splitlines()[1:])
    (tmp_path / ".venv").symlink_to(sys.prefix)
    shop.write(tmp_path / "labelled.csv", shop.listings())
    shop.write(tmp_path / "checked.csv", shop.listings(seed=1))
    shop.write(tmp_path / "inbox" / "monday.csv", [["ripe juicy pear plum"]], header=["text"])
    assert [shell(line, JOB=str(tmp_path), PATH="/usr/bin:/bin") for line in (fit, predict)] == [b"", b""]
    assert shop.answers(tmp_path / "results")[0]["alternatives"][0]["path"] == ["Food", "Fruit"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], name
