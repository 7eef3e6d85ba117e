"""Score one model, or two, on labelled rows that they have not learnt."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.scored import score_parts
from pipeline.model.chain import Model
from pipeline.reading.corpus import Corpus
from pipeline.reading.files import InputFile
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.rows import RowKeys


def score(model: Model, parts: Sequence[Part], run: Run, report: bool = False) -> Evaluation:
    """Score the labelled rows of ``parts``. With ``report``, keep the texts for one."""
    with run.clock.stage("predict"):
        scores = Evaluation(model, score_parts(model, parts, run.runner, with_texts=report))
    run.notes += scores.notes
    return scores


def to_score(corpus: Corpus) -> tuple[Sequence[Part], list[InputFile]]:
    """Return the test split and its files, or the training split if no test row has a label."""
    return (corpus.test, corpus.test_files) if corpus.test_labelled else (corpus.train, corpus.train_files)


def unseen(model: Model, parts: Sequence[Part], files: Sequence[InputFile], run: Run) -> Sequence[Part]:
    """Leave out the rows that the model has learnt, and say how many they are."""
    rows = RowKeys.of(parts, run)
    is_seen = rows.seen_by(model, files, run)
    _report_left_out(int(is_seen.sum()), len(is_seen), "the model", run)
    return rows.without(is_seen).parts


def compare_models(
    old: Model, old_corpus: Corpus, new: Model, corpus: Corpus, run: Run, with_texts: bool = False, refit: bool = False
) -> Comparison:
    """Score two models on the rows that neither has learnt, each from its own reading of the corpus.

    A ``refit`` was kept from the test rows, so only the old model can have learnt them.
    """
    (old_parts, files), (new_parts, _) = to_score(old_corpus), to_score(corpus)
    old_rows, new_rows = RowKeys.of(old_parts, run), RowKeys.of(new_parts, run)
    shared = np.intersect1d(old_rows.places, new_rows.places)  # a row may have text in one reading alone
    fair = np.setdiff1d(shared, old_rows.places[old_rows.seen_by(old, files, run, recurring=refit)])
    if not refit:
        fair = np.setdiff1d(fair, new_rows.places[new_rows.seen_by(new, files, run)])
    _report_left_out(len(shared) - len(fair), len(shared), "the present model" if refit else "one of the models", run)
    old_rows, new_rows = (rows.without(~np.isin(rows.places, fair)) for rows in (old_rows, new_rows))
    with run.clock.stage("predict"):
        old_answers = score_parts(old, old_rows.parts, run.runner).answers
        return Comparison(old, old_answers, new, score_parts(new, new_rows.parts, run.runner, with_texts))


def _report_left_out(n_left_out: int, n_rows: int, who: str, run: Run) -> None:
    if n_left_out == n_rows > 0:
        raise InputError(
            f"{who} was trained on all {n_rows:,} of these rows, so none is left to score: give other rows"
        )
    if n_left_out:
        run.notes.append(f"Left out, as {who} has learnt them: {n_left_out:,} of the {n_rows:,} labelled rows.")


def as_read_by(old: Model, corpus: Corpus, request: CorpusRequest, run: Run) -> Corpus:
    """Open the corpus again if the old model was trained on other text columns, so that it is given its own."""
    columns = tuple(old.provenance.reading.get("text_columns", ()))
    if not columns or columns == corpus.text_columns:
        return corpus
    try:
        return request.open(replace(corpus.options, text_columns=columns), need_labels=False)[0]
    except InputError:
        run.notes.append(f"The old model's text columns ({', '.join(columns)}) are missing, so it read the new one's.")
        return corpus
