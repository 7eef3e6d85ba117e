"""``monitor``: turn a folder of results into a page and a table."""

from argparse import Namespace

from pipeline.commands import summary
from pipeline.commands.session import RECORD, started
from pipeline.errors import InputError
from pipeline.evaluation.tables import write_table
from pipeline.inbox import read_results
from pipeline.monitor.page import summarise
from pipeline.monitor.samples import add_samples
from pipeline.monitor.tally import Tally, tally_results
from pipeline.runtime.atomic import refuse_foreign, write_text
from pipeline.stage5_predict.footer import read_footer


def run(args: Namespace) -> None:
    """Write ``monitor.html`` and ``monitor.parquet``, and print any measured accuracy."""
    out, folder = args.output, args.results.resolve()
    if out.resolve().is_relative_to(folder) or out.is_file():
        raise InputError(f"--out must be a folder outside the results, which are read as one table, and {out} is not")
    page, table = out / "monitor.html", out / "monitor.parquet"
    refuse_foreign(page, lambda path: b"hierle monitor</title>" in path.read_bytes(), "a page")
    refuse_foreign(table, lambda path: read_footer(path) is not None, "a table")
    results = read_results(args.results) if folder.is_dir() else []
    if not (days := tally_results(results, args.date_column)):
        raise InputError(f"{args.results} is no folder with predicted rows: give the folder that predict writes to")
    notes = add_samples(days, results, args.corrections, args.date_column) if args.corrections else []
    with started(args, out, out / RECORD) as session:
        session.run.notes += notes
        session.run.set_sample(any(result.footer.get("sample") for result in results))
        rows, html = summarise(days, args.by, title=folder.name, notes=notes, sample=session.run.sample)
        write_table(rows, table, session.run.sample)
        write_text(page, html)
        total = Tally.total(days.values())
        session.record["rows"] = total.statuses.total()
        session.lines += [summary.entry("Read", summary.counted(total.statuses.total(), "predicted row"))]
        for origin in dict.fromkeys(origin for origin, _ in total.checks):
            n, found = total.accuracy([origin])
            if found:
                measured = f"{found.value:.1%} ({found.low:.1%} to {found.high:.1%}) on {summary.counted(n, 'row')}"
                session.lines.append(summary.entry("Accuracy", f"{measured}, by {origin}"))
        session.lines += summary.written(page, table)
