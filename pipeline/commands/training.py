"""The commands that save a model: the whole run, ``fit`` and ``update``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.answers import Output
from pipeline.commands import options, summary
from pipeline.commands.predict import add_predictions
from pipeline.commands.scoring import add_scores
from pipeline.commands.session import RECORD, Session, record_beside, started
from pipeline.errors import InputError
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import SCORES, check_targets, remove, write_scores
from pipeline.evaluation.notes import naming, training_notes
from pipeline.model.chain import Model
from pipeline.model.provenance import Provenance
from pipeline.model.store import load_model, save_model
from pipeline.reading.corpus import Corpus
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import unlabelled
from pipeline.settings import Settings
from pipeline.stage5_predict import check_output_file
from pipeline.training.trained import followed
from pipeline.validation.splits import select
from pipeline.workflows.corpora import CorpusRequest, check_labels_read_alike, options_for, options_to_refit
from pipeline.workflows.fit import check_settings, choose_holdout, rows_to_learn, train
from pipeline.workflows.gate import Gate, present_model
from pipeline.workflows.scoring import score
from pipeline.workflows.update import check_updatable, learn, new_rows, score_update


def whole_run(args: Namespace) -> None:
    """Run the five stages. Nothing is replaced until the new model has been scored, and has passed the gate."""
    out = options.out_folder(args)
    folder, file = out / "model", out / "predictions.parquet"
    with started(args, out, out / RECORD) as session, _holding(out, folder, file):
        settings, predicting, report = options.settings(args), options.predicting(args), not args.no_report
        gate, corpus = _open(args, settings, options.corpus(args, folder, file), folder, session)
        check_targets(out, SCORES, corpus.sample)
        check_output_file(file, corpus.sample)
        rows, provenance = rows_to_learn(corpus, session), Provenance(corpus.name, corpus.sample, corpus.remembered())
        holdout = choose_holdout(corpus, rows, settings.seed, session)
        asked = select(rows.parts, holdout.held_or_unlabelled) if holdout else select(rows.unlabelled_parts, unlabelled)
        asked, sources = [*asked, *corpus.test], [*corpus.train, *corpus.test]
        with ExitStack() as pending:
            output = Output(asked, sources, file, pending, predicting, corpus.options, provenance, report)
            trained = train(corpus, rows, holdout, settings, session, output)
            statistics, scored = trained.answers
            scores = Evaluation(trained.tested, scored) if len(scored) else None
            session.notes += scores.notes if scores else []
            model = replace(trained.model, provenance=replace(provenance, rows=np.sort(rows.keys)))
            model = _publish(model, scores, gate, corpus, session)
            remove(out, SCORES)  # if the run is stopped now, the old scores must not pass for the new model's
        written = write_scores(out, scores, corpus.name, str(model.stored_id), session) if scores else []
        add_predictions(session, statistics, model)
        if n_unlabelled := statistics.rows - len(scored):
            session.say("", f"{n_unlabelled:,} of them had no label (true_path is null)")
        session.say("Wrote", folder, file, *written)


def fit(args: Namespace) -> None:
    """Train and save. The model is scored on the test rows, or on held-out ones if the gate needs a score."""
    with started(args, args.model, record_beside(args.model)) as session:
        settings = options.settings(args)
        gate, corpus = _open(args, settings, options.corpus(args, args.model), args.model, session)
        rows = rows_to_learn(corpus, session)
        holdout = choose_holdout(corpus, rows, settings.seed, session) if gate.min_accuracy is not None else None
        trained = train(corpus, rows, holdout, settings, session)
        unseen = select(rows.parts, holdout.held) if holdout else corpus.test
        scores = score(trained.tested, unseen, session) if holdout or corpus.test_labelled else None
        provenance = Provenance(corpus.name, corpus.sample, corpus.remembered(), rows=np.sort(rows.keys))
        model = _publish(replace(trained.model, provenance=provenance), scores, gate, corpus, session)
        session.record["rows"] = model.info["n_train"]
        session.lines += [] if scores else summary.validation(model)
        session.say("Wrote", args.model)


def update(args: Namespace) -> None:
    """Learn the rows that the model has not learnt, so that a retry changes nothing."""
    with started(args, args.model, record_beside(args.model)) as session:
        old, request = load_model(args.model)[0], options.corpus(args, args.model)
        check_updatable(old, args.model, request, args.inner_labels)
        gate = Gate(args.model, old, request, args.min_accuracy, bool(args.no_worse), bool(args.force))
        corpus = session.open(request, options_for(old, options.reading(args)))
        request.check_has_training_rows(corpus)
        gate.check_input(corpus)
        session.set_sample(old.provenance.sample)
        declared = declared_taxonomy(corpus.options) or old.declared
        rows = new_rows(old, rows_to_learn(corpus, session), declared, corpus.train_files, session)
        model = learn(old, rows, declared, corpus.multi_label, session)
        if model is old:
            session.record.update(model_id=old.stored_id, rows=0)
            session.say("Unchanged", f"{args.model} has learnt {request} already")
            return
        known = {name for path in old.taxonomy.leaf_paths for name in (path, followed(path, old, declared))}
        new_paths = sorted(set(model.taxonomy.leaf_paths) - known)
        check_labels_read_alike(old, corpus.options, new_paths)
        scores = score_update(old, model, corpus, rows, declared, gate.min_accuracy is not None, session)
        _publish(model, scores, gate, corpus, session)
        session.notes += naming("New", new_paths)
        session.record["rows"] = n_added = model.info["n_train"] - old.info["n_train"]
        session.say("Added", summary.counted(n_added, "document"))
        session.say("Wrote", args.model)


def _open(
    args: Namespace, settings: Settings, request: CorpusRequest, folder: Path, session: Session
) -> tuple[Gate, Corpus]:
    """Find every fault that can be found before training a model for ``folder``."""
    gate = Gate(folder, present_model(folder), request, args.min_accuracy, bool(args.no_worse), bool(args.force))
    given, need_labels = options.reading(args), args.taxonomy is None
    check_settings(settings, given.taxonomy)
    recalled = given if gate.present is None else options_to_refit(gate.present, given)
    try:
        corpus = session.open(request, recalled, need_labels=need_labels)
    except InputError:
        if not gate.force or not recalled.recalled:
            raise
        corpus = session.open(request, given, need_labels=need_labels)  # another corpus altogether
    if need_labels:
        request.check_has_training_rows(corpus)
    gate.check_input(corpus)
    session.set_sample(corpus.sample)
    return gate, corpus


def _publish(model: Model, scores: Evaluation | None, gate: Gate, corpus: Corpus, session: Session) -> Model:
    """Save the model with its scores, unless its input changed meanwhile or the gate refuses it."""
    session.lines += summary.training(model)
    if scores is not None:
        add_scores(session, scores, "test" if corpus.test_labelled else "held-out")
    gate.check(model, scores, corpus, session)
    corpus.check_unchanged()
    metrics = scores.metrics if scores else None
    corrected = model.provenance.corrected or bool(gate.request.corrections)
    model = replace(model, provenance=replace(model.provenance, scores=metrics, corrected=corrected))
    with session.clock.stage("save"):
        object.__setattr__(model, "stored_id", save_model(model, gate.folder))
    model.warn_if_cold(scored=corpus.test_labelled)
    session.record.update(model_id=model.stored_id, n_train=model.info["n_train"])
    session.notes += training_notes(model)
    return model


@contextmanager
def _holding(out: Path, folder: Path, file: Path) -> Iterator[None]:
    """Keep ``fit`` and ``predict`` off the two outputs that they could write. A failed run leaves no empty folder."""
    is_new = not out.exists()
    try:
        with locked(folder), locked(file):
            yield
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()
