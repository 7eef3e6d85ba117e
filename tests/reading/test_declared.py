import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.declared import declared_taxonomy

LEAVES = [("Food", "Nuts, seeds"), ("Food", "Other"), ("Gifts",)]
TREE = """code,path
007,Food > Fruit > Pears
7,Food > Other
1.10,Toys > Other
1.1,Toys > Puzzles
NA,Tech > AC/DC adapters
"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.txt", "# Our tree\nFood\nFood > Nuts, seeds\n\nFood > Other\nGifts\n"),
        ("t.txt", "Food/Nuts, seeds\nFood/Other\nGifts\n"),
        ("t.txt", "1 - Food > Nuts, seeds\n2 - Food > Other\n3 - Gifts\n"),
        ("t.txt", "a\tFood > Nuts, seeds\nb\tFood > Other\nc\tGifts\n"),
        ("t.csv", 'path\n"Food > Nuts, seeds"\nFood > Other\nGifts\n'),
        ("t.csv", "Food > Nuts, seeds\nFood > Other\nGifts\n"),
        ("t.csv", 'Food,"Nuts, seeds"\nFood,Other\nGifts\n'),
        ("t.csv", "分类表\n一级分类;二级分类;备注\nFood;Nuts, seeds;x\nFood;Other;\nGifts;;\n"),
        ("t.jsonl", '{"path": ["Food", "Nuts, seeds"]}\n{"path": "Food > Other"}\n{"path": ["Gifts"]}\n'),
    ],
)
def test_forms_of_a_declared_tree(write, name, text):
    assert declared_taxonomy(ReadOptions(taxonomy=write(name, text, "gbk"))).leaf_paths == LEAVES


def test_a_tree_in_parquet_or_a_workbook(tmp_path):
    pq.write_table(pa.table({"path": LEAVES}), tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    for row in [("level_1", "level_2"), *LEAVES]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    for name in ("t.parquet", "t.xlsx"):
        assert declared_taxonomy(ReadOptions(taxonomy=tmp_path / name)).leaf_paths == LEAVES


@pytest.mark.parametrize(
    ("label", "path"),
    [
        (" Pears", ["Food", "Fruit", "Pears"]),
        ("007", ["Food", "Fruit", "Pears"]),
        ("7", ["Food", "Other"]),
        ("1.10", ["Toys", "Other"]),
        ("NA", ["Tech", "AC/DC adapters"]),
        ("AC/DC adapters", ["Tech", "AC/DC adapters"]),
        ("Toys/Other", ["Toys", "Other"]),
        ("Fruit > Pears", ["Food", "Fruit", "Pears"]),
        ("Fruit", ["Food", "Fruit"]),
        ("007 Pears", ["Food", "Fruit", "Pears"]),
        ("7 - Other", ["Food", "Other"]),
        ("", None),
    ],
)
def test_a_row_may_give_a_name_a_code_or_a_path(write, read, label, path):
    rows = read(write("a.csv", f"text,label\na,{label}\nb,Toys\n"), taxonomy=write("t.csv", TREE))
    assert [row[2] for row in rows] == [path, ["Toys"]]


@pytest.mark.parametrize(
    ("label", "hint"),
    [
        ("pearz", "nearest is 'Pears'"),
        ("Toys > Puzles", "nearest is 'Toys > Puzzles'"),
        ("Other", "'Food > Other' or 'Toys > Other'"),
        ("Pears;Puzzles", "several labels"),
    ],
)
def test_a_label_that_names_no_one_node(write, read, refusal, caplog, label, hint):
    path, tree = write("a.csv", f"text,label\na,Pears\nb,{label}\n"), write("t.csv", TREE)
    message = refusal(path, taxonomy=tree)
    assert "row 2" in message and hint in message
    assert read(path, training=False, taxonomy=tree)[1] == ("2", "b", None)
    assert hint in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "no category"), ("A > B\nA > > C\n", "row 2")],
)
def test_a_tree_that_cannot_be_used(write, text, cause):
    with pytest.raises(InputError, match=cause):
        declared_taxonomy(ReadOptions(taxonomy=write("t.csv", text)))


def test_a_declared_name_may_look_like_several(write, read):
    tree = write("t.txt", "Toys\nGames\nToys, Games\n")
    assert read(write("a.csv", 'text,label\na,Toys\nb,Games\nc,"Toys, Games"\n'), taxonomy=tree)[2][2] == [
        "Toys, Games"
    ]


def test_no_tree_declares_nothing():
    assert declared_taxonomy(ReadOptions()) is None
