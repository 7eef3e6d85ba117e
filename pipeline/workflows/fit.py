"""Train a model on every labelled training row, and save it if it passes the gate. The whole run also predicts."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.answers import Output
from pipeline.errors import InputError
from pipeline.evaluation import Evaluation, check_scores_target, remove_scores, training_notes
from pipeline.model.chain import Model
from pipeline.model.provenance import Provenance
from pipeline.model.store import check_model_target, save_model
from pipeline.reading import Corpus, ReadOptions, declared_taxonomy
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run, warn_of_cold_start
from pipeline.settings import Settings
from pipeline.stage5_predict import PredictionStatistics, PredictOptions, check_output_file
from pipeline.stages import Trained, five_stages
from pipeline.validation.splits import Holdout, hold_out, select, unlabelled
from pipeline.workflows.corpora import CorpusRequest, kept_in_memory
from pipeline.workflows.gate import Gate
from pipeline.workflows.rows import RowKeys
from pipeline.workflows.scoring import score, write

MODEL = "model"
PREDICTIONS = "predictions.parquet"


def fit(
    request: CorpusRequest, settings: Settings, folder: Path, gate: Gate, run: Run
) -> tuple[Model, Evaluation | None]:
    """Train and save. Return the model, and its scores on the test rows or on those that the gate held out."""
    gate = gate.before(folder)
    request, corpus = _open(request, settings, folder, gate, run)
    rows = rows_to_learn(corpus, run)
    holdout = choose_holdout(corpus, rows, settings.seed, run) if gate.min_accuracy is not None else None
    trained = _train(rows, holdout, request.settings_for(corpus, settings), corpus, run)
    unseen = select(rows.parts, holdout.held) if holdout else corpus.test
    scores = score(trained.tested, unseen, run) if holdout or corpus.test_labelled else None
    provenance = Provenance(corpus.name, corpus.sample, corpus.remembered(), rows=np.sort(rows.keys))
    return publish(replace(trained.model, provenance=provenance), scores, folder, gate, corpus, request, run), scores


def whole_run(
    request: CorpusRequest, settings: Settings, options: PredictOptions, out: Path, gate: Gate, run: Run, report: bool
) -> tuple[Model, Evaluation | None, PredictionStatistics, list[Path]]:
    """Run the five stages. Nothing is replaced until the new model has been scored, and has passed the gate."""
    with _holding(out):
        gate = gate.before(out / MODEL)
        request, corpus = _open(request, settings, out / MODEL, gate, run)
        check_scores_target(out, corpus.sample)
        check_output_file(out / PREDICTIONS, corpus.sample)
        rows, provenance = rows_to_learn(corpus, run), Provenance(corpus.name, corpus.sample, corpus.remembered())
        holdout = choose_holdout(corpus, rows, settings.seed, run)
        asked = select(rows.parts, holdout.held_or_unlabelled) if holdout else select(rows.unlabelled_parts, unlabelled)
        asked, sources = [*asked, *corpus.test], [*corpus.train, *corpus.test]
        with ExitStack() as pending:
            output = Output(asked, sources, out / PREDICTIONS, pending, options, corpus.options, provenance, report)
            trained = _train(rows, holdout, request.settings_for(corpus, settings), corpus, run, output)
            assert trained.answers is not None
            statistics, scored = trained.answers
            scores = Evaluation(trained.tested, scored) if len(scored) else None
            run.notes += scores.notes if scores else []
            model = replace(trained.model, provenance=replace(provenance, rows=np.sort(rows.keys)))
            model = publish(model, scores, out / MODEL, gate, corpus, request, run)
            remove_scores(out)  # if the run is stopped now, the old scores must not pass for the new model's
        written = write(scores, out, corpus.name, str(model.stored_id), run) if scores else []
        return model, scores, statistics, [out / MODEL, out / PREDICTIONS, *written]


def fit_rows(parts: Sequence[Part], settings: Settings, options: ReadOptions, run: Run) -> Model:
    """Train on rows that were read with ``options``, and save nothing."""
    check_settings(settings, options.taxonomy)
    model = five_stages(parts, settings, run, declared_taxonomy(options)).model
    warn_of_cold_start(model.info, model.taxonomy.n_leaves)
    provenance = Provenance(reading=options.remembered(), rows=np.sort(RowKeys.of(parts, run).keys))
    return replace(model, provenance=provenance)


def check_settings(settings: Settings, taxonomy: object | None) -> None:
    """Fail before the corpus is read, if the settings cannot be honoured."""
    if settings.cold_start and taxonomy is None:
        raise InputError("--cold-start learns from the declared categories: give them with --taxonomy")
    if settings.encoder is not None:
        from pipeline.encoder import check_available

        check_available(settings.encoder)


def _open(
    request: CorpusRequest, settings: Settings, folder: Path, gate: Gate, run: Run
) -> tuple[CorpusRequest, Corpus]:
    """Find every fault that can be found before training. Return the request as it was carried out."""
    check_settings(settings, request.options.taxonomy)
    need_labels = request.options.taxonomy is None
    opened = request if gate.present is None else request.refitting(gate.present)
    try:
        corpus = opened.open_for_training(run, need_labels=need_labels)
    except InputError:
        if not gate.force or not opened.options.recalled:
            raise
        opened, corpus = request, request.open_for_training(run, need_labels=need_labels)  # another corpus altogether
    check_model_target(folder, corpus.sample)
    gate.check_input(corpus)
    run.set_sample(corpus.sample)
    return opened, corpus


def rows_to_learn(corpus: Corpus, run: Run) -> RowKeys:
    """Return the training rows, less any test rows among them: a weekly export easily holds those too."""
    test_texts = np.sort(RowKeys.of(corpus.test if corpus.test_labelled else [], run).texts)
    rows = RowKeys.of(corpus.train if run.runner.remote_threads else kept_in_memory(corpus.train), run, test_texts)
    is_test = rows.among(test_texts)
    if is_test.any():
        if is_test.all():
            raise InputError("every labelled row of the corpus is a test row, so none is left to learn: check --test")
        run.notes.append(f"Not learnt, as they repeat test rows: {is_test.sum():,} of the corpus's rows.")
    return rows.without(is_test)


def choose_holdout(corpus: Corpus, rows: RowKeys, seed: int, run: Run) -> Holdout | None:
    """Set a fifth of the training rows aside for scoring, unless there is a labelled test split, or no label."""
    if corpus.test_labelled or not corpus.train_labelled:
        return None
    run.split = "held-out"
    with run.clock.stage("read"):
        return hold_out(rows.parts, seed, run.runner)


def _train(
    rows: RowKeys, holdout: Holdout | None, settings: Settings, corpus: Corpus, run: Run, output: Output | None = None
) -> Trained:
    parts, declared, earlier = rows.parts, declared_taxonomy(corpus.options), None
    if holdout:  # the held-out rows are learnt last, on top of the model that is tested on them
        earlier = five_stages(select(parts, holdout.rest), settings, run, declared, copies=holdout.copies)
        parts = select(parts, holdout.held)
    return five_stages(parts, settings, run, declared, earlier, output)


def publish(
    model: Model, scores: Evaluation | None, folder: Path, gate: Gate, corpus: Corpus, request: CorpusRequest, run: Run
) -> Model:
    """Save the model with its scores, unless its input changed meanwhile or the gate refuses it."""
    gate.check(model, scores, corpus, request, run)
    corpus.check_unchanged()
    metrics, corrected = scores.metrics if scores else None, model.provenance.corrected or bool(request.corrections)
    model = replace(model, provenance=replace(model.provenance, scores=metrics, corrected=corrected))
    with run.clock.stage("save"):
        object.__setattr__(model, "stored_id", save_model(model, folder))
    warn_of_cold_start(model.info, model.taxonomy.n_leaves, scored=corpus.test_labelled)
    run.notes += training_notes(model)
    return model


@contextmanager
def _holding(out: Path) -> Iterator[None]:
    """Keep ``fit`` and ``predict`` off the two outputs that they could write. A failed run leaves no empty folder."""
    is_new = not out.exists()
    try:
        with locked(out / MODEL), locked(out / PREDICTIONS):
            yield
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()
