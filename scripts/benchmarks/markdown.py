"""Records as cells of Markdown tables. A stopped run shows its bound, and a run that was never made shows nothing."""

from collections.abc import Callable, Iterable
from math import floor

from benchmarks.programs import NAMES
from benchmarks.results import Key, Record

Records = dict[Key, Record]


def finished(record: Record | None) -> Record:
    """Return the record of a run that came to its end, or else an empty one."""
    return record if record and record["status"] == "done" else {}


def cell(record: Record | None, field: str, written: Callable[[float], str]) -> str:
    """Write one figure of a run, or say why there is none."""
    if record is None:
        return ""
    if record["status"] != "done":
        return record["status"]
    return written(record[field]) if record.get(field) is not None else ""


def score(record: Record | None, field: str = "accuracy") -> str:
    """Write a figure between 0 and 1."""
    return cell(record, field, fraction)


def fraction(value: float) -> str:
    """Write 0.5 as .500."""
    return f"{value:.3f}".removeprefix("0")


def megabytes(record: Record | None, field: str = "peak_mb") -> str:
    """Write a size."""
    return cell(record, field, "{:,.0f} MB".format)


def seconds(record: Record | None, field: str = "cpu_seconds") -> str:
    """Write a time, or its bound."""
    if record and record["status"] == "stopped" and field in record:
        return f"> {floor(record[field])} s"
    return cell(record, field, lambda value: f"{value:.1f} s" if value < 100 else f"{value:,.0f} s")


def multiple(value: float) -> str:
    """Write a ratio."""
    return f"{value:.2f}×" if value < 2 else f"{value:.1f}×"


def ratio(record: Record | None, base: Record | None, field: str = "cpu_seconds") -> str:
    """Write one run's figure over another's. A bound is rounded down."""
    divisor = finished(base).get(field, 0)
    if divisor <= 0:  # missing, or a difference of two times that is lost in their noise
        return ""
    if record and record["status"] == "stopped":
        return f"> {floor(10 * record[field] / divisor) / 10}×"
    return cell(record, field, lambda value: multiple(value / divisor))


def time_beside(record: Record | None, ours: Record | None, field: str = "cpu_seconds") -> str:
    """Write hierle's time in seconds, and another program's as a multiple of that, if hierle finished."""
    return ratio(record, ours, field) if record is not ours and finished(ours) else seconds(record, field)


def points(record: Record | None, base: Record | None, field: str = "accuracy") -> str:
    """Write one run's score less another's, in percentage points."""
    if field not in finished(base):
        return ""
    return cell(record, field, lambda value: f"{100 * (value - finished(base)[field]):+.1f}")


def programs_in(records: Records) -> list[str]:
    """List the programs that have a record, in the usual order."""
    present = {key.program for key in records}
    return [program for program in NAMES if program in present]


def corpora_in(records: Records) -> list[str]:
    """List the corpora that have a record, by name."""
    return sorted({key.corpus for key in records})


def table(header: list[str], body: Iterable[list[str]]) -> str:
    """Write a table, without its empty rows and columns. The first column names the rows."""
    rows = [row for row in body if any(row[1:])]
    if not rows:
        return ""
    kept = [column for column in range(len(header)) if any(row[column] for row in rows)]
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join("| " + " | ".join(line[column] for column in kept) + " |" for line in lines)


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty."""
    return "\n\n".join(filter(None, parts))
