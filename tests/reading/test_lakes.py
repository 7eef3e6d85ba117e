"""Partitioned folders, Delta tables and Hugging Face datasets."""

import datetime
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading import ReadOptions, find_files, open_corpus, open_parts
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
def delta(write, tmp_path):
    def delta(*commits, first=0):
        for name in ("old", "new", "never committed"):
            write(f"t/{name}.parquet", parquet(text=[name]))
        for version, actions in enumerate(commits, first):
            write(f"t/_delta_log/{version:020}.json", "\n".join(map(json.dumps, actions)))
        return tmp_path / "t"

    return delta


def test_a_delta_table_gives_its_current_rows(delta, read):
    added = {"path": "new.parquet", "partitionValues": {"label": "Food"}}
    table = delta([{"add": {"path": "old.parquet"}}], [{"add": added}, {"remove": {"path": "old.parquet"}}])
    for given in (table, table.parent, table / "*.parquet", table / "**" / "*.*"):
        assert read(given) == [("1", "new", ["Food"])]


def test_a_delta_checkpoint_stands_for_the_commits_before_it(delta, write, read):
    table = delta([{"add": {"path": "never%20committed.parquet"}}], first=11)
    write(f"t/_delta_log/{10:020}.checkpoint.parquet", parquet(add=[{"path": "new.parquet"}, None]))
    assert [text for _, text, _ in read(table, training=False)] == ["never committed", "new"]


@pytest.mark.parametrize(
    ("action", "first", "cause"),
    [
        ({"add": {"path": "new.parquet", "deletionVector": {"cardinality": 1}}}, 0, "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, 0, "column mapping"),
        ({"add": {"path": "gone.parquet"}}, 0, "gone.parquet"),
        ({"add": {"path": "new.parquet"}}, 3, "log cannot be read"),
        ({"add": 7}, 0, "log cannot be read"),
    ],
)
def test_a_delta_table_that_cannot_be_read_rightly_is_refused(delta, action, first, cause):
    with pytest.raises(InputError, match=cause):
        find_files([delta([action], first=first)])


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


def test_kept_columns_can_keep_their_types(write, tmp_path):
    kept = {"day": [datetime.date(2024, 5, 1)], "price": pa.array([3], pa.int16()), "tags": [["茶"]]}
    write("dt=1/a.parquet", parquet(text=["a"], **kept, shop=pa.array(["x"]).dictionary_encode()))
    write("dt=1/b.jsonl", '{"text": "a", "day": "", "price": 3, "tags": 1, "shop": "x"}')
    typed, untyped = open_parts(
        find_files([tmp_path]), ReadOptions(keep_columns=(*kept, "shop", "dt"), keep_types=True)
    )
    assert list(typed.kept_types.values()) == [pa.date32(), pa.int16(), pa.list_(pa.string()), pa.string(), pa.string()]
    assert set(untyped.kept_types.values()) == {pa.string()}
    for part, price in ((typed, 3), (untyped, "3")):
        (batch,) = part.batches()
        assert {name: cells.type for name, cells in batch.kept.items()} == part.kept_types
        assert batch.kept["price"].to_pylist() == [price]
