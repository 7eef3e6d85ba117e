"""Open the input, for training or for a model to meet."""

from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading import Corpus, ReadOptions, open_corpus
from pipeline.settings import Settings
from pipeline.workflows.context import Context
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

    def open(self, context: Context, *, need_labels: bool = True) -> Corpus:
        """Open and check the corpus, and apply the corrections."""
        with context.clock.stage("read"):
            corpus = open_corpus(self.locations[0], self.options)
        context.notes += corpus.notes
        return corpus

    def open_for_training(self, context: Context, *, need_labels: bool = True) -> Corpus:
        """Open a corpus that must have training rows."""
        corpus = self.open(context, need_labels=need_labels)
        if not corpus.train and need_labels:
            raise InputError(f"{self} holds a test split and no train.* file: there is nothing to learn from")
        return corpus

    def settings_for(self, corpus: Corpus, settings: Settings) -> Settings:
        """Complete the settings with what depends on the corpus."""
        if settings.tokeniser is None and (corpus.sample or any(name in _REFERENCE_CORPORA for name in self.locations)):
            settings = replace(settings, tokeniser="reference")
        return replace(settings, multi_label=settings.multi_label or corpus.options.multi_label)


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
