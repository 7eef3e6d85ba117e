"""``monitor``: turn a folder of results into a page and a table."""

from argparse import Namespace
from pathlib import Path

from pipeline.commands import summary
from pipeline.commands.session import RECORD, started
from pipeline.errors import BusyError, InputError
from pipeline.evaluation.files import check_targets, write_table
from pipeline.inbox.results import read_results
from pipeline.monitor.page import summarise
from pipeline.monitor.tally import Tallies, add_samples, tally_results, totals
from pipeline.runtime.atomic import write_text
from pipeline.runtime.digest import file_stamp

MAX_READINGS = 5


def run(args: Namespace) -> None:
    """Write ``monitor.html`` and ``monitor.parquet``, and print any measured accuracy."""
    out, folder = args.output, args.results.resolve()
    if out.resolve().is_relative_to(folder) or out.is_file():
        raise InputError(f"--out must be a folder outside the results, which are read as one table, and {out} is not")
    page, table = out / "monitor.html", out / "monitor.parquet"
    check_targets(out, [page.name, table.name], sample=False)
    days, notes, is_sample = _read(args.results, args.corrections, args.date_column)
    with started(args, out, out / RECORD) as session:
        session.notes += notes
        session.set_sample(is_sample)
        rows, html = summarise(days, args.by, title=folder.name, notes=notes, sample=session.sample)
        write_table(rows, table, session.sample)
        write_text(page, html)
        (total,) = totals(days, lambda *_: None).values()
        session.record["rows"] = total.statuses.total()
        session.say("Read", summary.counted(total.statuses.total(), "predicted row"))
        for origin in dict.fromkeys(origin for origin, _ in total.checks):
            n, found = total.accuracy([origin])
            if found:
                measured = f"{found.value:.1%} ({found.low:.1%} to {found.high:.1%}) on {summary.counted(n, 'row')}"
                session.say("Accuracy", f"{measured}, by {origin}")
        session.say("Wrote", page, table)


def _read(folder: Path, samples: list[Path] | None, date_column: str | None) -> tuple[Tallies, list[str], bool]:
    """Count the results, and begin again if ``predict`` replaces one meanwhile. A lock would turn that run away."""
    for _ in range(MAX_READINGS):
        stamps, failure = {path: file_stamp(path) for path in folder.rglob("*.parquet")}, None
        try:
            results = read_results(folder)
            if not (days := tally_results(results, date_column)):
                raise InputError(f"{folder} is no folder with predicted rows: give the folder that predict writes to")
            notes = add_samples(days, results, samples, date_column) if samples else []
        except Exception as error:  # which counts only if the files stood still
            failure = error
        if all(file_stamp(path) == stamp for path, stamp in stamps.items()):
            if failure:
                raise failure
            return days, notes, any(result.footer.get("sample") for result in results)
    raise BusyError(f"another run keeps replacing the results in {folder}: wait for it to end")
