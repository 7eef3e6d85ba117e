"""Open the input, for training or for a model to meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading import Corpus, ReadOptions, open_corpus
from pipeline.reading.corrections import apply_corrections
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.workflows.provenance import text_columns

_REFERENCE_CORPORA = ("chtc", "reuters")  # the paper's two, which jieba and nltk themselves tokenise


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

    def open(self, context: Run, *, need_labels: bool = True) -> Corpus:
        """Open and check the corpus, and apply the corrections."""
        with context.clock.stage("read"):
            corpus = self._uncorrected(need_labels and not self.corrections)
            if self.corrections:
                corpus, context.corrections = apply_corrections(corpus, self.corrections)
                n_labelled = context.corrections.changed + context.corrections.added
                corpus = replace(corpus, train_labelled=corpus.train_labelled or n_labelled > 0)
        context.understanding = corpus.understanding
        context.notes += corpus.notes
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

    def open_for_training(self, context: Run, *, need_labels: bool = True) -> Corpus:
        """Open a corpus that must have training rows."""
        corpus = self.open(context, need_labels=need_labels)
        if not corpus.train and need_labels:
            raise InputError(f"{self} holds a test split and no train.* file: there is nothing to learn from")
        if not corpus.train_labelled and need_labels:
            raise InputError(f"no row of {self} has a label, even after --corrections: fill in the column correction")
        return corpus

    def settings_for(self, corpus: Corpus, settings: Settings) -> Settings:
        """Complete the settings with what depends on the corpus."""
        if settings.tokeniser is None and (corpus.sample or any(name in _REFERENCE_CORPORA for name in self.locations)):
            settings = replace(settings, tokeniser="reference")
        return replace(settings, multi_label=settings.multi_label or corpus.multi_label)


def corpus_of(parts: Sequence[Part], options: ReadOptions) -> Corpus:
    """Treat unlabelled parts that are already open as the training split of a corpus."""
    return Corpus(
        name="",
        train=list(parts),
        test=[],
        train_files=[],
        test_files=[],
        options=options,
        sample=False,
        notes=[],
        multi_label=options.multi_label,
        train_labelled=False,
    )


def options_for(model: Model, options: ReadOptions) -> ReadOptions:
    """Fill in what ``options`` leaves open from what the model remembers of its training input."""
    return replace(
        options,
        trained_text_columns=text_columns(model),
        taxonomy=model.declared if options.taxonomy is None else options.taxonomy,
        trained_taxonomy=model.declared,
        multi_label=options.multi_label or model.settings.multi_label,
        label_separator=options.label_separator or model.provenance.get("label_separator"),
    )
