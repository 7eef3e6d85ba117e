"""The columns that all results of a folder share. DuckDB and Polars refuse files whose columns differ."""

import logging
from collections.abc import Collection, Sequence

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.inbox.names import partition_keys
from pipeline.inbox.results import Result
from pipeline.stage5_predict.schema import Columns, merged

log = logging.getLogger(__name__)


def continued_columns(results: Sequence[Result], wanted: Sequence[Columns], keys: Collection[str]) -> Columns:
    """Return the columns for a run that adds results with the columns ``wanted``, in folders with these ``keys``.

    Extra columns that are asked for are added. The optional columns and all types stay as the folder has them.
    """
    if not results:
        return merged(wanted, keys)
    present = merged(sorted((result.columns for result in results), key=lambda columns: -len(columns.extra)), keys)
    types = {name: kind for name, kind in present.extra_types.items() if kind != pa.null()}
    extra = merged([present, *wanted], keys).extra
    fields = [field.with_type(types.get(field.name.casefold(), field.type)) for field in extra]
    return Columns.arrange(present.optional, fields, keys)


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
