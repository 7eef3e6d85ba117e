"""From the parsed command line, and a corpus's ``corpus.toml``, to the options that the workflows take."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from pipeline.commands.arguments import from_config, options_of
from pipeline.errors import InputError
from pipeline.reading.corpus import corpus_name
from pipeline.reading.encoding import read_text
from pipeline.reading.locating import BUNDLED, corpus_config, locate
from pipeline.reading.options import ReadOptions
from pipeline.settings import Settings
from pipeline.stage5_predict import PredictOptions
from pipeline.workflows.corpora import CorpusRequest


def complete(args: Namespace) -> None:
    """Fill in, from each corpus's ``corpus.toml``, the options that the command takes and the flags leave open."""
    configs, takes_loss = list(map(_configured, args.corpus)), args.recipe in (None, "paper")
    for option in options_of(args.command):
        name = option.replace("-", "_")
        values = [config[name] for config in configs if config.get(name) is not None]
        if values and getattr(args, name) is None and (name != "loss" or takes_loss):
            if any(value != values[0] for value in values):
                raise InputError(f"the corpus.toml files disagree on {option}: settle it with --{option}")
            setattr(args, name, values[0])
    settings(args)  # a wrong one is refused before a large corpus is read


def _configured(location: str) -> dict[str, Any]:
    config = corpus_config(location)
    if location in (bundled.name for bundled in BUNDLED.iterdir()):  # real data of that name has its settings too
        config = corpus_config(BUNDLED / location) | config
    try:
        return vars(from_config(config))
    except InputError as error:
        raise InputError(f"{locate(location) / 'corpus.toml'}: {error}") from None


def corpus(args: Namespace, *outputs: Path) -> CorpusRequest:
    """Which labelled rows to read. The command's ``outputs`` are never among them."""
    return CorpusRequest(tuple(args.corpus or ()), args.test, tuple(args.corrections or ()), outputs)


def reading(args: Namespace) -> ReadOptions:
    return ReadOptions(
        text_columns=tuple(args.text_column or ()),
        label_columns=tuple(args.label_column or ()),
        id_column=args.id_column,
        encoding=args.encoding,
        delimiter=args.delimiter,
        path_separator=args.path_separator,
        keep_columns=tuple(name for names in args.keep_columns or () for name in names),
        taxonomy=args.taxonomy,
        multi_label=bool(args.multi_label or args.label_separator),
        label_separator=args.label_separator,
        taxonomy_columns=tuple(args.taxonomy_column or ()),
        within_column=args.within_column,
    )


def out_folder(args: Namespace) -> Path:
    """Where the whole run and ``evaluate`` write."""
    out = args.output or Path("out", corpus_name(args.corpus[0]))
    if not out.is_dir() and (out.exists() or out.suffix == ".parquet"):
        raise InputError(f"--out names a folder here, not the file {out}: choose another path")
    return out


def settings(args: Namespace) -> Settings:
    lines = read_text(args.user_dict).splitlines() if args.user_dict else []
    words = tuple(filter(None, map(str.strip, lines)))
    given = _given(
        args, "recipe loss screen verify_screening language tokeniser inner_labels encoder cold_start seed shards"
    )
    return Settings(user_words=words, multi_label=bool(args.multi_label or args.label_separator), **given)


def predicting(args: Namespace) -> PredictOptions:
    return PredictOptions(**_given(args, "top_k min_confidence explain reject_rate"))


def _given(args: Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(args, name)) is not None}
