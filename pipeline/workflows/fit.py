"""Train a model on every labelled training row, and save it if it passes the gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pipeline.answers import Output
from pipeline.errors import InputError
from pipeline.evaluation import training_notes
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, save_model
from pipeline.reading import Corpus, ReadOptions, declared_taxonomy
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stages import Trained, five_stages
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.holdout import Holdout, hold_out, select
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.evaluate import Scores, score
from pipeline.workflows.gate import Gate
from pipeline.workflows.provenance import how_read, provenance_of
from pipeline.workflows.remarks import remark_on_training
from pipeline.workflows.replacing import check_replacement, check_taxonomy_given, present_taxonomy


@dataclass(frozen=True)
class Saved:
    """A model that was saved."""

    model: Model
    model_id: str
    scores: Scores | None  # on rows that training did not see, if any were scored


@dataclass(frozen=True)
class Training:
    """A training run whose input is open and checked, and whose model is bound for a folder."""

    corpus: Corpus
    settings: Settings
    declared: Taxonomy | None
    gate: Gate
    provenance: dict[str, Any]
    folder: Path
    context: Run

    @classmethod
    def prepare(cls, request: CorpusRequest, settings: Settings, folder: Path, gate: Gate, context: Run) -> "Training":
        """Find every fault that can be found before training begins."""
        request = replace(request, options=replace(request.options, trained_taxonomy=present_taxonomy(folder)))
        check_taxonomy_given(folder, request.options)
        declared = declared_taxonomy(request.options)
        check_settings(settings, declared)
        corpus = request.open_for_training(context, need_labels=declared is None)
        check_model_target(folder, corpus.sample)
        if not corpus.train_labelled and gate.needs_scores and not corpus.test_labelled:
            raise InputError("no row has a label, so the accuracy cannot be measured: give labelled rows with --test")
        gate = gate.before(folder, corpus, request, context)
        provenance = provenance_of(corpus, request.corrections)
        settings = request.settings_for(corpus, settings)
        return cls(corpus, settings, declared, gate, provenance, folder, context)

    def run(self, parts: Sequence[Part], holdout: Holdout | None, output: Output | None = None) -> Trained:
        """Run the five stages."""
        self.context.set_sample(self.corpus.sample)
        earlier = None
        if holdout:  # the held-out rows are learnt last, on top of the model that is tested on them
            earlier = five_stages(select(parts, holdout.rest), self.settings, self.context, self.declared)
            parts = select(parts, holdout.held)
        return five_stages(parts, self.settings, self.context, self.declared, earlier, output)

    def publish(self, model: Model, scores: Scores | None) -> Saved:
        """Save the model, unless its input changed meanwhile or it may not replace the present one."""
        self.corpus.check_unchanged()
        check_replacement(self.folder, model)
        if scores is not None:
            self.gate.check(scores, self.context)
        remark_on_training(model, self.context, scored=scores is not None)
        return save(replace(model, provenance=self.provenance), scores, self.folder, self.context)


def fit(request: CorpusRequest, settings: Settings, folder: Path, gate: Gate, context: Run) -> Saved:
    """Train and save. The test split is scored only for the gate."""
    training = Training.prepare(request, settings, folder, gate, context)
    corpus = training.corpus
    holdout = choose_holdout(corpus, settings.seed, context) if gate.needs_scores else None
    trained = training.run(corpus.train, holdout)
    scores = score_unseen(trained.tested, corpus, holdout, context) if gate.needs_scores else None
    return training.publish(trained.model, scores)


def fit_rows(
    parts: Sequence[Part], settings: Settings, options: ReadOptions, text_columns: Sequence[str], context: Run
) -> Model:
    """Train on rows that were read with ``options``, and save nothing."""
    declared = declared_taxonomy(options)
    check_settings(settings, declared)
    model = five_stages(parts, settings, context, declared).model
    remark_on_training(model, context, scored=False)
    return replace(model, provenance=how_read(options, text_columns))


def check_settings(settings: Settings, declared: Taxonomy | None) -> None:
    """Fail before the corpus is read, if the settings cannot be honoured."""
    if settings.cold_start and declared is None:
        raise InputError("--cold-start learns from the declared categories: give them with --taxonomy")
    if settings.encoder is not None:
        from pipeline.encoder import check_available

        check_available(settings.encoder)


def choose_holdout(corpus: Corpus, seed: int, context: Run) -> Holdout | None:
    """Set a fifth of the training rows aside for scoring, unless there is a labelled test split, or no label."""
    if corpus.test_labelled or not corpus.train_labelled:
        return None
    with context.clock.stage("read"):
        return hold_out(corpus.train, seed, context.runner)


def score_unseen(model: Model, corpus: Corpus, holdout: Holdout | None, context: Run) -> Scores:
    """Score the held-out rows, or else the test split."""
    if holdout is None:
        return score(model, corpus.test, "test", context)
    return score(model, select(corpus.train, holdout.held), "held-out", context)


def save(model: Model, scores: Scores | None, folder: Path, context: Run) -> Saved:
    """Save the model with its scores."""
    provenance = {**model.provenance, "scores": scores.metrics if scores else None}
    with context.clock.stage("save"):
        model_id = save_model(replace(model, provenance=provenance), folder)
    context.notes += training_notes(model)
    return Saved(model, model_id, scores)
