"""Open a corpus for training, or for a model to meet."""

from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.reading import Corpus, ReadOptions, declared_paths, open_corpus
from pipeline.workflows.context import Context


@dataclass(frozen=True)
class CorpusRequest:
    """Where the labelled rows are, and how to read them."""

    location: str | Path
    options: ReadOptions

    def open(self, context: Context, model: Model | None = None) -> Corpus:
        """Open and check the corpus. With a model, read it as that model's training rows were read."""
        options = options_for(model, self.options) if model else self.options
        with context.clock.stage("read"):
            corpus = open_corpus(self.location, options)
        context.notes += corpus.notes
        return corpus

    def open_for_training(self, context: Context, model: Model | None = None) -> Corpus:
        """Open a corpus that must have training rows."""
        corpus = self.open(context, model)
        if not corpus.train:
            raise InputError(f"{self.location} holds a test split and no train.* file: there is nothing to learn from")
        return corpus


def options_for(model: Model, options: ReadOptions) -> ReadOptions:
    """Add to ``options`` what the model remembers of its training input."""
    return replace(options, trained_text_columns=tuple(model.provenance.get("text_columns", ())))


def declared_tree(corpus: Corpus) -> Taxonomy | None:
    """Return the tree that ``--taxonomy`` declares, if any."""
    paths = declared_paths(corpus.options)
    return Taxonomy(paths) if paths else None
