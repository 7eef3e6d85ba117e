"""``evaluate``: score a saved model on the test split, or else on every labelled row."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from pipeline.commands import options, summary
from pipeline.commands.job import RECORD, Job, started
from pipeline.commands.learning import digests, forgotten_option
from pipeline.commands.terminal import SAMPLE
from pipeline.evaluation import scoring
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading import Corpus
from pipeline.training.holdout import has_labels

log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    """Write the metrics and the report; the model stays as it is."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as job:
        model, identity = load_model(args.model)
        corpus = job.open_corpus(args, model.provenance)
        sample, on_test = corpus.sample or bool(model.provenance.get("sample")), has_labels(corpus.test)
        parts, files = (corpus.test, corpus.test_files) if on_test else (corpus.train, corpus.train_files)
        scoring.check_scores_target(out, sample)
        job.rests_on_sample(sample)
        with job.clock.stage("predict"):
            marks = scoring.mark(model, parts, job.runner, report=not args.no_report)
        measured = scoring.measure(model, marks)
        learnt = set(model.provenance.get("digests", ()))
        if seen := [file for file, digest in zip(files, digests(files), strict=True) if digest in learnt]:
            log.warning("the model was trained on %s, so these scores flatter it: score other rows", seen[0].source)
        if mistake := forgotten_option(args, model, scoring.unseen_labels(model, marks)):
            log.warning("%s", mistake)
        job.notes += [*scoring.scoring_notes(model, marks), *scoring.training_notes(model)]
        job.record.update(model_id=identity, rows=measured["n_test"], accuracy=measured["accuracy"])
        job.lines += summary.sizes(model) + summary.accuracies(measured, "test row" if on_test else "labelled row")
        job.lines += summary.written(*publish_scores(out, corpus, job, model, marks, measured))


def publish_scores(
    out: Path, corpus: Corpus, job: Job, model: Model, marks: scoring.ConfusionCounts, measured: dict[str, Any]
) -> list[Path]:
    """Write the metrics and any report, which repeats the job's warnings and notes. Return the files to look at."""
    notes = [*(warning for warning in job.record["warnings"] if warning != SAMPLE), *job.notes]
    measured = {**measured, "sample": job.record["sample"]}
    scoring.write_scores(out, model, marks, measured, title=corpus.name, notes=notes, clock=job.clock)
    return [out / scoring.METRICS, *([out / scoring.PAGE] if marks.rows else [])]
