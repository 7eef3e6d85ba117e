"""``predict``: answer every row of the input, into one Parquet file or a folder of them."""

import logging
from argparse import Namespace
from functools import partial
from pathlib import Path

from pipeline.commands import options, summary
from pipeline.commands.session import Session, record_beside, started
from pipeline.errors import NOTICE, InputError, PartialFailureError
from pipeline.inbox.run import predict_folder
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.model.chain import Model
from pipeline.model.store import is_model, load_model
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics
from pipeline.stage5_predict.drift import Watch
from pipeline.stage5_predict.file import predict_file
from pipeline.workflows.corpora import options_for, taxonomy_line

log = logging.getLogger(__name__)
_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".xls", ".xlsx", ".gz")


def run(args: Namespace) -> None:
    """Predict, and print the counts of files and rows."""
    with started(args, args.output, record_beside(args.output)) as session:
        reading, predicting = options.reading(args), options.predicting(args)
        keep_partitions = bool(args.keep_partitions)
        to_file = _is_one_file(args.output, keep_partitions)
        to_folder = partial(predict_folder, redo=bool(args.redo), keep_partitions=keep_partitions)
        write = predict_file if to_file else to_folder
        model, model_id = load_model(args.model)
        session.set_sample(model.provenance.sample)
        reading = options_for(model, reading)
        with session.clock.stage("predict"):
            predictor = BatchPredictor.of(model, model_id, predicting, reading)
            statistics = write(predictor, args.input, args.output, reading, session.runner)
        if statistics.rows:
            model.warn_if_cold()
        session.say_read([*statistics.understanding, *taxonomy_line(reading)])
        files = {"done": len(statistics.done), "unchanged": len(statistics.skipped), "failed": len(statistics.failed)}
        session.record.update(files=files, failed=[source for source, _ in statistics.failed])
        session.say("Files", ", ".join(f"{n:,} {state}" for state, n in files.items() if n) or "none")
        add_predictions(session, statistics, model)
        if statistics.done or to_file:
            session.say("Wrote", args.output)
        if statistics.failed:
            failed = summary.counted(len(statistics.failed), "input file")
            raise PartialFailureError(f"{failed} failed, and the rest are done: the next run tries again")


def add_predictions(session: Session, statistics: PredictionStatistics, model: Model) -> None:
    """Report the rows that a saved model predicted, any texts that were cut, and any drift."""
    before, after = statistics.watches or (Watch(), Watch().after(statistics.profile, model))
    for name, alarm in after.alarms.items() if statistics.rows else ():
        log.log(logging.WARNING if name in before.alarms else NOTICE, "%s", alarm.message)
    if statistics.n_cut:
        log.warning("%s cut at %s characters", summary.counted(statistics.n_cut, "text"), f"{MAX_TEXT_LENGTH:,}")
    session.record.update(
        model_id=model.stored_id,
        rows=statistics.rows,
        statuses=statistics.statuses,
        n_cut=statistics.n_cut,
        mean_confidence=statistics.profile.mean_confidence,
        unknown_share=statistics.profile.unknown_share,
        drift=list(after.alarms),
        alarms=[alarm.message for alarm in after.alarms.values()],
    )
    shares = ", ".join(f"{n:,} {status}" for status, n in statistics.statuses.items() if n)
    session.say("Predicted", summary.counted(statistics.rows, "row") + (f": {shares}" if shares else ""))


def _is_one_file(output: Path, keep_partitions: bool) -> bool:
    """Tell whether ``output`` names one Parquet file and not a folder of results, or refuse it as neither."""
    ending = "" if output.is_dir() else output.suffix.lower()
    if ending in _OTHER_FORMATS:
        raise InputError(f"predictions are Parquet: write to {output.with_suffix('.parquet')}, or to a folder")
    if is_model(output):
        raise InputError(f"{output} is a model: give the results a folder of their own")
    if ending == ".parquet" and keep_partitions:
        raise InputError(f"--keep-partitions needs a folder of results: write to {output.with_suffix('')}")
    return ending == ".parquet"
