"""Open the input, for training or for a model to meet."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading import Corpus, ReadOptions, open_corpus
from pipeline.reading.corrections import apply_corrections
from pipeline.reading.labels.label_warnings import look_of
from pipeline.reading.taxonomies.declared import declared_taxonomy, describe_taxonomy
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.tree.taxonomy import LabelPath, joined, prefixes

MAX_BYTES = 2**27  # of documents that may stay in memory: a large spreadsheet, the slowest format to read


@dataclass(frozen=True)
class CorpusRequest:
    """Where the labelled rows are, and how to read them."""

    locations: tuple[str, ...]
    options: ReadOptions
    test: Path | None = None
    corrections: tuple[Path, ...] = ()
    outputs: tuple[Path, ...] = ()  # what this run writes, which is never read as input

    def __str__(self) -> str:
        return ", ".join(self.locations)

    def read_by(self, model: Model) -> "CorpusRequest":
        """Return the request that reads these rows as the model's training rows were read."""
        return replace(self, options=options_for(model, self.options))

    def refitting(self, model: Model) -> "CorpusRequest":
        """Return the request that reads ids and labels as the model's were read. What to learn from is chosen anew."""
        recalled = self.options.recalling({**model.provenance.reading, "text_columns": ()})
        return replace(self, options=replace(recalled, trained_taxonomy=model.declared))

    def open(self, run: Run, *, need_labels: bool = True) -> Corpus:
        """Open and check the corpus, and apply the corrections."""
        with run.clock.stage("read"):
            corpus = self._uncorrected(need_labels and not self.corrections)
            if self.corrections:
                corpus, run.corrections = apply_corrections(corpus, self.corrections)
                n_labelled = run.corrections.changed + run.corrections.added
                corpus = replace(corpus, train_labelled=corpus.train_labelled or n_labelled > 0)
        run.understanding = [*corpus.understanding, *taxonomy_line(self.options)]
        run.notes += corpus.notes
        run.split = "test" if corpus.test_labelled else "labelled"
        return corpus

    def _uncorrected(self, need_labels: bool) -> Corpus:
        if self.locations:
            exclude = [*self.outputs, *self.corrections]
            return open_corpus(self.locations, self.options, self.test, need_labels=need_labels, exclude=exclude)
        # A cold start has only a taxonomy, and perhaps corrections and a test split.
        if self.test is None:
            return corpus_of([], self.options)
        found = open_corpus(self.test, self.options)
        files = [*found.train_files, *found.test_files]
        empty = replace(found, name="", train=[], train_files=[], train_labelled=False)
        return replace(empty, test=[*found.train, *found.test], test_files=files, test_labelled=True)

    def open_for_training(self, run: Run, *, need_labels: bool = True) -> Corpus:
        """Open a corpus that must have training rows."""
        corpus = self.open(run, need_labels=need_labels)
        if not corpus.train and need_labels:
            raise InputError(f"{self} holds a test split and no train.* file: there is nothing to learn from")
        if not corpus.train_labelled and need_labels:
            raise InputError(f"no row of {self} has a label, even after --corrections: fill in the column correction")
        return corpus

    def settings_for(self, corpus: Corpus, settings: Settings) -> Settings:
        """Complete the settings with what depends on the corpus."""
        return replace(settings, multi_label=settings.multi_label or corpus.multi_label)


def corpus_of(parts: Sequence[Part], options: ReadOptions) -> Corpus:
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


def kept_in_memory(parts: Sequence[Part]) -> list[Part]:
    """Keep each part's batches after its first reading, for as long as they fit in memory."""
    spent = Counter[str]()
    return [_Kept(part, spent) for part in parts]


@dataclass
class _Kept:
    part: Part
    spent: Counter[str]  # the bytes that all the parts have read
    kept: list[Documents] | None = None

    def batches(self) -> Iterator[Documents]:
        if self.kept is not None:
            yield from self.kept
            return
        read: list[Documents] = []
        for batch in self.part.batches():
            columns = batch.ids, batch.texts, batch.labels, *batch.kept.values()
            self.spent["bytes"] += sum(column.nbytes for column in columns)
            read = [*read, batch] if self.spent["bytes"] <= MAX_BYTES else []
            yield batch
        if self.spent["bytes"] <= MAX_BYTES:
            self.kept = read
