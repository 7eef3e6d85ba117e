"""Where a model comes from: the notes that are saved with it, and are no part of its id."""

from collections.abc import Iterable, Sequence
from typing import Any

from pipeline.labels.taxonomy import LabelPath
from pipeline.model.chain import Model
from pipeline.reading import Corpus, InputFile, ReadOptions
from pipeline.runtime.digest import file_digest


def provenance_of(corpus: Corpus) -> dict[str, Any]:
    """Describe where a model of this corpus comes from."""
    return {
        "corpus": corpus.name,
        "sample": corpus.sample,
        "digests": digests(corpus.train_files),
        "text_columns": list(corpus.options.text_columns),
        "label_options": _label_options(corpus.options),
    }


def digests(files: Iterable[InputFile]) -> list[str]:
    """Identify files by their contents, whatever they are called."""
    return [file_digest(file.path) for file in files]


def learnt_digests(model: Model) -> set[str]:
    """Return the digests of the files that the model has learnt."""
    return set(model.provenance.get("digests", ()))


def rests_on_sample(model: Model) -> bool:
    """Tell whether the model was trained on the bundled sample."""
    return bool(model.provenance.get("sample"))


def forgotten_option(options: ReadOptions, model: Model, unknown: Sequence[LabelPath]) -> str | None:
    """Explain unknown labels of one level, if training read its labels with an option that this run lacks."""
    names = [path[0] for path in unknown if len(path) == 1]
    missing = [option for option in model.provenance.get("label_options", ()) if option not in _label_options(options)]
    if names and missing:
        return f"the label {names[0]!r} is new, and this run lacks the {missing[0]} that training had: give it again"
    return None


def _label_options(options: ReadOptions) -> list[str]:
    given = {"--taxonomy": options.taxonomy, "--path-separator": options.path_separator}
    return [option for option, value in given.items() if value is not None]
