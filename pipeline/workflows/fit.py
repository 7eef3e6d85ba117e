"""Train a model on every labelled training row, and save it if it passes the gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.evaluation import scoring
from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, save_model
from pipeline.reading import Corpus
from pipeline.runtime.batch import Part
from pipeline.settings import Settings
from pipeline.stages import Trained, five_stages
from pipeline.training.holdout import Holdout, has_labels, hold_out, select
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import CorpusRequest, declared_tree
from pipeline.workflows.evaluate import Scores, score
from pipeline.workflows.gate import Gate
from pipeline.workflows.provenance import provenance_of


@dataclass(frozen=True)
class Saved:
    """A model that was saved."""

    model: Model
    model_id: str
    scores: Scores | None  # on rows that training did not see, if any were scored


def fit(request: CorpusRequest, settings: Settings, folder: Path, gate: Gate, context: Context) -> Saved:
    """Train and save. The test split is read only for the gate."""
    corpus = request.open_for_training(context)
    check_model_target(folder, corpus.sample)
    context.set_sample(corpus.sample)
    provenance = provenance_of(corpus)
    holdout = choose_holdout(corpus, settings.seed, context) if gate.needs_scores else None
    scores = None

    def predict(trained: Trained) -> None:
        nonlocal scores
        if gate.needs_scores:
            scores = score_unseen(trained.tested, corpus, holdout, context)
            gate.check(scores)

    trained = five_stages(
        corpus.train,
        settings,
        context.runner,
        context.clock,
        declared=declared_tree(corpus),
        holdout=holdout,
        predict=predict,
    )
    note_screening(trained.model, context)
    return publish(replace(trained.model, provenance=provenance), scores, folder, context)


def fit_rows(parts: Sequence[Part], settings: Settings, declared: Taxonomy | None, context: Context) -> Model:
    """Train on rows that are already open, and save nothing."""
    return five_stages(parts, settings, context.runner, context.clock, declared=declared).model


def choose_holdout(corpus: Corpus, seed: int, context: Context) -> Holdout | None:
    """Set a fifth of the training rows aside for scoring, unless the corpus has a labelled test split."""
    if has_labels(corpus.test):
        return None
    with context.clock.stage("read"):
        return hold_out(corpus.train, seed, context.runner)


def score_unseen(model: Model, corpus: Corpus, holdout: Holdout | None, context: Context) -> Scores:
    """Score the held-out rows, or else the test split."""
    if holdout is None:
        return score(model, corpus.test, "test", context)
    return score(model, select(corpus.train, holdout.held), "held-out", context)


def note_screening(model: Model, context: Context) -> None:
    """Report on ``--verify-screening``. Training has already failed if the two disagreed."""
    if model.settings.verify_screening:
        context.notes.append("The screening agrees with the dcor package to 1e-9, on a sample of the rows and terms.")


def publish(model: Model, scores: Scores | None, folder: Path, context: Context) -> Saved:
    """Save the model with its scores."""
    provenance = {**model.provenance, "scores": scores.metrics if scores else None}
    with context.clock.stage("save"):
        model_id = save_model(replace(model, provenance=provenance), folder)
    context.notes += scoring.training_notes(model)
    return Saved(model, model_id, scores)
