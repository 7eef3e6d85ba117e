"""Choose rows for a person to label or to check, and write them as a sheet."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.model.store import load_model
from pipeline.reading import declared_taxonomy, find_files, open_parts, understand
from pipeline.reading.corrections import apply_corrections
from pipeline.review.rows import Review
from pipeline.review.sample import random_rows
from pipeline.review.to_label import rows_to_label
from pipeline.review.workbook import check_output, write_review
from pipeline.review.wrong_labels import likely_wrong_labels
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.workflows.corpora import CorpusRequest, corpus_of, options_for
from pipeline.workflows.fit import check_settings


def review_input(
    folder: Path, pool: CorpusRequest, n_rows: int, output: Path, context: Run, sample_seed: int | None = None
) -> Review:
    """Write the unlabelled rows that are most worth labelling or, given a seed, a random sample of all the rows."""
    check_output(output)
    model, model_id = load_model(folder)
    context.set_sample(model.provenance.sample)
    options = options_for(model, pool.options)
    with context.clock.stage("read"):
        opened = open_parts(find_files(pool.locations, exclude=[*pool.outputs, *pool.corrections]), options)
        context.understanding = understand(opened)
        parts: Sequence[Part] = opened
        if pool.corrections:  # their rows count as labelled
            corrected, _ = apply_corrections(corpus_of(opened, options), pool.corrections)
            parts = corrected.train[: len(opened)]  # without the rows that the corrections add
    if sample_seed is not None:
        with context.clock.stage("predict"):
            return _written(random_rows(model, model_id, parts, n_rows, sample_seed), output, context)
    return _written(rows_to_label(model, parts, n_rows, context.runner, context.clock), output, context)


def review_corpus(request: CorpusRequest, settings: Settings, n_rows: int | None, output: Path, context: Run) -> Review:
    """Write the labelled rows, of both splits, whose labels are most likely to be wrong."""
    check_output(output)
    declared = declared_taxonomy(request.options)
    check_settings(settings, declared)
    corpus = request.open(context)
    context.set_sample(corpus.sample)
    chosen = likely_wrong_labels(
        [*corpus.train, *corpus.test],
        request.settings_for(corpus, settings),
        context.runner,
        context.clock,
        declared=declared,
        n_rows=n_rows,
    )
    corpus.check_unchanged()
    return _written(chosen, output, context)


def _written(chosen: Review, output: Path, context: Run) -> Review:
    write_review(chosen, output)
    context.notes += chosen.notes
    return chosen
