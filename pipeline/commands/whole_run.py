"""The whole run, which is what ``hierle`` does when it is given no command."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.session import RECORD, started
from pipeline.workflows.whole_run import MODEL, PREDICTIONS, whole_run


def run(args: Namespace) -> None:
    """Run the five stages, and print the scores."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as session:
        saved, predicted = whole_run(
            options.corpus(args, out / MODEL, out / PREDICTIONS),
            options.settings(args),
            options.predicting(args),
            out,
            options.gate(args),
            session.context,
            report=not args.no_report,
        )
        session.add_model(saved)
        session.add_predictions(predicted)
        n_scored = saved.scores.metrics["n_test"] if saved.scores else 0
        if n_unlabelled := predicted.statistics.rows - n_scored:
            session.lines.append(summary.entry("", f"{n_unlabelled:,} of them had no label (true_path is null)"))
        session.lines += summary.written(*predicted.written)
