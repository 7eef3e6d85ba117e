"""The columns of the output, which queries rely on, and their conversion for rows from other files and runs."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.runtime.arrow import as_strings
from pipeline.runtime.documents import LABEL_SET_TYPE, PATH_TYPE, Part

FLAT_LEVELS = 4
ALTERNATIVE = pa.struct([("path", PATH_TYPE), ("confidence", pa.float32())])
SCHEMA = pa.schema(
    [
        ("id", pa.string()),
        ("path", PATH_TYPE),
        ("label", pa.string()),
        *((f"level_{level + 1}", pa.string()) for level in range(FLAT_LEVELS)),
        ("status", pa.string()),
        ("confidence", pa.float32()),
        ("level_confidence", pa.list_(pa.float32())),
        ("alternatives", pa.list_(ALTERNATIVE)),
        ("true_path", PATH_TYPE),
        ("source", pa.string()),
        ("row", pa.int64()),
        ("model_id", pa.string()),
    ]
)
OPTIONAL = {  # each appears only with its feature
    "code": pa.string(),
    "paths": LABEL_SET_TYPE,
    "path_confidence": pa.list_(pa.float32()),
    "true_paths": LABEL_SET_TYPE,
    "scope_score": pa.float32(),
}
TERMS = pa.field("terms", pa.list_(pa.string()))


@dataclass(frozen=True)
class Columns:
    """The columns of a file, apart from the fixed ones."""

    optional: dict[str, str]  # for each key of OPTIONAL that is present, its name in the file
    extra: tuple[pa.Field, ...]  # those of --explain and --keep-columns

    @classmethod
    def arrange(
        cls, optional: Collection[str], extra: Iterable[pa.Field], partition_keys: Collection[str] = ()
    ) -> "Columns":
        """Name the columns. An optional one gives way to the input's, and ``key=value`` folders hold their own."""
        in_file = tuple(field for field in extra if field.name.casefold() not in partition_keys)
        taken = {*partition_keys, *(field.name.casefold() for field in in_file)}
        return cls({key: _prefixed(key, "hierle_", taken) for key in OPTIONAL if key in optional}, in_file)

    @property
    def schema(self) -> pa.Schema:
        optional = [pa.field(name, OPTIONAL[key]) for key, name in self.optional.items()]
        return pa.schema([*SCHEMA, *optional, *self.extra])

    @property
    def extra_types(self) -> dict[str, pa.DataType]:
        """The extra columns' types by name, in lower case: to SQL, ``price`` and ``Price`` are one column."""
        return {field.name.casefold(): field.type for field in self.extra}


def kept_names(names: Iterable[str]) -> list[str]:
    """Return the output's name for each kept column. It gives way to a fixed column."""
    taken = {*SCHEMA.names, TERMS.name}
    chosen = []
    for name in names:
        chosen.append(_prefixed(name, "input_", taken))
        taken.add(chosen[-1].casefold())
    return chosen


def _prefixed(name: str, prefix: str, taken: set[str]) -> str:
    """Put ``prefix`` before a name until it is free. Case is ignored, as SQL ignores it."""
    while name.casefold() in taken:
        name = prefix + name
    return name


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
    answers, nulls = {key: others.pop(name) for key, name in optional.items()}, pa.nulls(len(table))
    columns = [others[name] for name in SCHEMA.names]
    columns += [answers.get(key, nulls) for key in target.optional]
    columns += [others.get(name, nulls) for name in target.extra_types]
    return pa.Table.from_arrays(list(map(cast_exactly, columns, schema)), schema=schema)


def cast_exactly(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray | pa.Array:
    """Give a column the type of ``field``, or raise InputError if that would change a value."""
    if column.type == field.type:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), field.type)
    try:
        if field.type == pa.string():
            return as_strings(column.combine_chunks())
        cast = column.cast(field.type)
        if common_type([column.type, field.type]) == field.type or cast.cast(column.type).equals(column):
            return cast
        # The text 1.10 is the number 1.1, but 007 is a code.
        if column.type == pa.string() and not pc.any(pc.match_substring_regex(column, r"^0\d|^\+|\d{16}")).as_py():
            return cast
    except pa.ArrowException:
        pass
    raise InputError(
        f"the kept column {field.name!r} holds {column.type} values that do not fit its type in the output, "
        f"{field.type}: add --redo to choose the type again"
    )
