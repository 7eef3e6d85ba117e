import datetime
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.reading.files import find_files
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts


@pytest.fixture
def saved(tmp_path):
    def saved(columns, **options):
        pq.write_table(pa.table(columns), tmp_path / "a.parquet", **options)
        return tmp_path / "a.parquet"

    return saved


@pytest.mark.parametrize(
    "labels",
    [
        pa.array([["1", "2"], None, ["3"]], pa.large_list(pa.large_string())),
        pa.array([[1, 2], [], [3, None]]),
        pa.array([[1.0, 2.0], [np.nan, np.nan], [3.0, np.nan]], pa.list_(pa.float64(), 2)),
        pa.array(["1 > 2", None, "3"]).dictionary_encode(),
        pa.array([b"1 > 2", b"", b"3"]),
        pa.array([[["1", "2"]], None, [["3"]]]),
    ],
    ids=lambda labels: str(labels.type),
)
def test_labels_of_any_type(saved, read, labels):
    texts = pa.array(["a", None, "c"], pa.large_string())
    assert read(saved({"id": [7.0, np.nan, 9.0], "text": texts, "path": labels})) == [
        ("7", "a", ["1", "2"]),
        ("2", "", None),
        ("9", "c", ["3"]),
    ]


def test_ids_that_pandas_made_floats_keep_their_digits(saved, read):
    assert read(saved({"id": [6901234567892.0, 0.5], "text": ["a", "b"]}), False) == [
        ("6901234567892", "a", None),
        ("0.5", "b", None),
    ]


def test_a_list_of_sentences_is_one_text(saved, read):
    assert read(saved({"text": [["a", None, "茶"], None]}), False) == [("1", "a  茶", None), ("2", "", None)]


def test_bytes_that_are_not_utf8_are_refused(saved, refusal):
    assert "UTF-8" in refusal(saved({"text": ["茶".encode("gbk")]}), training=False)


def test_kept_columns_of_any_type_can_be_strings(saved, batches):
    kept = {"day": [datetime.date(2024, 5, 1)], "price": [1.5], "tags": [["茶"]], "none": [None], "more": [{"a": 1}]}
    (batch,) = batches(saved({"text": ["a"], **kept}), False, keep_columns=tuple(kept), keep_types=False)
    assert [column[0].as_py() for column in batch.kept.values()] == ["2024-05-01", "1.5", '["茶"]', None, '{"a": 1}']
    assert {column.type for column in batch.kept.values()} == {pa.string()}


def test_a_large_file_splits_by_row_group(saved):
    path = saved({"text": np.arange(1, 50_001).astype(str)}, row_group_size=7000)
    parts = open_parts(find_files([path]), ReadOptions())
    assert len(parts) == 3
    found = [batch for part in parts for batch in part.batches()]
    assert np.concatenate([batch.rows for batch in found]).tolist() == list(range(1, 50_001))
    assert all(batch.ids == batch.texts for batch in found)


@pytest.mark.parametrize("repeated", [False, True])
def test_one_huge_row_group_streams(saved, repeated):
    texts = pa.array([f"{0 if repeated else number:20000}" for number in range(5000)])
    path = saved({"text": texts}, use_dictionary=repeated, compression="none", write_batch_size=50)
    size = texts.nbytes
    del texts
    (part,) = open_parts(find_files([path]), ReadOptions())
    before = pa.total_allocated_bytes()
    held = [pa.total_allocated_bytes() - before for _ in part.batches()]
    assert 0 < max(held) < size / 3


@pytest.mark.parametrize("in_lists", [False, True])
def test_long_equal_texts_after_short_ones_stream(saved, in_lists):
    values = pa.array(["short", "long " * 40_000]).take([0] * 20 + [1] * 600 + [0] * 20_000)
    path = saved({"text": pa.ListArray.from_arrays(np.arange(len(values) + 1), values) if in_lists else values})
    size = values.nbytes
    del values
    (part,) = open_parts(find_files([path]), ReadOptions())
    held = [chunk.columns[0].nbytes for chunk in part.table.chunks([0])]
    assert sum(held) > 0.99 * size > 3 * max(held)


def test_a_named_range_index_of_pandas_is_a_column(tmp_path, read):
    frame = pd.DataFrame({"text": ["a", "b", "c"]}, index=pd.RangeIndex(1001, 1007, 2, name="id"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    assert [id for id, _, _ in read(tmp_path / "a.parquet", training=False)] == ["1001", "1003", "1005"]
    pq.write_table(pa.Table.from_pandas(frame).slice(1), tmp_path / "a.parquet")  # the note is now wrong
    assert [id for id, _, _ in read(tmp_path / "a.parquet", training=False)] == ["1", "2"]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)], ids=str)
def test_uuids_are_text(saved, read, kind):
    id = uuid.UUID(int=2**128 - 7)
    path = saved({"id": pa.array([id.bytes, None], pa.binary(16)).cast(kind), "text": ["a", "b"]})
    assert [id for id, _, _ in read(path, training=False)] == [str(id), "2"]
