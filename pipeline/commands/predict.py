"""``predict``: answer every row of the input, into one Parquet file or a folder of them."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.session import Session, record_beside, started
from pipeline.errors import PartialFailureError
from pipeline.stage5_predict import PredictionStatistics
from pipeline.workflows.predict import predict


def run(args: Namespace) -> None:
    """Predict, and print the counts of files and rows."""
    with started(args, args.output, record_beside(args.output)) as session:
        predicted = predict(
            args.model,
            args.input,
            args.output,
            options.reading(args),
            options.predicting(args),
            session.run,
            redo=bool(args.redo),
            keep_partitions=bool(args.keep_partitions),
        )
        _add_files(session, predicted.statistics)
        session.add_predictions(predicted)
        session.lines += summary.written(*predicted.written)
        if predicted.statistics.failed:
            failed = summary.counted(len(predicted.statistics.failed), "input file")
            raise PartialFailureError(f"{failed} failed, and the rest are done: the next run tries again")


def _add_files(session: Session, statistics: PredictionStatistics) -> None:
    files = {"done": len(statistics.done), "unchanged": len(statistics.skipped), "failed": len(statistics.failed)}
    session.record.update(files=files, failed=[source for source, _ in statistics.failed])
    counts = ", ".join(f"{n:,} {state}" for state, n in files.items() if n)
    session.lines.append(summary.entry("Files", counts or "none"))
