"""The columns that all results of a folder share. DuckDB and Polars refuse files whose columns differ."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.inbox.names import partition_keys
from pipeline.inbox.results import Result
from pipeline.inbox.writing import Task
from pipeline.stage5_predict.schema import Columns, cast_exactly, common_type, kept_names, merged

log = logging.getLogger(__name__)


def continued_columns(results: Sequence[Result], tasks: Collection[Task], keys: Collection[str]) -> Columns:
    """Return the columns for a run that adds the results of ``tasks``, in folders with these ``keys``.

    Extra columns that are asked for are added. The optional columns stay, and so do the types that hold the new values.
    """
    wanted = [task.wanted for task in tasks]
    if not results:
        return merged(wanted, keys)
    present = merged(sorted((result.columns for result in results), key=lambda columns: -len(columns.extra)), keys)
    held = {field.name: _widened(field, results, tasks) for field in present.extra if field.type != pa.null()}
    extra = merged([present, *wanted], keys).extra
    return Columns.arrange(present.optional, [held.get(field.name, field) for field in extra], keys)


def _widened(field: pa.Field, results: Sequence[Result], tasks: Collection[Task]) -> pa.Field:
    """Widen a column where a new value needs it, as 9.99 does among whole numbers. Text would break users' queries."""
    name = field.name.casefold()
    for task in tasks if field.type != pa.string() else ():
        kind = task.wanted.extra_types.get(name, field.type)
        if kind == field.type or _holds(field, _values(name, task, ())):
            continue
        is_number = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        wider = field.with_type(common_type([field.type, pa.float64() if is_number and kind == pa.string() else kind]))
        if wider.type != pa.string() and _holds(wider, _values(name, task, results)):
            field = wider
    return field


def _values(name: str, task: Task, results: Sequence[Result]) -> Iterator[pa.ChunkedArray]:
    """Yield the values of one kept column, from an input and from earlier results."""
    for batch in (batch for part in task.parts for batch in part.batches()):
        kept = dict(zip(map(str.casefold, kept_names(batch.kept)), batch.kept.values(), strict=True))
        yield pa.chunked_array([kept[name]])
    for result in results:
        own = [field.name for field in result.columns.extra if field.name.casefold() == name]
        with result.path.open("rb") as file:
            yield from pq.ParquetFile(file).read(own).columns


def _holds(field: pa.Field, values: Iterator[pa.ChunkedArray]) -> bool:
    with suppress(Exception):  # an input that cannot be read fails later, on its own
        for column in values:
            cast_exactly(column, field)
        return True
    return False


def shortfalls(wanted: Columns, columns: Columns) -> tuple[list[str], list[str]]:
    """Name the wanted columns that ``columns`` lack, and those that they hold only as text."""
    typed = [field.name for field in wanted.extra if field.type not in (pa.string(), pa.null())]
    as_text = [name for name in typed if columns.extra_types.get(name.casefold()) == pa.string()]
    return [key for key in wanted.optional if key not in columns.optional], as_text


def warn_of_shortfalls(wanted: Sequence[Columns], columns: Columns) -> None:
    """Say which of the wanted columns the new results lack, or hold only as text."""
    missing, as_text = (sorted({name for one in wanted for name in shortfalls(one, columns)[kind]}) for kind in (0, 1))
    if missing:
        log.warning("the results folder was begun without %s, and keeps its columns until --redo", ", ".join(missing))
    if as_text:
        log.warning("%s is kept as text, since other results or inputs have another type for it", ", ".join(as_text))


def shared_keys(results: Sequence[tuple[str, Columns]]) -> set[str]:
    """Return the keys of the ``key=value`` folders of some results, each given by its name and the columns it fills."""
    found = [(name, columns, partition_keys(name)) for name, columns in results]
    keys = set[str]().union(*(own for _, _, own in found))
    for name, columns, own in found:
        if both := sorted((keys - own) & set(columns.extra_types)):
            raise InputError(
                f"{name} has the column {both[0]!r}, which other inputs have as a folder {both[0]}=…, so they would "
                "not read as one table: leave it out of --keep-columns, or write to two folders"
            )
    if uneven := [name for name, _, own in found if own != keys]:
        log.warning("%s lies in fewer key=value folders than other inputs, so readers may not show the keys", uneven[0])
    return keys
