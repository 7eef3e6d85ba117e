"""What the Parquet files of the report and of a comparison have in common."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation.outcomes import PathLists
from pipeline.evaluation.scored import EXCERPT, ScoredRows
from pipeline.runtime.documents import PATH_TYPE
from pipeline.stage1_tokenise import mask
from pipeline.stage5_predict.parquet import table_writer

VERSION = 1


def write_table(table: pa.Table, target: Path, sample: bool) -> None:
    """Write ``table`` whole, with the format's version in its footer."""
    with table_writer(target, table.schema, {"version": VERSION, "sample": sample}) as write:
        write(table)


def row_table(scored: ScoredRows, rows: np.ndarray, columns: dict[str, pa.Array]) -> pa.Table:
    """Return the id, source, row and masked text of some rows, followed by ``columns``."""
    assert scored.texts is not None, "these rows were scored without their texts"
    table = scored.texts.take(rows)
    texts = [mask(text)[: min(EXCERPT - len(text), 0) or None] for text in table["text"].to_pylist()]
    columns = {name: table[name] for name in table.column_names} | {"text": pa.array(texts, pa.string())} | columns
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def all_paths(lists: PathLists, rows: np.ndarray) -> pa.Array:
    """Return the paths of some rows, as a list of paths for each."""
    offsets = pa.array(np.concatenate(([0], np.cumsum(lists.counts))), pa.int32())
    items = pa.ListArray.from_arrays(offsets, pa.array(lists.items)).take(rows)
    return pa.ListArray.from_arrays(items.offsets, pa.array(lists.paths, PATH_TYPE).take(items.flatten()))


def first_paths(lists: PathLists, rows: np.ndarray) -> pa.Array:
    """Return the first path of some rows, which is empty for a row without one."""
    first = np.full(len(lists), len(lists.paths))
    first[lists.counts > 0] = lists.items[lists.ranks == 0]
    return pa.array([*lists.paths, ()], PATH_TYPE).take(first[rows])
