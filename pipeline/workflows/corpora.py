"""Open the input, for training or for a model to meet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading.corpus import Corpus, open_corpus
from pipeline.reading.corrections import CorrectionCounts, apply_corrections
from pipeline.reading.labels.label_warnings import look_of
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import TablePart
from pipeline.reading.taxonomies.declared import declared_taxonomy, describe_taxonomy
from pipeline.tree.taxonomy import LabelPath, joined, prefixes


@dataclass(frozen=True)
class CorpusRequest:
    """Where the labelled rows are."""

    locations: tuple[str, ...]
    test: Path | None = None
    corrections: tuple[Path, ...] = ()
    outputs: tuple[Path, ...] = ()  # what this run writes, which is never read as input

    def __str__(self) -> str:
        return ", ".join(self.locations)

    def open(self, options: ReadOptions, *, need_labels: bool = True) -> tuple[Corpus, CorrectionCounts | None]:
        """Open and check the corpus, and apply any corrections."""
        exclude, need_labels = [*self.outputs, *self.corrections], need_labels and not self.corrections
        corpus = open_corpus(self.locations, options, self.test, need_labels=need_labels, exclude=exclude)
        if not self.corrections:
            return corpus, None
        corpus, counts = apply_corrections(corpus, self.corrections)
        return replace(corpus, train_labelled=corpus.train_labelled or counts.changed + counts.added > 0), counts

    def check_has_training_rows(self, corpus: Corpus) -> None:
        """Raise InputError if the opened corpus has no labelled row to learn."""
        if not corpus.train:
            raise InputError(f"{self} holds a test split and no train.* file: there is nothing to learn from")
        if not corpus.train_labelled:
            raise InputError(f"no row of {self} has a label, even after --corrections: fill in the column correction")


def corpus_of(parts: Sequence[TablePart], options: ReadOptions) -> Corpus:
    """Treat unlabelled parts that are already open as the training split of a corpus."""
    corpus = Corpus("", list(parts), test=[], train_files=[], test_files=[], options=options, sample=False, notes=[])
    return replace(corpus, multi_label=options.multi_label, train_labelled=False)


def options_for(model: Model, options: ReadOptions) -> ReadOptions:
    """Fill in what ``options`` leaves open from what the model remembers of its training input."""
    return replace(
        options.recalling(model.provenance.reading),
        taxonomy=model.declared if options.taxonomy is None else options.taxonomy,
        trained_taxonomy=model.declared,
        multi_label=options.multi_label or model.settings.multi_label,
    )


def options_to_refit(model: Model, options: ReadOptions) -> ReadOptions:
    """Read ids and labels as the model's were read. What to learn from is chosen anew."""
    return replace(options.recalling({**model.provenance.reading, "text_columns": ()}), trained_taxonomy=model.declared)


def taxonomy_line(options: ReadOptions) -> list[str]:
    """Say how a taxonomy file was understood, if one was given."""
    tree = declared_taxonomy(options) if isinstance(options.taxonomy, str | Path) else None
    return [] if tree is None else [f"the taxonomy's {describe_taxonomy(tree)}"]


def check_labels_read_alike(model: Model, options: ReadOptions, unknown: Sequence[LabelPath]) -> None:
    """Refuse unknown labels of one level, if a model of format 1 or 2 had an option that it could not remember."""
    declared = model.declared.node_numbers if model.declared else {}
    names = [path[0] for path in unknown if len(path) == 1 and path not in declared]
    given = {"--taxonomy": options.taxonomy, "--path-separator": options.path_separator}
    missing = [option for option in model.provenance.label_options if given.get(option) is None]
    if names and missing:
        raise InputError(
            f"the label {names[0]!r} is new, and this run lacks the {missing[0]} that training had: give it again"
        )


def check_spelt_alike(model: Model, unknown: Sequence[LabelPath], n_allowed: int = 0) -> None:
    """Refuse labels that only respell the model's categories: in capitals, split elsewhere, or without parents."""
    known = model.taxonomy.node_numbers
    spelt = {_look(node): node for node in known if node}
    new_nodes = sorted({node for path in unknown for node in prefixes(path)} - known.keys())
    twins = {node: spelt[_look(node)] for node in new_nodes if _look(node) in spelt}
    endings = {node[start:]: node for node in known for start in range(1, len(node))}
    if len(cut := {path: endings[path] for path in unknown if path in endings and path not in known}) > 1:
        twins |= cut  # one alone may be a new category with a common name, such as Other
    if len(twins) > n_allowed:
        new, old = map(joined, min(twins.items()))
        raise InputError(
            f"the label {new!r} looks like the model's {old!r}, but is written otherwise: write them alike, "
            "or say what it is with --taxonomy or --path-separator"
        )


def _look(path: LabelPath) -> str:
    return re.sub(r"[|\\]", "/", look_of("/".join(path)))
