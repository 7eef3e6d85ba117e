"""``fit``: train on every labelled training row, and save the model."""

from argparse import Namespace
from dataclasses import replace

from pipeline.commands import summary
from pipeline.commands.job import record_beside, started
from pipeline.commands.learning import learn_checked, origin_of, publish, trainer
from pipeline.model.store import check_model_target


def run(args: Namespace) -> None:
    """The test split is read only for ``--min-accuracy``."""
    with started(args, args.model, record_beside(args.model)) as job:
        corpus = job.open_corpus(args)
        check_model_target(args.model, corpus.sample)
        job.rests_on_sample(corpus.sample)
        origin = origin_of(corpus)
        model, measured = learn_checked(args, corpus, job, trainer(args, corpus, job))
        publish(replace(model, provenance=origin), measured, args.model, job)
        job.record["rows"] = model.info["n_train"]
        job.lines[:0] = [*summary.sizes(model), *summary.validation(model)]
        job.lines += summary.written(args.model)
