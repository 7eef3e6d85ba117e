"""One set of columns for rows that come from different files and runs."""

from collections.abc import Collection, Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.runtime.arrow import as_strings
from pipeline.runtime.documents import Part
from pipeline.stage5_predict.schema import SCHEMA, Columns


def kept_types(names: Sequence[str], parts: Iterable[Part]) -> dict[str, pa.DataType]:
    """Return a type for each kept column that holds its values in all of ``parts``."""
    found = [getattr(part, "kept_types", {}) for part in parts]  # only a file's parts have columns to keep
    return {name: common_type(types[name] for types in found if name in types) for name in names}


def common_type(types: Iterable[pa.DataType]) -> pa.DataType:
    """Return the narrowest type that holds all of ``types``, as int64 holds int32. Failing that, strings do."""
    schemas = [pa.schema([("column", kind)]) for kind in dict.fromkeys(types)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type if schemas else pa.string()
    except pa.ArrowException:
        return pa.string()


def merged(layouts: Sequence[Columns], partition_keys: Collection[str]) -> Columns:
    """Return the columns that hold the values of all ``layouts``. The first to have a column spells its name."""
    same_name: dict[str, list[pa.Field]] = {}
    for columns in layouts:
        for field in columns.extra:
            same_name.setdefault(field.name.casefold(), []).append(field)
    extra = [fields[0].with_type(common_type(field.type for field in fields)) for fields in same_name.values()]
    return Columns.arrange({key for columns in layouts for key in columns.optional}, extra, partition_keys)


def converted(table: pa.Table, optional: dict[str, str], target: Columns) -> pa.Table:
    """Give ``table`` the columns ``target``, with nulls in those that it lacks.

    ``optional`` has the names of the table's own optional columns. Raises InputError rather than change a value.
    """
    schema = target.schema
    if table.schema == schema and optional == target.optional:
        return table
    others = dict(zip(map(str.casefold, table.column_names), table.columns, strict=True))
    answers = {key: others.pop(name) for key, name in optional.items()}
    columns = [
        *(others[name] for name in SCHEMA.names),
        *(answers.get(key) for key in target.optional),
        *(others.get(field.name.casefold()) for field in target.extra),
    ]
    arrays = [
        pa.nulls(len(table), field.type) if column is None else _cast(column, field)
        for column, field in zip(columns, schema, strict=True)
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def _cast(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray | pa.Array:
    if column.type == field.type:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), field.type)
    try:
        if field.type == pa.string():
            return as_strings(column.combine_chunks())
        cast = column.cast(field.type)
        if column.type == pa.string() and (pa.types.is_floating(field.type) or pa.types.is_decimal(field.type)):
            is_same = not pc.any(pc.match_substring_regex(column, r"^0\d|^\+|\d{16}")).as_py()  # codes, not prices
        else:
            is_same = common_type([column.type, field.type]) == field.type or cast.cast(column.type).equals(column)
        if is_same:
            return cast
    except pa.ArrowException:
        pass
    raise InputError(
        f"the kept column {field.name!r} holds {column.type} values that do not fit its type in the output, "
        f"{field.type}: add --redo to choose the type again"
    )
