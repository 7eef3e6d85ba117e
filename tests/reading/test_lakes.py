"""Partitioned folders, Delta tables and Hugging Face datasets."""

import datetime
import json
import pickle
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.files import find_files
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts
from tests.reading.writers import arrow_stream, saved

CLASSES = {"names": ["Food > Fruit", "Toys > Kites"], "_type": "ClassLabel"}


def parquet(table=None, **columns):
    return saved(lambda file: pq.write_table(pa.table(columns) if table is None else table, file))


def dataset(texts, labels, feature=CLASSES):
    notes = {"huggingface": json.dumps({"info": {"features": {"text": {"dtype": "string"}, "label": feature}}})}
    return pa.table({"text": texts, "label": labels}, metadata=notes)


def column(parts, name):
    return [value for part in parts for batch in part.batches() for value in getattr(batch, name).to_pylist()]


def test_folders_complete_the_levels(write, read, tmp_path):
    for folder in ("level_1=Food/level_2=Nuts%2FSeeds", "level_1=Toys/level_2=__HIVE_DEFAULT_PARTITION__"):
        write(f"{folder}/part-0.parquet", parquet(text=["same"]))
    assert [path for _, _, path in read(tmp_path)] == [["Food", "Nuts/Seeds"], ["Toys"]]


@pytest.mark.parametrize(
    "given", ["lake", "lake/dt=2026-12-01", "lake/dt=2026-12-01/_shop=007/a.csv", "lake/*/*/*.csv"]
)
def test_partitions_can_be_kept_wherever_the_input_begins(write, batches, tmp_path, given):
    write("lake/dt=2026-12-01/_shop=007/a.csv", "text\npears\nkite\n")
    (batch,) = batches(tmp_path / given, False, keep_columns=("dt", "_shop"))
    assert [cells.to_pylist() for cells in batch.kept.values()] == [["2026-12-01"] * 2, ["007"] * 2]


def test_a_partition_never_overrules_the_file(write, read, tmp_path):
    write("category=x/title=y/id=1/label=z/a.csv", "text,label\npears,Food\nkite,Toys\n")
    assert read(tmp_path) == [("1", "pears", ["Food"]), ("2", "kite", ["Toys"])]


@pytest.fixture
def delta(tmp_path):
    """Write rows to a Delta table with the deltalake package."""
    deltalake = pytest.importorskip("deltalake")

    def delta(columns, **options):
        deltalake.write_deltalake(tmp_path / "t", pa.table(columns), **options)
        return tmp_path / "t"

    return delta


def commit(table, *actions):
    log = table / "_delta_log"
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def added(name, **more):
    return {"add": {"path": name, "partitionValues": {}, "size": 1, "modificationTime": 0, "dataChange": True, **more}}


def needing(feature):
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    return {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}


def test_a_delta_table_gives_its_current_rows(delta, read, write):
    delta({"text": ["old"], "label": ["Toys"]}, partition_by=["label"])
    table = delta({"text": ["new"], "label": ["Food > 50% off"]}, mode="overwrite")
    write("t/never committed.parquet", parquet(text=["no"]))
    for given in (table, table.parent, table / "*" / "*.parquet", table / "**" / "*.*"):
        assert read(given) == [("1", "new", ["Food", "50% off"])]


def test_delta_files_need_no_suffix(delta, read, write, caplog):
    table = delta({"text": ["a"]})
    for name in ("20250101_old", "20250101_new"):
        write(f"t/{name}", parquet(text=[name[-3:]]))
    commit(table, added("20250101_old"))
    commit(table, added("20250101_new"), {"remove": {"path": "20250101_old", "dataChange": True}})
    for given in (table, table / "*"):
        assert [text for _, text, _ in read(given, training=False)] == ["new", "a"]
    assert not caplog.records


def test_a_column_added_to_a_delta_table_is_null_in_older_files(delta, batches):
    delta({"text": ["old"]})
    table = delta({"text": ["new"], "price": [1.5], "label": ["A"]}, mode="append", schema_mode="merge")
    found = batches(table, keep_columns=("price",))
    rows = {(batch.texts[0].as_py(), batch.kept["price"][0].as_py(), batch.labels.null_count) for batch in found}
    assert rows == {("old", None, 1), ("new", 1.5, 0)}
    assert {batch.kept["price"].type for batch in found} == {pa.float64()}


VECTOR = {"storageType": "i", "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg00000", "sizeInBytes": 34}
DELETED = {"deletionVector": VECTOR | {"cardinality": 1}, "stats": '{"numRecords": 2}'}


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        ([needing("deletionVectors"), added("b", **DELETED)], "uses deletion vectors"),
        ([needing("featureOfTomorrow")], "(?i)feature"),
        ([needing("variantType")], "(?i)variantType"),
        ([added("gone.parquet")], "gone.parquet"),
        ([{"add": 7}], "log cannot be read"),
    ],
)
def test_a_delta_table_that_cannot_be_read_rightly_is_refused(delta, write, actions, cause):
    table = delta({"text": ["a"]})
    write("t/b", parquet(text=["b", "c"]))
    commit(table, *actions)
    with pytest.raises(InputError, match=cause):
        find_files([table])


def test_delta_features_matter_only_when_they_change_the_files(delta, read):
    table = delta({"text": ["a"]})
    commit(table, needing("deletionVectors"))
    assert len(read(table, training=False)) == 1
    metadata = next(each for each in map(json.loads, min(table.glob("_delta_log/*.json")).open()) if "metaData" in each)
    metadata["metaData"]["configuration"] = {"delta.columnMapping.mode": "name"}
    commit(table, needing("columnMapping"), metadata)
    with pytest.raises(InputError, match=r"(?i)column ?mapping"):
        find_files([table])


def test_a_delta_table_names_the_extra_that_reads_it(delta, monkeypatch):
    table = delta({"text": ["a"]})
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"hierle\[delta\]"):
        find_files([table])


@pytest.mark.parametrize(
    ("record", "kind"), [("metadata/v2.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_other_tables_with_a_history_are_refused(write, tmp_path, record, kind):
    write(f"t/{record}", "{}")
    write("t/data/a.parquet", parquet(text=["a"]))
    for given in ("t", "t/data"):
        with pytest.raises(InputError, match=kind):
            find_files([tmp_path / given])


def test_class_numbers_become_their_names(write, read, refusal):
    path = write("a.parquet", parquet(dataset(["a", "b", "c"], [1, -1, 0])))
    assert [path for _, _, path in read(path)] == [["Toys", "Kites"], None, ["Food", "Fruit"]]
    assert "class 2" in refusal(write("a.parquet", parquet(dataset(["a"], [2]))))


def test_class_names_may_stand_beside_the_files(write, read, tmp_path):
    write("dataset_info.json", json.dumps({"features": {"label": CLASSES}}))
    write("data/a.parquet", parquet(text=["a"], label=[1]))
    assert read(tmp_path) == [("1", "a", ["Toys", "Kites"])]


@pytest.mark.parametrize("feature", [[CLASSES], {"feature": CLASSES, "_type": "Sequence"}])
def test_lists_of_class_numbers(write, feature):
    path = write("a.parquet", parquet(dataset(["a", "b", "c"], [[1, 0], None, [0]], feature)))
    corpus = open_corpus(path, ReadOptions(multi_label=True))
    assert column(corpus.train, "labels") == [[["Toys", "Kites"], ["Food", "Fruit"]], None, [["Food", "Fruit"]]]


@pytest.mark.parametrize(
    "pattern",
    [
        "data/{}-00000-of-00001.parquet",
        "default/{}/0000.parquet",
        "shop_{}.parquet",
        "split={}/part-0.parquet",
        "{}/data-00000-of-00001.arrow",
    ],
)
def test_splits_are_found_at_any_depth(write, tmp_path, pattern):
    write("README.md", "about")
    write("dataset_dict.json", '{"splits": []}')
    for split in ("train", "validation", "test"):
        table = dataset([split], [0])
        path = write(pattern.format(split), arrow_stream(table) if pattern.endswith("arrow") else parquet(table))
        for record in ("dataset_info.json", "state.json"):
            write(path.with_name(record), '{"features": {}}')
    corpus = open_corpus(tmp_path, ReadOptions())
    assert (column(corpus.train, "texts"), column(corpus.test, "texts")) == (["train"], ["test"])
    assert column(corpus.test, "paths") == [["Food", "Fruit"]]
    assert "validation" in corpus.notes[0]


def test_tables_about_trains_and_tests_are_no_splits(write, tmp_path):
    for name in ("train-sets", "blood-test", "kites"):
        write(f"{name}.csv", f"text,label\n{name},A\n")
    corpus = open_corpus(tmp_path, ReadOptions())
    assert (len(corpus.train), corpus.test) == (3, [])
    assert "--test" in corpus.notes[0]


def test_kept_columns_keep_their_types(write, tmp_path):
    kept = {"day": [datetime.date(2024, 5, 1)], "price": pa.array([3], pa.int16()), "tags": [["茶"]]}
    write("dt=1/a.parquet", parquet(text=["a"], **kept, shop=pa.array(["x"]).dictionary_encode()))
    write("dt=1/b.jsonl", '{"text": "a", "day": "", "price": 3, "tags": 1, "shop": "x"}')
    typed, untyped = open_parts(find_files([tmp_path]), ReadOptions(keep_columns=(*kept, "shop", "dt")))
    assert list(typed.kept_types.values()) == [pa.date32(), pa.int16(), pa.list_(pa.string()), pa.string(), pa.string()]
    assert set(untyped.kept_types.values()) == {pa.string()}
    for part, price in ((typed, 3), (untyped, "3")):
        (batch,) = part.batches()
        assert {name: cells.type for name, cells in batch.kept.items()} == part.kept_types
        assert batch.kept["price"].to_pylist() == [price]


def test_added_columns_can_be_sent_to_a_worker(write, tmp_path):
    write("dt=1/a.parquet", parquet(f=[{"text": "a"}]))
    parts = open_parts(find_files([tmp_path]), ReadOptions(text_columns=("f.text", "dt")))
    assert column(pickle.loads(pickle.dumps(parts)), "texts") == ["a\n1"]
