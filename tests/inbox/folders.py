"""Read a folder of results as users do."""

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq


def read(folder, column="id"):
    """Read the whole folder in every reader, require them to agree, and return one column's sorted values."""
    tables = [
        pq.read_table(folder),
        pa.Table.from_pandas(pd.read_parquet(folder)),
        pa.table(duckdb.connect().sql(f"FROM '{folder}/**/*.parquet'")),
        pl.read_parquet(f"{folder}/**/*.parquet", hive_partitioning=True).to_arrow(),
        pl.read_parquet(folder).to_arrow(),
    ]
    found = [(table.column_names, sorted(table[column].to_pylist(), key=str)) for table in tables]
    assert found == [found[0]] * len(found)
    return found[0][1]


def files(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def contents(folder):
    return {name: (folder / name).read_bytes() for name in files(folder)}


def later_columns(folder):
    """The names and types of the columns after the fixed ones, which must be the same in every file."""
    first, *others = (pq.read_schema(folder / name) for name in files(folder))
    assert all(other == first for other in others)
    return dict(zip(first.names[15:], map(str, first.types[15:]), strict=True))
