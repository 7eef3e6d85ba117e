"""Score two models on the same labelled rows."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.evaluation import score_parts
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.comparison import compare as compare_scored
from pipeline.evaluation.comparison_files import check_comparison_target, write_comparison
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading import Corpus
from pipeline.runtime.run import Run
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.evaluate import Scores, Split, rows_to_score, score, scored_with
from pipeline.workflows.provenance import first_learnt, rests_on_sample, text_columns

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Compared:
    """What ``compare`` found and wrote."""

    old_id: str
    new_id: str
    comparison: Comparison
    split: Split
    written: list[Path]


def compare(
    old_folder: Path,
    new_folder: Path,
    request: CorpusRequest,
    out: Path | None,
    context: Run,
    *,
    inner_labels: str | None,
) -> Compared:
    """Compare on the test split, or else on every labelled row. The labels are read by the new model's taxonomy."""
    old, old_id = load_model(old_folder)
    new, new_id = load_model(new_folder)
    old, new = scored_with(old, inner_labels), scored_with(new, inner_labels)
    request = request.read_by(new)
    if old.settings.multi_label:
        request = replace(request, options=replace(request.options, multi_label=True))
    corpus = request.open(context)
    sample = corpus.sample or rests_on_sample(old) or rests_on_sample(new)
    if out is not None:
        check_comparison_target(out, sample)
    context.set_sample(sample)
    parts, files, split = rows_to_score(corpus)
    for folder, model in ((old_folder, old), (new_folder, new)):
        if learnt := first_learnt(model, files):
            log.warning("%s was trained on %s, so the comparison flatters it: score other rows", folder, learnt)
    scores = score(new, parts, split, context, report=out is not None)
    old_corpus = corpus if request.options.text_columns else as_read_by(old, corpus, request, context)
    comparison = against(old, old_corpus, scores, context)
    corpus.check_unchanged()
    written = [] if out is None else write_comparison(out, comparison, old_id=old_id, new_id=new_id, sample=sample)
    return Compared(old_id, new_id, comparison, split, written)


def against(old: Model, corpus: Corpus, new: Scores, context: Run) -> Comparison:
    """Score the old model on the rows that the new one was scored on, and compare the two."""
    with context.clock.stage("predict"):
        old_scored = score_parts(old, corpus.test if new.split == "test" else corpus.train, context.runner)
    return compare_scored(old, old_scored, new.evaluation.model, new.evaluation.scored)


def as_read_by(old: Model, corpus: Corpus, request: CorpusRequest, context: Run) -> Corpus:
    """Open the corpus again if the old model was trained on other text columns, so that it is given its own."""
    columns = text_columns(old)
    if not columns or columns == tuple(corpus.text_columns):
        return corpus
    options = replace(request.options, text_columns=columns)
    try:
        return replace(request, options=options).open(Run(context.runner, context.clock), need_labels=False)
    except InputError:
        log.warning("the old model's text columns (%s) are missing, so it reads the new one's", ", ".join(columns))
        return corpus
