"""The columns that all results of a folder share. DuckDB and Polars refuse files whose columns differ."""

import logging
from collections.abc import Collection, Sequence

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.inbox.names import partitions, result_path
from pipeline.inbox.results import Result
from pipeline.stage5_predict.conversion import merged
from pipeline.stage5_predict.schema import Columns

log = logging.getLogger(__name__)


def _present_columns(results: Sequence[Result], partition_keys: Collection[str]) -> Columns:
    """Return the folder's columns. Results differ only after a kill, and the widest then sets the order."""
    layouts = sorted((result.columns for result in results), key=lambda columns: -len(columns.extra))
    return merged(layouts, partition_keys)


def continued_columns(results: Sequence[Result], wanted: Sequence[Columns], partition_keys: Collection[str]) -> Columns:
    """Return the columns for a run that adds results with the columns ``wanted``.

    Extra columns that are asked for are added. The optional columns and all types stay as the folder has them.
    """
    if not results:
        return merged(wanted, partition_keys)
    present = _present_columns(results, partition_keys)
    types = {name: kind for name, kind in present.extra_types.items() if kind != pa.null()}
    extra = merged([present, *wanted], partition_keys).extra
    fields = [field.with_type(types.get(field.name.casefold(), field.type)) for field in extra]
    return Columns.arrange(present.optional, fields, partition_keys)


def redone_columns(staying: Sequence[Result], wanted: Sequence[Columns], partition_keys: Collection[str]) -> Columns:
    """Return the columns after ``--redo``: those that the new results want, and those that staying ones fill."""
    filled = [result.filled for result in staying]
    return merged([*wanted, *filled], partition_keys)


def differ_in_more_than_order(first: Columns, second: Columns) -> bool:
    """Tell whether two layouts have other columns or types."""
    return first.optional != second.optional or first.extra_types != second.extra_types


def redo_would_add(wanted: Columns, columns: Columns, results: Sequence[Result]) -> bool:
    """Tell whether a result that wants these columns gets less, because its folder was begun with other settings."""
    if _missing(wanted, columns):
        return True
    has_types = (result.footer["settings"].get("keep_types") for result in results)
    return bool(_as_text(wanted, columns)) and not all(has_types)


def warn_of_shortfalls(wanted: Sequence[Columns], columns: Columns) -> None:
    """Say which of the wanted columns the new results lack, or hold only as text."""
    if missing := dict.fromkeys(key for one in wanted for key in _missing(one, columns)):
        log.warning("the results folder was begun without %s, and keeps its columns until --redo", ", ".join(missing))
    if as_text := dict.fromkeys(name for one in wanted for name in _as_text(one, columns)):
        log.warning("%s is kept as text, since other results or inputs have another type for it", ", ".join(as_text))


def partition_keys(results: Sequence[tuple[str, Columns]]) -> set[str]:
    """Return the keys of the ``key=value`` folders of some results, each given by its name and the columns it fills."""
    found = [(name, columns, set(partitions(result_path(name, partitioned=True)))) for name, columns in results]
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


def _missing(wanted: Columns, columns: Columns) -> list[str]:
    return [key for key in wanted.optional if key not in columns.optional]


def _as_text(wanted: Columns, columns: Columns) -> list[str]:
    typed = [field.name for field in wanted.extra if field.type not in (pa.string(), pa.null())]
    return [name for name in typed if columns.extra_types.get(name.casefold()) == pa.string()]
