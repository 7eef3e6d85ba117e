"""Random tables, written in every format and dialect by other libraries, are read back the same."""

import csv

import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st

from tests.reading.writers import WRITERS, delimited, packed, spark_csv

HEADER = ["id", "text", "path", "note"]
seeded = settings(
    derandomize=True, database=None, phases=[Phase.generate], deadline=None, suppress_health_check=list(HealthCheck)
)
names = st.sampled_from(["Food", "Toys", "水果", "007", "7", "1.10", "Café", "R&D", 'Size 27"'])


def tables(*pieces):
    """Rows under HEADER. In CSV a backslash before n is a line break, so there is no n."""
    cells = st.lists(st.sampled_from([*"ab1 ,;|\t\n\"'\\茶🍵<&_!", "NA", "\\\\", *pieces]), max_size=8).map("".join)
    cells = cells.filter(lambda cell: not cell.isspace())  # openpyxl does not mark a blank cell's spaces to be kept
    rows = st.lists(
        st.tuples(cells.filter(bool), st.lists(names, min_size=1, max_size=3), cells), min_size=1, max_size=6
    )
    return rows.map(lambda rows: [[f"k{chr(97 + n)}", a, " > ".join(path), b] for n, (a, path, b) in enumerate(rows)])


@pytest.fixture
def read_back(tmp_path, batches):
    def read_back(name, content, note="note", **options):
        (tmp_path / name).write_bytes(content)
        return [
            [id, text, " > ".join(path), kept or ""]
            for batch in batches(tmp_path / name, keep_columns=(note,), **options)
            for id, text, path, kept in zip(
                *(column.to_pylist() for column in (batch.ids, batch.texts, batch.paths, batch.kept[note])), strict=True
            )
        ]

    return read_back


@pytest.mark.parametrize("name", WRITERS)
@settings(seeded, max_examples=10)
@given(rows=tables(), packing=st.integers(0, 5))
def test_every_format_and_compression(read_back, name, rows, packing):
    packed_name, content = list(packed(name, WRITERS[name]([HEADER, *rows])).items())[packing]
    assert read_back(packed_name, content) == rows


@settings(seeded, max_examples=80)
@given(
    rows=tables("\r", "\r\n"),
    delimiter=st.sampled_from(",;\t|，"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Stock list\r\n\r\n"]),
)
def test_standard_csv(read_back, rows, delimiter, quoting, encoding, title):
    content = title + delimited([HEADER, *rows], delimiter, quoting=quoting)
    assert read_back("a.csv", content.encode(encoding)) == rows


@settings(seeded, max_examples=80)
@given(rows=tables("\r\n", "_!_"), delimiter=st.sampled_from([",", "\t", "_!_", "||"]))
def test_spark_csv(read_back, rows, delimiter):
    rows[0][1] += '"quoted"'  # without an escaped quote, nothing shows that backslashes are doubled
    assert read_back("a.csv", spark_csv([HEADER, *rows], delimiter).encode(), delimiter=delimiter) == rows


@settings(seeded, max_examples=40)
@given(rows=tables("\r\n"), missing=st.sampled_from(["NA", "NULL", "\\N"]))
def test_bare_nulls_among_quoted_strings(read_back, rows, missing):
    def cell(value):
        return '"' + value.replace('"', '""') + '"' if value else missing

    assert read_back("a.csv", "".join(",".join(map(cell, row)) + "\n" for row in [HEADER, *rows]).encode()) == rows


@settings(seeded, max_examples=40)
@given(rows=tables(), name=st.sampled_from(["a.csv", "a.tsv", "a.xlsx"]))
def test_no_header(read_back, rows, name):
    assume(name != "a.xlsx" or any(row[3] for row in rows))  # a workbook has no empty last column
    assert read_back(name, WRITERS[name](rows), "4", id_column="1", text_columns=("2",), label_columns=("3",)) == rows
