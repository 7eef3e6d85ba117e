"""The whole run: train, score on unseen rows, answer the unlabelled ones, and report."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.commands import options, summary
from pipeline.commands.drift import account_for
from pipeline.commands.evaluate import publish_scores
from pipeline.commands.job import RECORD, Job, started
from pipeline.commands.learning import judge, origin_of, publish, trainer
from pipeline.commands.rereading import Watched, remembered
from pipeline.evaluation import scoring
from pipeline.evaluation.scoring import ConfusionCounts
from pipeline.labels.taxonomy import LabelPath
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, model_id
from pipeline.reading import Corpus, declared_paths
from pipeline.runtime.atomic import locked
from pipeline.runtime.batch import Batch, Part
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage5_predict import (
    PredictionStatistics,
    PredictOptions,
    answer_batch,
    check_output_file,
    footer_for,
    output_schema,
    prediction_writer,
)
from pipeline.training.counting import gather
from pipeline.training.holdout import has_labels, hold_out, select, unlabelled
from pipeline.training.train import fit_model, screen

MODEL, PREDICTIONS = "model", "predictions.parquet"
_Outcome = tuple[pa.Table, PredictionStatistics, ConfusionCounts]


def run(args: Namespace) -> None:
    """Nothing is replaced until the new model has been scored, and has passed ``--min-accuracy``."""
    out = options.out_folder(args)
    folder, predictions = out / MODEL, out / PREDICTIONS
    with started(args, out, out / RECORD) as job, _holding(out, folder, predictions):
        corpus = job.open_corpus(args)
        scoring.check_scores_target(out, corpus.sample)
        check_model_target(folder, corpus.sample)
        check_output_file(predictions, corpus.sample)
        job.rests_on_sample(corpus.sample)
        five_stages(_plan(args, corpus, job), options.settings(args), job)


def five_stages(plan: "_Plan", settings: Settings, job: Job) -> None:
    """Tokenise, count, screen, fit and predict. The first two take turns, a batch at a time."""
    runner, clock = job.runner, job.clock
    tokeniser = Tokeniser.from_settings(settings)  # 1. texts to words
    counted = gather(plan.to_learn, tokeniser, settings, runner, clock)  # 2. term frequencies as CSR
    screened = screen(counted, settings, runner, clock)  # 3. distance correlation
    model = fit_model(screened, counted.language, runner, clock, plan.declared)  # 4. HierLE
    _predict_and_publish(model, plan, job)  # 5. paths to Parquet


@dataclass(frozen=True)
class _Plan:
    """Which rows to learn from, and which to answer."""

    args: Namespace
    corpus: Corpus
    declared: list[LabelPath]
    provenance: dict[str, Any]
    to_learn: Sequence[Part]
    to_answer: Callable[[], list[Part]]  # known once the rows have been learnt from
    tested: Model | None  # without a test split, a model that has not seen the held-out fifth


def _plan(args: Namespace, corpus: Corpus, job: Job) -> _Plan:
    origin = origin_of(corpus)
    plan = partial(_Plan, args, corpus, declared_paths(corpus.options), origin)
    if has_labels(corpus.test):
        watched = [Watched(part) for part in corpus.train]
        return plan(watched, lambda: select([part for part in watched if not part.all_labelled], unlabelled), None)
    parts = corpus.train if args.scheduler else remembered(corpus.train)  # read four times
    with job.clock.stage("read"):
        holdout = hold_out(parts, args.seed or 0, job.runner)
    tested = trainer(args, corpus, job)(select(parts, holdout.rest))
    return plan(parts, lambda: select(parts, holdout.held_or_unlabelled), tested)


def _predict_and_publish(model: Model, plan: _Plan, job: Job) -> None:
    args, corpus, out = plan.args, plan.corpus, options.out_folder(plan.args)
    folder, predictions = out / MODEL, out / PREDICTIONS
    final = replace(model, provenance=plan.provenance)
    tested, chosen, report = plan.tested or final, options.predicting(args), not args.no_report
    job.lines += summary.sizes(final)
    answering = _Answering(final, model_id(final), chosen, report)
    work = answering if tested is final else _Either(_Answering(tested, model_id(tested), chosen, report), answering)
    footer = footer_for(final, answering.model_id, chosen, corpus.options)
    with prediction_writer(predictions, output_schema(chosen, corpus.options.keep_columns), footer) as write:
        with job.clock.stage("predict"):
            tally, marks = _write_all(job.runner.map(work, [*plan.to_answer(), *corpus.test]), write)
        measured = judge(args, job, tested, marks, on_test=tested is final)
        publish(final, measured, folder, job)
    account_for(tally, final, job)
    if n_open := tally.rows - measured["n_test"]:
        job.lines.append(summary.entry("", f"{n_open:,} of them had no label, and have a null true_path"))
    job.lines += summary.written(folder, predictions, *publish_scores(out, corpus, job, tested, marks, measured))


def _write_all(
    outcomes: Iterator[_Outcome], write: Callable[[pa.Table], None]
) -> tuple[PredictionStatistics, ConfusionCounts]:
    tally, marks = PredictionStatistics(), ConfusionCounts()
    for table, counted, marked in outcomes:
        write(table)
        tally += counted
        marks.add(marked)
    return tally, marks


@contextmanager
def _holding(out: Path, folder: Path, predictions: Path) -> Iterator[None]:
    """Keep ``fit`` and ``predict`` off the two outputs that they could write. A failed run leaves no empty folder."""
    is_new = not out.exists()
    try:
        with locked(folder), locked(predictions):
            yield
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()


@dataclass(frozen=True)
class _Answering:
    """The work on one batch. The same answers serve the output, the metrics and the report."""

    model: Model
    model_id: str
    options: PredictOptions
    report: bool

    def __call__(self, batch: Batch) -> _Outcome:
        answers, marks = scoring.answer_and_mark(self.model, self.options.top_k, self.report, batch)
        table = answer_batch(self.model, self.model_id, self.options, batch, answers)
        return table, PredictionStatistics.of(table, answers, batch.n_cut), marks


@dataclass(frozen=True)
class _Either:
    """Held-out rows go to the model that has not seen them, and unlabelled rows to the final one."""

    held_out: _Answering
    final: _Answering

    def __call__(self, batch: Batch) -> _Outcome:
        open_rows = unlabelled(batch)
        if open_rows.all() or not open_rows.any():
            return self.final(batch) if open_rows.any() else self.held_out(batch)
        first, tally, marks = self.held_out(batch.select(~open_rows))
        second, more, _ = self.final(replace(batch.select(open_rows), n_cut=0))
        tally += more
        places = np.argsort(open_rows, kind="stable")
        return pa.concat_tables([first, second]).take(np.argsort(places)), tally, marks
