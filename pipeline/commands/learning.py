"""What the commands that make a model share: its origin, the test of ``--min-accuracy``, and its publication."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.commands import options, summary
from pipeline.commands.job import Job
from pipeline.errors import AccuracyError
from pipeline.evaluation import scoring
from pipeline.labels.taxonomy import LabelPath
from pipeline.model.chain import Model
from pipeline.model.store import save_model
from pipeline.reading import Corpus, InputFile, declared_paths
from pipeline.runtime.batch import Part
from pipeline.stage5_predict import file_digest
from pipeline.training.holdout import has_labels, hold_out, select
from pipeline.training.train import train

Learner = Callable[[Sequence[Part]], Model]


def trainer(args: Namespace, corpus: Corpus, job: Job) -> Learner:
    """Return the function that trains as the options say."""
    declared = declared_paths(corpus.options)
    return partial(train, settings=options.settings(args), runner=job.runner, clock=job.clock, declared=declared)


def digests(files: Iterable[InputFile]) -> list[str]:
    """Identify files by their contents, whatever they are called."""
    return [file_digest(file.path) for file in files]


def origin_of(corpus: Corpus) -> dict[str, Any]:
    """Describe where a model of this corpus comes from."""
    given = {"--taxonomy": corpus.options.taxonomy, "--path-separator": corpus.options.path_separator}
    return {
        "corpus": corpus.name,
        "sample": corpus.sample,
        "digests": digests(corpus.train_files),
        "text_columns": list(corpus.options.text_columns),
        "label_options": [option for option, value in given.items() if value is not None],
    }


def forgotten_option(args: Namespace, model: Model, unknown: Sequence[LabelPath]) -> str | None:
    """Explain bare, unknown labels if training read its labels with an option that this run lacks."""
    bare = [path[0] for path in unknown if len(path) == 1]
    for option in model.provenance.get("label_options", ()):
        if bare and getattr(args, option[2:].replace("-", "_")) is None:
            return f"the label {bare[0]!r} is new, and this run lacks the {option} that training had: give it again"
    return None


def learn_checked(args: Namespace, corpus: Corpus, job: Job, learn: Learner) -> tuple[Model, dict[str, Any] | None]:
    """Learn from every training row. With ``--min-accuracy``, also return the scores that allowed it."""
    if args.min_accuracy is None:
        return learn(corpus.train), None
    train_parts, test_parts, on_test = corpus.train, corpus.test, has_labels(corpus.test)
    if not on_test:
        holdout = hold_out(corpus.train, args.seed or 0, job.runner)
        train_parts, test_parts = select(corpus.train, holdout.rest), select(corpus.train, holdout.held)
    tested = learn(train_parts)
    with job.clock.stage("predict"):
        marks = scoring.mark(tested, test_parts, job.runner)
    measured = judge(args, job, tested, marks, on_test)
    return tested if on_test else learn(corpus.train), measured


def judge(args: Namespace, job: Job, tested: Model, marks: scoring.ConfusionCounts, on_test: bool) -> dict[str, Any]:
    """Return the scores on rows that training did not see, or raise AccuracyError if they are too low."""
    measured = scoring.measure(tested, marks)
    job.lines += summary.accuracies(measured, "test row" if on_test else "held-out row")
    job.notes += scoring.scoring_notes(tested, marks)
    job.record["accuracy"] = accuracy = measured["accuracy"]
    if args.min_accuracy is not None and accuracy < args.min_accuracy:
        raise AccuracyError(
            f"the new model scores {accuracy:.4f} on {measured['n_test']:,} rows held out from its training, below "
            f"--min-accuracy {args.min_accuracy:g}: it is not saved, and any earlier model is kept"
        )
    return measured


def publish(model: Model, measured: dict[str, Any] | None, folder: Path, job: Job) -> None:
    """Save the model with its scores."""
    with job.clock.stage("save"):
        identity = save_model(replace(model, provenance={**model.provenance, "scores": measured}), folder)
    if model.settings.verify_screening and job.record["command"] != "update":  # training fails if they differ
        job.notes.append("The screening agrees with the dcor package to 1e-9, on a sample of the rows and terms.")
    job.notes += scoring.training_notes(model)
    job.record.update(model_id=identity, n_train=model.info["n_train"])
