import tomllib
from pathlib import Path

import pytest

from pipeline.commands.arguments import options_of
from pipeline.commands.interface import COMMANDS, WHOLE_RUN
from pipeline.model.store import load_model
from pipeline.run import main
from tests.commands import shop

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "--corpus"),
        ("--quiet fit --corpus chtc --model m", "before the options"),
        ("predcit --model m", "did you mean predict"),
        ("--corpus chtc --recipy fast", "did you mean --recipe"),
        ("--corpus chtc --model m", "belongs to fit"),
        ("predict --model m --input a --output b --recipe fast", "belongs to fit"),
        ("--corpus chtc --min-confidence 90", "from 0 to 1"),
        ("--corpus chtc --min-accuracy nan", "from 0 to 1"),
        ("--corpus chtc --workers 0", "from 1 up"),
        ("--corpus chtc --screen none", "--screen"),
        ("--corpus chtc --loss hinge", "--recipe paper"),
        ("--corpus chtc --user-dict absent.txt", "absent.txt"),
        ("--corpus chtc --out answers.parquet", "folder"),
        ("--corpus absent.csv", "absent.csv"),
        ("fit --corpus chtc --model ''", "empty"),
        ("predict --model absent --input a.csv --output b.parquet", "absent is not a model"),
        ("predict --model absent --input a.csv --output b.csv", "b.parquet"),
        ("fit --model m", "--taxonomy"),
        ("fit --corpus chtc --model m --cold-start", "--taxonomy"),
        ("fit --corpus chtc --model m --recipe paper --multi-label", "one whole path"),
        ("compare --model a --corpus chtc", "twice"),
        ("review --model m --input a.csv --output b.xlsx", "--rows"),
        ("review --model m --corpus chtc --output b.xlsx", "leave out"),
        ("review --model m --input a.csv --rows 5 --output b.xlsx --recipe fast", "review --corpus"),
        ("review --corpus chtc --output b.txt", ".xlsx"),
        ("inspect --model absent", "absent is not a model"),
    ],
)
def test_bad_usage_is_one_line_and_writes_nothing(hierle, line, said):
    assert said in hierle(line, code=2).err
    assert not [path for path in Path().rglob("*") if path.is_file()]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_and_manual_name_every_option(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--help"] if command == WHOLE_RUN else [command, "--help"])
    shown = capsys.readouterr().out
    manual = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    assert stop.value.code == 0 and "examples:" in shown
    assert [option for option in options_of(command) if f"--{option}" not in shown or f"--{option}" not in manual] == []


def test_the_version_is_the_projects(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert capsys.readouterr().out == f"hierle {project['version']}\n"


def test_a_whole_runs_folder_is_not_taken_for_its_model(hierle):
    shop.write("shop.csv", shop.listings())
    hierle("--corpus shop.csv --recipe fast --no-report")
    assert "out/shop/model" in hierle("inspect --model out/shop", code=2).err


def test_corpus_toml_lies_under_the_flags(hierle):
    shop.write("shop/train.csv", [(text, label.replace(" > ", "|")) for text, label in shop.listings()], ("a", "b"))
    Path("shop/words.txt").write_text("蓝莓干\n", encoding="gbk")
    Path("shop/corpus.toml").write_text(
        'text-column = ["a"]\nlabel_column = "b"\npath-separator = "|"\nrecipe = "paper"\nloss = "hinge"\nseed = 5\n'
        'screen = "all"\ntop-k = 2\nquiet = true\nuser-dict = "words.txt"'
    )
    assert hierle("fit --corpus shop --model m --recipe fast").out == ""
    model, _ = load_model("m")
    assert (model.settings.recipe, model.settings.seed, model.settings.screen) == ("fast", 5, "all")
    assert model.settings.user_words == ("蓝莓干",)
    assert ("Food", "Nuts") in model.taxonomy.leaf_paths


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ('recipy = "fast"', "did you mean recipe"),
        ('recipe = "best"', "best"),
        ("top-k = 0", "from 1 up"),
        ('no-report = "no"', "true or false"),
        ("seed = [1, 2]", "seed"),
        ('scheduler = ""', "cannot be set here"),
    ],
)
def test_a_bad_corpus_toml_is_named(hierle, line, said):
    shop.write("shop/train.csv", shop.listings())
    Path("shop/corpus.toml").write_text(line)
    error = hierle("--corpus shop", code=2).err
    assert "corpus.toml" in error and said in error


def test_two_corpora_may_not_disagree_in_silence(hierle):
    for name, seed in (("a", 1), ("b", 2)):
        shop.write(f"{name}/train.csv", shop.listings(seed=seed))
        Path(name, "corpus.toml").write_text(f'recipe = "fast"\nseed = {seed}')
    assert "--seed" in hierle("fit --corpus a --corpus b --model m", code=2).err
    hierle("fit --corpus a --corpus b --model m --seed 3")
    model, _ = load_model("m")
    assert (model.settings.recipe, model.settings.seed, model.info["n_train"]) == ("fast", 3, 168)


def test_an_unexpected_fault_is_one_line_unless_verbose(hierle, monkeypatch, capsys):
    monkeypatch.setattr("pipeline.commands.showing.load_model", lambda folder: 1 / 0)
    assert "ZeroDivisionError" in hierle("inspect --model m", code=1).err
    assert main(["inspect", "--model", "m", "--verbose"]) == 1
    assert "Traceback" in capsys.readouterr().err
