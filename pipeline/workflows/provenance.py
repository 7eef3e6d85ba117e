"""Where a model comes from: the notes that are saved with it, and are no part of its id."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pipeline.model.chain import Model
from pipeline.reading import Corpus, InputFile, ReadOptions
from pipeline.runtime.digest import file_digest
from pipeline.tree.taxonomy import LabelPath


def provenance_of(corpus: Corpus, corrections: Iterable[Path]) -> dict[str, Any]:
    """Describe where a model of this corpus comes from."""
    return {
        "corpus": corpus.name,
        "sample": corpus.sample,
        "digests": [*digests(corpus.train_files), *map(file_digest, corrections)],
        **how_read(corpus.options, corpus.text_columns),
    }


def how_read(options: ReadOptions, columns: Sequence[str]) -> dict[str, Any]:
    """Describe how the training rows were read, so that later input is read alike."""
    return {
        "text_columns": list(columns),
        "label_options": _label_options(options),
        "label_separator": options.label_separator,
    }


def text_columns(model: Model) -> tuple[str, ...]:
    """Return the columns that the model's training texts came from, if it knows them."""
    return tuple(model.provenance.get("text_columns", ()))


def digests(files: Iterable[InputFile]) -> list[str]:
    """Identify files by their contents, whatever they are called."""
    return [file_digest(file.path) for file in files]


def learnt_digests(model: Model) -> set[str]:
    """Return the digests of the files that the model has learnt."""
    return set(model.provenance.get("digests", ()))


def first_learnt(model: Model, files: Sequence[InputFile]) -> str | None:
    """Name the first of the files that the model was trained on, if there is one."""
    learnt = learnt_digests(model)
    return next((file.source for file in files if learnt and file_digest(file.path) in learnt), None)


def rests_on_sample(model: Model) -> bool:
    """Tell whether the model was trained on the bundled sample."""
    return bool(model.provenance.get("sample"))


def forgotten_option(options: ReadOptions, model: Model, unknown: Sequence[LabelPath]) -> str | None:
    """Explain unknown labels of one level, if training read its labels with an option that this run lacks."""
    declared = model.declared.node_numbers if model.declared else {}
    names = [path[0] for path in unknown if len(path) == 1 and path not in declared]
    given = _label_options(options)
    if model.declared is not None and options.taxonomy is model.declared:
        given.remove("--taxonomy")
    missing = [option for option in model.provenance.get("label_options", ()) if option not in given]
    if names and missing:
        return f"the label {names[0]!r} is new, and this run lacks the {missing[0]} that training had: give it again"
    return None


def _label_options(options: ReadOptions) -> list[str]:
    given = {"--taxonomy": options.taxonomy, "--path-separator": options.path_separator}
    return [option for option, value in given.items() if value is not None]
