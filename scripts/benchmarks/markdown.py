"""Records as Markdown tables. A run that failed says so, and one that was never made shows nothing."""

from collections.abc import Callable, Iterable

from benchmarks.results import Record, Records

Runs = dict[str, Record]  # of one corpus, by case
Column = Callable[[Runs], str]


def fraction(value: float) -> str:
    """Write 0.5 as .500."""
    return f"{value:.3f}".removeprefix("0")


def points(change: float) -> str:
    """Write a change of 0.012 as +1.2."""
    return f"{round(100 * change, 1) + 0:+.1f}"


def seconds(value: float) -> str:
    """Write a time."""
    return f"{value:.1f} s" if value < 100 else f"{value:,.0f} s"


def gigabytes(megabytes: float) -> str:
    """Write a size."""
    return f"{megabytes / 1000:.2f} GB"


def multiple(value: float) -> str:
    """Write a ratio."""
    return f"{value:.2f}×" if value < 2 else f"{value:.1f}×"


def column(field: str, case: str = "hierle", written: Callable[[float], str] = fraction) -> Column:
    """Show one figure of one case."""
    return derived(lambda run: written(run[field]), case)


def gain(case: str, base: str, field: str = "accuracy") -> Column:
    """Show one case's score less another's, in points."""
    return derived(lambda run, other: points(run[field] - other[field]), case, base)


def ratio(case: str, base: str, field: str = "cpu_seconds") -> Column:
    """Show one case's figure over another's."""
    return derived(lambda run, other: multiple(run[field] / other[field]), case, base)


def derived(write: Callable[..., str], *cases: str) -> Column:
    """Show what ``write`` makes of the records of some cases, if they have the figures that it needs."""

    def cell(runs: Runs) -> str:
        if any("error" in runs.get(case, {}) for case in cases):
            return "failed"
        try:
            return write(*(runs[case] for case in cases))
        except KeyError:
            return ""

    return cell


def finished(records: Records, *cases: str) -> Records:
    """Keep the corpora on which all these cases came to their end."""
    return {
        name: runs
        for name, runs in records.items()
        if all(case in runs and "error" not in runs[case] for case in cases)
    }


def by_corpus(title: str, records: Records, columns: dict[str, Column]) -> str:
    """Write a table with a row for each corpus."""
    return table(
        [title, *columns], ([name, *(cell(runs) for cell in columns.values())] for name, runs in records.items())
    )


def by_figure(title: str, records: Records, rows: dict[str, Column]) -> str:
    """Write a table with a column for each corpus."""
    return table([title, *records], ([name, *map(cell, records.values())] for name, cell in rows.items()))


def table(header: list[str], body: Iterable[list[str]]) -> str:
    """Write a table, without its empty rows and columns. The first column names the rows."""
    rows = [row for row in body if any(row[1:])]
    if not rows:
        return ""
    kept = [place for place in range(len(header)) if any(row[place] for row in rows)]
    lines = ["| " + " | ".join(line[place] for place in kept) + " |" for line in [header, *rows]]
    return "\n".join([lines[0], "|---|" + "--:|" * (len(kept) - 1), *lines[1:]])


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty."""
    return "\n\n".join(filter(None, parts))
