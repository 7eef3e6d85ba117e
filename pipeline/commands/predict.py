"""``predict``: answer every row of the input, into one Parquet file or a folder of them."""

from argparse import Namespace
from functools import partial

from pipeline.commands import options, summary
from pipeline.commands.drift import account_for
from pipeline.commands.job import Job, record_beside, started
from pipeline.errors import InputError, PartialFailureError
from pipeline.model.store import is_model, load_model
from pipeline.reading import find_files
from pipeline.stage5_predict import PredictionStatistics, predict_file, predict_folder

_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".xls", ".xlsx", ".gz")


def run(args: Namespace) -> None:
    """An output that ends in ``.parquet`` is a file, unless it is a folder already."""
    output, ending = args.output, args.output.suffix.lower()
    if ending in _OTHER_FORMATS and not output.is_dir():
        raise InputError(f"predictions are Parquet: write to {output.with_suffix('.parquet')}, or to a folder")
    if is_model(output):
        raise InputError(f"{output} is a model: give the results a folder of their own")
    to_file = ending == ".parquet" and not output.is_dir()
    with started(args, output, record_beside(output)) as job:
        model, identity = load_model(args.model)
        job.rests_on_sample(bool(model.provenance.get("sample")))
        reading, chosen = options.reading(args, model.provenance), options.predicting(args)
        predict = predict_file if to_file else partial(predict_folder, redo=bool(args.redo))
        with job.clock.stage("predict"):
            files = find_files(args.input)
            tally = predict(model, identity, files, output, reading=reading, options=chosen, runner=job.runner)
        job.record["model_id"] = identity
        _count_files(tally, job)
        account_for(tally, model, job)
        if tally.done or to_file:
            job.lines += summary.written(output)
        if tally.failed:
            failed = summary.counted(len(tally.failed), "input file")
            raise PartialFailureError(f"{failed} failed, and the rest are done: the next run tries again")


def _count_files(tally: PredictionStatistics, job: Job) -> None:
    files = {"done": len(tally.done), "unchanged": len(tally.skipped), "failed": len(tally.failed)}
    job.record.update(files=files, failed=[source for source, _ in tally.failed])
    job.lines.append(summary.entry("Files", ", ".join(f"{n:,} {what}" for what, n in files.items() if n) or "none"))
