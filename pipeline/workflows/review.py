"""Choose rows for a person to label or to check, and write them as a sheet."""

from collections.abc import Sequence
from pathlib import Path

from pipeline import review
from pipeline.model.store import load_model
from pipeline.reading import ReadOptions, declared_taxonomy, find_files, open_parts
from pipeline.settings import Settings
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import CorpusRequest, options_for
from pipeline.workflows.fit import check_settings
from pipeline.workflows.provenance import rests_on_sample


def review_input(
    folder: Path, inputs: Sequence[str], reading: ReadOptions, n_rows: int, output: Path, context: Context
) -> review.Review:
    """Write the unlabelled rows that are most worth labelling."""
    review.check_output(output)
    model, _ = load_model(folder)
    context.set_sample(rests_on_sample(model))
    with context.clock.stage("read"):
        parts = open_parts(find_files(inputs), options_for(model, reading))
    return _written(review.rows_to_label(model, parts, n_rows, context.runner, context.clock), output, context)


def review_corpus(
    request: CorpusRequest, settings: Settings, n_rows: int | None, output: Path, context: Context
) -> review.Review:
    """Write the labelled rows, of both splits, whose labels are most likely to be wrong."""
    review.check_output(output)
    declared = declared_taxonomy(request.options)
    check_settings(settings, declared)
    corpus = request.open(context)
    context.set_sample(corpus.sample)
    chosen = review.likely_wrong_labels(
        [*corpus.train, *corpus.test],
        request.settings_for(corpus, settings),
        context.runner,
        context.clock,
        declared=declared,
        n_rows=n_rows,
    )
    return _written(chosen, output, context)


def _written(chosen: review.Review, output: Path, context: Context) -> review.Review:
    review.write_review(chosen, output)
    context.notes += chosen.notes
    return chosen
