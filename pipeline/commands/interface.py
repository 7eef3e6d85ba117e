"""Every command and option, with its help. Cron lines are written against these names, so they never change."""

import argparse
import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.settings import INNER_LABELS, LANGUAGES, PAPER_LOSSES, RECIPES, TOKENISERS

_RESULTS = ("metrics.json", "predictions.parquet")
_ROLES = ("code", "name", "parent", "path", "description", "was", "level")


def _number(kind: type, least: int, most: float, wanted: str, value: str) -> float:
    with suppress(ValueError):
        if least <= kind(value) <= most:
            return kind(value)
    raise argparse.ArgumentTypeError(f"give {wanted}, not {value!r}")


_share = partial(_number, float, 0, 1, "a number from 0 to 1, such as 0.9")
_count = partial(_number, int, 1, math.inf, "a whole number from 1 up")
_port = partial(_number, int, 0, 65535, "a port from 0 to 65535")


def _screen(value: str) -> int | str:
    return int(value) if value.isdecimal() else value


def _text(value: str) -> str:
    """Recover the characters that a locale such as C passes on as bare bytes."""
    return value.encode(errors="surrogateescape").decode(errors="replace")


def _names(value: str) -> list[str]:
    return [name.strip() for name in _text(value).split(",") if name.strip()]


def _role(value: str) -> tuple[str, str]:
    role, sign, name = _text(value).partition("=")
    if role.strip().lower() not in _ROLES or not sign:
        raise argparse.ArgumentTypeError(f"give ROLE=NAME, where ROLE is one of {', '.join(_ROLES)}, not {value!r}")
    return role.strip().lower(), name


def _path(value: str) -> Path:
    if not value:
        raise argparse.ArgumentTypeError("the path is empty: is a shell variable unset?")
    return Path(value)


def _model(value: str) -> Path:
    folder = _path(value)
    if (folder / "model" / "model.json").is_file() and any((folder / name).is_file() for name in _RESULTS):
        raise argparse.ArgumentTypeError(f"{folder} is the output of a whole run, whose model is {folder / 'model'}")
    return folder


def _takes(metavar: str | None, meaning: str, kind: Any = _text, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": meaning, "type": kind, **more}


def _switch(meaning: str) -> dict[str, Any]:
    return {"action": "store_true", "default": None, "help": meaning}


# An option that is not given is None, so that a corpus.toml can fill it in.
OPTIONS = {
    "reading": {
        "text-column": _takes("NAME", "the column of text, or its number; may repeat", action="append"),
        "label-column": _takes("NAME", "the column of labels; repeat it for one column a level", action="append"),
        "id-column": _takes("NAME", "the column of ids (default: detected, or else the row number)"),
        "taxonomy": _takes("FILE", "the declared categories; a label may then be a code or a leaf's name", _path),
        "taxonomy-column": _takes(
            "ROLE=NAME", f"what a column of the taxonomy holds: {', '.join(_ROLES)}; may repeat", _role, action="append"
        ),
        "encoding": _takes("NAME", "such as utf-8 or gb18030 (default: detected)"),
        "delimiter": _takes("TEXT", "between a file's columns (default: detected)"),
        "path-separator": _takes("TEXT", "between the names in a joined label, such as /"),
        "multi-label": _switch("a row may have several labels"),
        "label-separator": _takes("TEXT", "between the labels in a cell, such as ';'; implies --multi-label"),
    },
    "labels": {
        "test": _takes("FILE", "the test split: labelled rows to score, and not to learn", _path),
        "corrections": _takes("FILE", "labels that replace the corpus's, by id; may repeat", _path, action="append"),
        "inner-labels": _takes(
            None, "an inner label means here (final) or somewhere below (partial); default: auto", choices=INNER_LABELS
        ),
    },
    "training": {
        "recipe": _takes(None, "default: accurate; fast can be updated; paper is as published", choices=RECIPES),
        "loss": _takes(None, "for the recipe paper (default: linear)", choices=PAPER_LOSSES),
        "screen": _takes("N|all|auto", "terms kept by distance correlation (default: auto; paper: 1000)", _screen),
        "verify-screening": _switch("compare the screening with the dcor package on a sample"),
        "language": _takes(
            None, "treat all text as this language (default: each script in its own way)", choices=LANGUAGES
        ),
        "tokeniser": _takes(
            None,
            "jieba and nltk themselves (default for chtc, reuters and the recipe paper), or compiled equivalents",
            choices=TOKENISERS,
        ),
        "encoder": _takes("auto|NAME|DIR", "use a pretrained encoder too; a name is downloaded from Hugging Face", str),
        "cold-start": _switch("learn the declared categories that have no documents from their names"),
        "user-dict": _takes("FILE", "extra words for jieba, one a line; saved with the model", _path),
        "seed": _takes("N", "decides which rows are held out and how the solver shuffles (default: 0)", int),
        "shards": _takes("N", "the solver's shards (default: 1, or on a cluster by the corpus's size)", _count),
    },
    "publishing": {
        "min-accuracy": _takes("A", "exit 3 and keep the old model if the new one scores below A", _share),
        "no-worse": _switch("exit 3 and keep the old model if the new one is significantly worse on the test split"),
        "force": _switch("replace the present model although the new one looks much worse"),
    },
    "predicting": {
        "min-confidence": _takes("P", "stop at the deepest node that is at least this sure (default: 0)", _share),
        "within-column": _takes("NAME", "a column with a category that the row is known to lie in"),
        "top-k": _takes("K", "how many whole paths the column alternatives lists (default: 3)", _count),
        "keep-columns": _takes("NAME", "input columns to carry into the output", _names, action="extend", nargs="+"),
        "keep-types": _switch("kept columns keep their types, which is the default"),
        "reject-rate": _takes("R", "mark text as out_of_scope, losing about this share of what belongs", _share),
        "explain": _switch("add the column terms: the words that decided each answer"),
    },
    "reporting": {"no-report": _switch("skip report.html and its two tables")},
    "running": {
        "workers": _takes("N", "threads to use (default: every core)", _count),
        "scheduler": _takes("ADDRESS", "spread the work over the Dask cluster at this address"),
    },
    "messages": {
        "quiet": _switch("say nothing on success"),
        "verbose": _switch("say more, and show where an unexpected fault arose"),
    },
}

# What a command reads and writes. Its entry in COMMANDS says which of these it needs.
PLACES = {
    "corpus": _takes("C", "a file, folder with train.* and test.*, chtc or reuters; may repeat", str, action="append"),
    "model": _takes("DIR", "the model's folder", _model),
    "models": _takes("DIR", "twice: the old model, then the new", _model, action="append", dest="models"),
    "input": _takes("PATH", "files, folders or globs", str, action="extend", nargs="+"),
    "output": _takes("PATH", "FILE.parquet, or a folder: one result for each file", _path),
    "sheet": _takes("FILE", "ends in .xlsx, .csv or .parquet", _path),
    "out": _takes("DIR", "where to write (default: out/<corpus name>)", _path),
    "details": _takes("DIR", "also write the rows that changed here", _path),
    "page": _takes("DIR", "where to write", _path),
    "rows": _takes("N", "how many rows to write (with --corpus, by default all the doubtful ones)", _count),
    "random": _switch("with --input: a plain random sample, for measuring accuracy"),
    "results": _takes("DIR", "a folder that predict writes to", _path),
    "corrections": _takes("FILE", "filled samples of review --random", _path, action="extend", nargs="+"),
    "by": _takes(None, "the period (default: by how long the results span)", choices=("day", "week", "month")),
    "date-column": _takes("NAME", "a kept column or partition key that dates each row (default: when predicted)"),
    "host": _takes("HOST", "where to listen (default: 127.0.0.1)", default="127.0.0.1"),
    "port": _takes("N", "the port (default: 8000)", _port, default=8000),
    "workers": OPTIONS["running"]["workers"],
    "redo": _switch("predict again what another model or other settings answered"),
    "keep-partitions": _switch("a folder of results mirrors the input's folders"),
    "texts": _takes("TEXT", "one document each; quote it", nargs="+"),
}
# The flags of those places that are not named after theirs.
FLAGS = {"models": ["--model"], "texts": ["texts"]}
FLAGS |= {place: ["--output", "--out"] for place in ("output", "sheet", "out", "details", "page")}


class _Command(NamedTuple):
    purpose: str
    usage: str
    places: str  # those in brackets may be left out
    groups: str
    examples: tuple[str, ...]
    module: str = ""  # where it is a function of its own name; or else it is ``run`` in a module of its name


WHOLE_RUN = "whole_run"
COMMANDS = {
    WHOLE_RUN: _Command(
        purpose="Sort Chinese or English text into a tree of categories.\n\n"
        "With no command, hierle trains on the labelled rows, scores itself on rows it has\n"
        "not seen, predicts the unlabelled rows and writes a report.",
        usage="--corpus C [--out DIR]",
        places="corpus [out]",
        groups=" ".join(OPTIONS),
        examples=("--corpus chtc", "--corpus products.xlsx --text-column title --label-column category"),
        module="training",
    ),
    "fit": _Command(
        purpose="Train on every labelled training row, and save the model.",
        usage="--corpus C --model DIR",
        places="[corpus] model",
        groups="reading labels training publishing running messages",
        examples=(
            "--corpus labelled.csv --model model --test checked.csv --no-worse",
            "--taxonomy categories.csv --model model",
        ),
        module="training",
    ),
    "predict": _Command(
        purpose="Predict every row of the input, as Parquet.",
        usage="--model DIR --input PATH... --output FILE.parquet|DIR",
        places="model input output [redo] [keep-partitions]",
        groups="reading predicting running messages",
        examples=(
            "--model model --input new.csv --output new.parquet",
            "--model model --input inbox --output results --min-confidence 0.9 --quiet",
        ),
    ),
    "evaluate": _Command(
        purpose="Score a model on the test split, or else on every labelled row.",
        usage="--model DIR --corpus C [--out DIR]",
        places="model corpus [out]",
        groups="reading labels reporting running messages",
        examples=("--model model --corpus checked.csv --out scores",),
        module="scoring",
    ),
    "compare": _Command(
        purpose="Score two models on the same labelled rows.",
        usage="--model OLD --model NEW --corpus C [--out DIR]",
        places="models corpus [details]",
        groups="reading labels running messages",
        examples=("--model models/march --model models/june --corpus checked.csv",),
        module="scoring",
    ),
    "update": _Command(
        purpose="Teach a model of the recipe fast new rows and new categories.",
        usage="--model DIR --corpus C",
        places="model corpus",
        groups="reading labels publishing running messages",
        examples=("--model model --corpus this-week.csv",),
        module="training",
    ),
    "review": _Command(
        purpose="Choose the rows most worth labelling, or the labels most likely to be wrong.",
        usage="(--model DIR --input PATH... --rows N [--random] | --corpus C [--rows N]) --output FILE",
        places="[model] [input] [corpus] [rows] [random] sheet",
        groups="reading labels training running messages",
        examples=(
            "--model model --input unlabelled.csv --rows 200 --output to-label.xlsx",
            "--corpus labelled.csv --output to-check.xlsx",
        ),
    ),
    "monitor": _Command(
        purpose="Show how a folder of results changes over time, and how accurate it is.",
        usage="--results DIR [--corrections FILE...] --out DIR",
        places="results [corrections] [by] [date-column] page",
        groups="messages",
        examples=("--results results --corrections checked.xlsx --out monitor",),
    ),
    "serve": _Command(
        purpose="Answer requests over HTTP. It needs the extra serve.",
        usage="--model DIR [--host HOST] [--port N]",
        places="model [host] [port] [workers]",
        groups="messages",
        examples=("--model model --port 8000",),
    ),
    "explain": _Command(
        purpose="Show a text's path, and which terms chose each step.",
        usage="--model DIR TEXT...",
        places="model texts",
        groups="messages",
        examples=('--model model "hot pot for two, with drinks"',),
        module="showing",
    ),
    "inspect": _Command(
        purpose="Show a model's settings, scores, terms and tree.",
        usage="--model DIR",
        places="model",
        groups="messages",
        examples=("--model model",),
        module="showing",
    ),
}
