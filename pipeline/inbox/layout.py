"""The columns that all results of a folder share. DuckDB and Polars refuse files whose columns differ."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.inbox.arrivals import Arrival
from pipeline.inbox.folder import ResultsFolder
from pipeline.inbox.results import Result, partition_keys, read_batches
from pipeline.inbox.writing import Task
from pipeline.stage5_predict.schema import Columns, cast_exactly, common_type, kept_names, merged

log = logging.getLogger(__name__)


def choose_columns(folder: ResultsFolder, tasks: Mapping[Arrival, Task]) -> tuple[Columns, set[str], bool]:
    """Return the columns and partition keys for a run, and whether ``--redo`` changes those columns or the names.

    Old and new results would then not read as one table, so all must be published together.
    """
    owns, wanted = {arrival.own for arrival in tasks}, [task.wanted for task in tasks.values()]
    staying = [result for result in folder.results if result not in owns] if folder.redo or folder.partitioned else []
    named = [(result.input["name"], result.filled) for result in staying]
    named += [(arrival.called["name"], task.wanted) for arrival, task in tasks.items()]
    keys = _shared_keys(named) if folder.partitioned else set()
    if folder.redo or not folder.results:
        columns = merged([*wanted, *(result.filled for result in staying)], keys)
    else:
        columns = _continued(folder.results, tasks.values(), keys)
    _note_shortfalls(tasks.values(), columns, folder.redo)
    stay = (one.columns == columns and one.path == folder.path_of(one.input["name"]) for one in folder.results)
    return columns, keys, folder.redo and not all(stay)


def _continued(results: Sequence[Result], tasks: Collection[Task], keys: Collection[str]) -> Columns:
    """Add the extra columns that are asked for. The optional ones stay, and so do types that hold the new values."""
    present = merged(sorted((result.columns for result in results), key=lambda columns: -len(columns.extra)), keys)
    held = {field.name: _widened(field, results, tasks) for field in present.extra if field.type != pa.null()}
    extra = merged([present, *(task.wanted for task in tasks)], keys).extra
    return Columns.arrange(present.optional, [held.get(field.name, field) for field in extra], keys)


def _widened(field: pa.Field, results: Sequence[Result], tasks: Collection[Task]) -> pa.Field:
    """Widen a column where a new value needs it, as 9.99 does among whole numbers. Text would break users' queries."""
    name = field.name.casefold()
    for task in tasks if field.type != pa.string() else ():
        kind = task.wanted.extra_types.get(name, field.type)
        if kind == field.type or _holds(field, task, ()):
            continue
        is_number = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        wider = field.with_type(common_type([field.type, pa.float64() if is_number and kind == pa.string() else kind]))
        if wider.type != pa.string() and _holds(wider, task, results):
            field = wider
    return field


def _holds(field: pa.Field, task: Task, results: Sequence[Result]) -> bool:
    """Tell whether a kept column's values fit its type, in an input and in earlier results."""
    name = field.name.casefold()
    with suppress(Exception):  # an input that cannot be read fails later, on its own
        for batch in (batch for part in task.parts for batch in part.batches()):
            kept = dict(zip(map(str.casefold, kept_names(batch.kept)), batch.kept.values(), strict=True))
            cast_exactly(pa.chunked_array([kept[name]]), field)
        for result in results:
            own = [field.name for field in result.columns.extra if field.name.casefold() == name]
            for stored in read_batches(result.path, own) if own else ():
                cast_exactly(pa.chunked_array(stored.columns), field)
        return True
    return False


def _note_shortfalls(tasks: Collection[Task], columns: Columns, redo: bool) -> None:
    """Warn of the wanted columns that are lacking or held only as text, and mark the footers for a later ``--redo``."""
    missing, as_text = set[str](), set[str]()
    for task in tasks:
        lacking = task.wanted.optional.keys() - columns.optional.keys()
        typed = [field.name for field in task.wanted.extra if field.type not in (pa.string(), pa.null())]
        untyped = {name for name in typed if columns.extra_types.get(name.casefold()) == pa.string()}
        missing, as_text = missing | lacking, as_text | untyped
        if not redo and (lacking or untyped):
            task.footer["incomplete" if lacking else "untyped"] = True
    if names := ", ".join(sorted(missing)):
        log.warning("the results folder was begun without %s, and keeps its columns until --redo", names)
    if names := ", ".join(sorted(as_text)):
        log.warning("%s is kept as text, since other results or inputs have another type for it", names)


def _shared_keys(results: Sequence[tuple[str, Columns]]) -> set[str]:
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
