"""The columns of the output, stated once. Queries are written against them, so they never change."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.runtime.documents import LABEL_SET_TYPE, PATH_TYPE
from pipeline.stage5_predict.decision import PredictOptions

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
        """All the columns, in order."""
        optional = [pa.field(name, OPTIONAL[key]) for key, name in self.optional.items()]
        return pa.schema([*SCHEMA, *optional, *self.extra])

    @property
    def extra_types(self) -> dict[str, pa.DataType]:
        """The extra columns' types by name, in lower case: to SQL, ``price`` and ``Price`` are one column."""
        return {field.name.casefold(): field.type for field in self.extra}


def columns_for(model: Model, options: PredictOptions, kept: Mapping[str, pa.DataType]) -> Columns:
    """Return the columns of a model's answers, with the input columns ``kept``, or refuse what it cannot give."""
    optional = []
    if model.taxonomy.codes:
        optional += ["code"]
    if model.settings.multi_label:
        optional += ["paths", "path_confidence", "true_paths"]
    if options.reject_rate is not None:
        if not model.can_reject:
            raise InputError(
                "--reject-rate compares each row with the model's validation rows, and this model has no scores of "
                "any: fit it again with enough labelled rows, or leave the option out"
            )
        optional += ["scope_score"]
    terms = [TERMS] if options.explain else []
    return Columns.arrange(optional, [*terms, *map(pa.field, kept_names(kept), kept.values())])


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
