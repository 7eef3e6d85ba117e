"""``evaluate``: score a saved model on the test split, or else on every labelled row."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.session import RECORD, started
from pipeline.workflows.evaluate import evaluate


def run(args: Namespace) -> None:
    """Write the metrics and the report, and print the main scores."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as session:
        request = options.corpus(args)
        evaluated = evaluate(
            args.model, request, out, session.context, inner_labels=args.inner_labels, report=not args.no_report
        )
        session.record.update(model_id=evaluated.model_id, rows=evaluated.scores.metrics["n_test"])
        session.lines += summary.training(evaluated.scores.evaluation.model)
        session.add_scores(evaluated.scores)
        session.lines += summary.written(*evaluated.written)
