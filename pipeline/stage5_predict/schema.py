"""The columns of the output, stated once. Queries are written against them, so they never change."""

from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.runtime.batch import PATH_TYPE

SCHEMA_VERSION = 1
FLAT_LEVELS = 4
STATUSES = ("ok", "backed_off", "unsure", "no_evidence")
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
TERMS = pa.field("terms", pa.list_(pa.string()))


@dataclass(frozen=True)
class PredictOptions:
    """What a user may choose about the answers."""

    top_k: int = 3
    min_confidence: float = 0.0
    explain: bool = False

    def __post_init__(self) -> None:
        if self.top_k < 1:
            raise InputError(f"--top-k takes a whole number from 1 up, not {self.top_k}")
        if not 0 <= self.min_confidence <= 1:
            raise InputError(f"--min-confidence takes a number from 0 to 1, not {self.min_confidence}")


def kept_names(names: Iterable[str]) -> list[str]:
    """Return the output's name for each kept column. Case is ignored, as SQL ignores it."""
    taken = {*SCHEMA.names, TERMS.name}
    chosen = []
    for name in names:
        while name.casefold() in taken:
            name = f"input_{name}"
        taken.add(name.casefold())
        chosen.append(name)
    return chosen


def output_schema(options: PredictOptions, keep_columns: Iterable[str] = ()) -> pa.Schema:
    """Return the fixed columns and the extra ones. Kept columns are strings, so that all files agree on types."""
    kept = [pa.field(name, pa.string()) for name in kept_names(dict.fromkeys(keep_columns))]
    return pa.schema([*SCHEMA, *([TERMS] if options.explain else []), *kept])
