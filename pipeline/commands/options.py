"""From the parsed command line, and a corpus's ``corpus.toml``, to the options that the workflows take."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.commands.arguments import from_config, options_of
from pipeline.errors import InputError
from pipeline.reading import ReadOptions, corpus_config, corpus_name
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.locating import BUNDLED, locate
from pipeline.settings import Settings
from pipeline.stage5_predict import PredictOptions
from pipeline.workflows.corpora import CorpusRequest

if TYPE_CHECKING:
    from pipeline.workflows.gate import Gate

_DISPUTED = object()


def complete(args: Namespace) -> None:
    """Fill in, from ``corpus.toml``, the options that the command takes and the flags leave open."""
    configured = _configured(args.corpus)
    if args.recipe not in (None, "paper"):
        configured.pop("loss", None)
    for option in options_of(args.command):
        if getattr(args, name := option.replace("-", "_")) is None:
            if configured.get(name) is _DISPUTED:
                raise InputError(f"the corpus.toml files disagree on {option}: settle it with --{option}")
            setattr(args, name, configured.get(name))
    settings(args)  # a wrong one is refused before a large corpus is read


def _configured(locations: Sequence[str]) -> dict[str, Any]:
    """Merge the ``corpus.toml`` of every corpus. A key on which two disagree has the value ``_DISPUTED``."""
    merged: dict[str, Any] = {}
    for location in locations:
        config = corpus_config(location)
        if location in (bundled.name for bundled in BUNDLED.iterdir()):  # real data of that name has its settings too
            config = corpus_config(BUNDLED / location) | config
        try:
            options = vars(from_config(config)) if config else {}
        except InputError as error:
            raise InputError(f"{locate(location) / 'corpus.toml'}: {error}") from None
        for name, value in options.items():
            if value is not None:
                merged[name] = value if merged.get(name, value) == value else _DISPUTED
    return merged


def corpus(args: Namespace, *outputs: Path) -> CorpusRequest:
    """Which labelled rows to read. The command's ``outputs`` are never among them."""
    return CorpusRequest(tuple(args.corpus or ()), reading(args), args.test, tuple(args.corrections or ()), outputs)


def gate(args: Namespace) -> "Gate":
    """What a new model must score."""
    from pipeline.workflows.gate import Gate  # predict needs none of the evaluation

    return Gate(args.min_accuracy, bool(args.no_worse), bool(args.force))


def reading(args: Namespace) -> ReadOptions:
    """How to read the input."""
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
    """How to train."""
    words = user_words(args.user_dict) if args.user_dict else ()
    given = _given(
        args, "recipe loss screen verify_screening language tokeniser inner_labels encoder cold_start seed shards"
    )
    return Settings(user_words=words, multi_label=bool(args.multi_label or args.label_separator), **given)


def predicting(args: Namespace) -> PredictOptions:
    """How to answer."""
    return PredictOptions(**_given(args, "top_k min_confidence explain reject_rate"))


def user_words(path: Path) -> tuple[str, ...]:
    """Read the lines of a user dictionary."""
    with open_text(path, detect_encoding(path)) as lines:
        return tuple(line.strip() for line in lines if line.strip())


def _given(args: Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(args, name)) is not None}
