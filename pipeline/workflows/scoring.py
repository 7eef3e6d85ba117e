"""Score one model, or two, on labelled rows that they have not learnt."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation import Evaluation, check_scores_target, score_parts, training_notes, write_scores
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.comparison import compare as compare_scored
from pipeline.evaluation.comparison_files import check_comparison_target, write_comparison
from pipeline.model.chain import Model
from pipeline.model.store import load_model, model_id
from pipeline.reading import Corpus, InputFile
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.workflows.corpora import CorpusRequest, check_labels_read_alike, check_spelt_alike
from pipeline.workflows.rows import RowKeys


def evaluate(
    folder: Path, request: CorpusRequest, out: Path, run: Run, *, inner_labels: str | None, report: bool
) -> tuple[Evaluation, str, list[Path]]:
    """Score a saved model on the test split, or else on every labelled row. Also return its id and the files."""
    model, identity = load_model(folder)
    corpus = request.read_by(model).open(run)
    run.set_sample(corpus.sample or model.provenance.sample)
    check_scores_target(out, run.sample)
    scores = score(_scored_with(model, inner_labels), unseen(model, *_to_score(corpus), run), run, report)
    corpus.check_unchanged()
    check_labels_read_alike(model, corpus.options, scores.unseen_labels)
    check_spelt_alike(model, scores.unseen_labels, n_allowed=len(scores.scored.labels.paths) // 2)
    run.notes += training_notes(model)
    return scores, identity, write(scores, out, corpus.name, identity, run)


def compare(
    folders: Sequence[Path], request: CorpusRequest, out: Path | None, run: Run, *, inner_labels: str | None
) -> tuple[Comparison, list[str], list[Path]]:
    """Compare an old model and a new one, by the new one's taxonomy. Also return their ids, and the files written."""
    old, new = (load_model(folder)[0] for folder in folders)
    ids = [model_id(old), model_id(new)]
    request = request.read_by(new)
    if old.settings.multi_label:
        request = replace(request, options=replace(request.options, multi_label=True))
    corpus = request.open(run)
    run.set_sample(corpus.sample or old.provenance.sample or new.provenance.sample)
    if out is not None:
        check_comparison_target(out, run.sample)
    old_corpus = corpus if request.options.given().text_columns else as_read_by(old, corpus, request, run)
    models = [_scored_with(model, inner_labels) for model in (old, new)]
    comparison = compare_models(models, [old_corpus, corpus], run, with_texts=out is not None)
    corpus.check_unchanged()
    written = write_comparison(out, comparison, old_id=ids[0], new_id=ids[1], sample=run.sample) if out else []
    return comparison, ids, written


def compare_models(
    models: Sequence[Model],
    corpora: Sequence[Corpus],
    run: Run,
    with_texts: bool = False,
    known: Evaluation | None = None,
) -> Comparison:
    """Score two models on the rows that neither has learnt, each from its own reading of the corpus."""
    readings = [RowKeys.of(_to_score(corpus)[0], run) for corpus in corpora]
    fair = np.intersect1d(readings[0].places, readings[1].places)  # a row may have text in one reading alone
    n_rows = len(fair)
    # A model that has just been scored was kept from the test rows, so only the present one can have learnt them.
    for model, corpus, rows in zip(models[:1] if known else models, corpora, readings, strict=False):
        seen = rows.seen_by(model, _to_score(corpus)[1], run, recurring=known is not None)
        fair = np.setdiff1d(fair, rows.places[seen])
    _report_left_out(n_rows - len(fair), n_rows, "the present model" if known else "one of the models", run)
    old_parts, new_parts = (rows.without(~np.isin(rows.places, fair)).parts for rows in readings)
    with run.clock.stage("predict"):
        old = score_parts(models[0], old_parts, run.runner)
        is_known = known is not None and len(known.scored) == len(fair)
        new = known.scored if known and is_known else score_parts(models[1], new_parts, run.runner, with_texts)
    return compare_scored(models[0], old, models[1], new)


def unseen(model: Model, parts: Sequence[Part], files: Sequence[InputFile], run: Run) -> Sequence[Part]:
    """Leave out the rows that the model has learnt, and say how many they are."""
    rows = RowKeys.of(parts, run)
    is_seen = rows.seen_by(model, files, run)
    _report_left_out(int(is_seen.sum()), len(is_seen), "the model", run)
    return rows.without(is_seen).parts


def _report_left_out(n_left_out: int, n_rows: int, who: str, run: Run) -> None:
    if n_left_out == n_rows > 0:
        raise InputError(
            f"{who} was trained on all {n_rows:,} of these rows, so none is left to score: give other rows"
        )
    if n_left_out:
        run.notes.append(f"Left out, as {who} has learnt them: {n_left_out:,} of the {n_rows:,} labelled rows.")


def score(model: Model, parts: Sequence[Part], run: Run, report: bool = False) -> Evaluation:
    """Score the labelled rows of ``parts``. With ``report``, keep the texts for one."""
    with run.clock.stage("predict"):
        scores = Evaluation(model, score_parts(model, parts, run.runner, with_texts=report))
    run.notes += scores.notes
    return scores


def write(scores: Evaluation, out: Path, title: str, identity: str, run: Run) -> list[Path]:
    """Write the metrics and any report. Return the files to look at."""
    return write_scores(
        out, scores, title=title, model_id=identity, notes=run.remarks, sample=run.sample, clock=run.clock
    )


def _to_score(corpus: Corpus) -> tuple[list[Part], list[InputFile]]:
    return (corpus.test, corpus.test_files) if corpus.test_labelled else (corpus.train, corpus.train_files)


def _scored_with(model: Model, inner_labels: str | None) -> Model:
    """Choose what a scored label at an inner node means. By default, it means what it did in training."""
    if inner_labels in (None, "auto"):
        return model
    return replace(model, settings=replace(model.settings, inner_labels=str(inner_labels)))


def as_read_by(old: Model, corpus: Corpus, request: CorpusRequest, run: Run) -> Corpus:
    """Open the corpus again if the old model was trained on other text columns, so that it is given its own."""
    columns = tuple(old.provenance.reading.get("text_columns", ()))
    if not columns or columns == corpus.text_columns:
        return corpus
    options = replace(request.options, text_columns=columns)
    try:
        return replace(request, options=options).open(Run(run.runner, run.clock), need_labels=False)
    except InputError:
        run.notes.append(f"The old model's text columns ({', '.join(columns)}) are missing, so it read the new one's.")
        return corpus
