"""``evaluate``: score a saved model on the test split, or else on every labelled row."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.session import RECORD, started
from pipeline.workflows.evaluate import evaluate


def run(args: Namespace) -> None:
    """Write the metrics and the report, and print the main scores."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as session:
        evaluation = evaluate(args.model, options.corpus(args), out, session.context, report=not args.no_report)
        session.record.update(model_id=evaluation.model_id, rows=evaluation.scores.metrics["n_test"])
        session.lines += summary.sizes(evaluation.scores.model)
        session.add_scores(evaluation.scores)
        session.lines += summary.written(*evaluation.written)
