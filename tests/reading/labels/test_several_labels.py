import csv
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.memory import read_given

FRUIT, NUTS, KITES = ["Food", "Fruit"], ["Food", "Nuts"], ["Toys", "Kites"]


def table(*rows, header=("label",)):
    file = io.StringIO()
    csv.writer(file).writerows([("text", *header), *(("t", *([row] if isinstance(row, str) else row)) for row in rows)])
    return file.getvalue()


def records(*labels, column="label"):
    return "\n".join(json.dumps({"text": "t", column: label}) for label in labels)


@pytest.fixture
def sets(batches):
    def sets(path, **options):
        (batch,) = batches(path, **options)
        found = batch.labels.to_pylist()
        assert batch.paths.to_pylist() == [paths and paths[0] for paths in found]
        return found

    return sets


SEVERAL = [
    ("a.csv", table("Food > Fruit; Toys > Kites", "Food > Nuts", "Toys > Kites"), [[FRUIT, KITES], [NUTS], [KITES]]),
    ("a.csv", table("Food/Fruit|Toys/Kites", "Food/Nuts", "Toys/Kites"), [[FRUIT, KITES], [NUTS], [KITES]]),
    ("a.csv", table("Food > Fruit, Offers", "Food > Fruit", "Offers"), [[FRUIT, ["Offers"]], [FRUIT], [["Offers"]]]),
    ("a.csv", table("体育、财经", "体育", "财经"), [[["体育"], ["财经"]], [["体育"]], [["财经"]]]),
    ("a.csv", table("<http://e.org/a> <http://e.org/b>"), [[["<http://e.org/a>"], ["<http://e.org/b>"]]]),
    ("a.csv", table("{a,b}", "{a}", "{b}", "{}"), [[["a"], ["b"]], [["a"]], [["b"]], None]),
    ("a.csv", table('c("a", "b")', "a", "b"), [[["a"], ["b"]], [["a"]], [["b"]]]),
    ("a.csv", table("1 0 0", "0 1 1"), [[["0"]], [["1"], ["2"]]]),
    ("a.jsonl", records(["Food/Fruit", "Toys/Kites"], ["Food/Nuts"]), [[FRUIT, KITES], [NUTS]]),
    ("a.jsonl", records(["a"], ["b"], ["a", "b"], []), [[["a"]], [["b"]], [["a"], ["b"]], None]),
    ("a.jsonl", records(["Food > Fruit", "Gifts"], ["Food > Nuts"]), [[FRUIT, ["Gifts"]], [NUTS]]),
    ("a.jsonl", records([FRUIT, KITES], [NUTS]), [[FRUIT, KITES], [NUTS]]),
    ("a.jsonl", records([1, 0, 0], [0, 1, 1], [0, 0, 0]), [[["0"]], [["1"], ["2"]], None]),
    ("a.txt", "__label__a x\n__label__a __label__b y\n", [[["a"]], [["a"], ["b"]]]),
    ("a.txt", "__label__a x\n__label__a,__label__b y\n", [[["a"]], [["a"], ["b"]]]),
    ("a.txt", "__label__Food/Fruit __label__Toys/Kites x\n__label__Food/Nuts y\n", [[FRUIT, KITES], [NUTS]]),
]


@pytest.mark.parametrize(("name", "content", "expected"), SEVERAL, ids=range(len(SEVERAL)))
def test_several_labels_are_read_with_the_flag_and_refused_without(write, sets, refusal, name, content, expected):
    path = write(name, content)
    assert sets(path, multi_label=True) == expected
    assert "--multi-label" in refusal(path)


def test_one_hot_columns_are_named_by_their_header(write, sets, refusal):
    header = ("Food > Fruit", "Food > Nuts", "Gifts")
    path = write("a.csv", table((1, 0, 0), (0, 1, 1), (0, 0, 0), header=header))
    for named in ((), header):
        assert sets(path, multi_label=True, label_columns=named) == [[FRUIT], [NUTS, ["Gifts"]], None]
        assert "--multi-label" in refusal(path, label_columns=named)


def test_the_levels_of_a_binary_tree_are_not_one_hot(write, read):
    path = write("a.csv", table((0, 0), (0, 1), (1, 0), header=("level_1", "level_2")))
    assert [row[2] for row in read(path)] == [["0", "0"], ["0", "1"], ["1", "0"]]


def test_a_column_paths_needs_no_flag_and_keeps_a_topic_beside_its_parent(tmp_path, sets):
    given = [[FRUIT, ["Food"]], [KITES], None]
    pq.write_table(pa.table({"text": ["t"] * 3, "paths": given}), tmp_path / "a.parquet")
    assert sets(tmp_path / "a.parquet") == given


def test_a_column_path_holds_one_path_even_with_the_flag(write, sets):
    assert sets(write("a.jsonl", records(FRUIT, ["Food"], column="path")), multi_label=True) == [[FRUIT], [["Food"]]]


def test_columns_hold_a_label_each_or_a_level_each(write, sets):
    tags = write("a.csv", table(("a", "b"), ("b", "a"), ("c", ""), header=("label_1", "label_2")))
    assert sets(tags, multi_label=True) == [[["a"], ["b"]], [["b"], ["a"]], [["c"]]]
    levels = write("b.csv", table(("Food", "Fruit"), ("Toys", "Kites"), header=("level_1", "level_2")))
    assert sets(levels, multi_label=True) == [[FRUIT], [KITES]]


def test_a_given_separator_splits_everywhere_and_at_nothing_else(write, sets):
    path = write("a.csv", table("Tea, coffee + Cakes", "Tea"))
    assert sets(path, label_separator="+") == [[["Tea, coffee"], ["Cakes"]], [["Tea"]]]


def test_a_comma_that_may_be_part_of_a_name_stops_the_run(write, refusal, sets):
    path = write("a.csv", table("Food > Fruit, Toys > Kites", "Food > Nuts, seeds", "Toys > Kites"))
    message = refusal(path, multi_label=True)
    assert "row 2" in message and "--label-separator" in message
    tree = write("tree.txt", "Food > Fruit\nFood > Nuts, seeds\nToys > Kites\n")
    assert sets(path, multi_label=True, taxonomy=tree) == [[FRUIT, KITES], [["Food", "Nuts, seeds"]], [KITES]]


@pytest.mark.parametrize("mark", ["; ", "|", ","])
@pytest.mark.parametrize("name", ["reuters90", "exams"])
def test_real_sets_survive_being_joined(shared, write, sets, name, mark):
    column = pq.read_table(shared / "corpora" / name / "test.parquet", columns=["paths"])["paths"]
    expected = column.to_pylist()[:1000]
    cells = [mark.join(map(" > ".join, paths)) for paths in expected]
    assert sets(write("a.csv", table(*cells)), multi_label=True) == expected


@pytest.mark.parametrize("top", [[], ["T"]])
def test_a_pair_that_fills_one_cell_is_still_a_pair_in_another(write, sets, top):
    expected = [[[*top, name] for name in names] for names in ("ab", "abc", "c")]
    cells = [", ".join(map(" > ".join, paths)) for paths in expected]
    assert sets(write("a.csv", table(*cells)), multi_label=True) == expected


def test_codes_and_names_resolve_one_by_one(write, sets, refusal):
    tree = write("tree.csv", "code,path\n11,Food > Fruit\n12,Food > Nuts\n21,Toys > Kites\n")
    path = write("a.csv", table("11;Kites", '["12", "21"]', "Food|Fruit"))
    assert sets(write("c.csv", table("Food|Fruit")), multi_label=True, taxonomy=tree) == [[["Food"], FRUIT]]
    assert sets(path, multi_label=True, taxonomy=tree) == [[FRUIT, KITES], [NUTS, KITES], [FRUIT]]
    assert "nearest is 'Kites'" in refusal(write("b.csv", table("11;Kitez")), multi_label=True, taxonomy=tree)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (("Food, Food > Fruit", "Toys, Toys > Kites"), {}),
        (("Food > Fruit, Food", "Toys > Kites, Toys"), {}),
        (("Food,Food##Fruit", "Toys,Toys##Kites"), {"path_separator": "##"}),
        (("Food,Food##Fruit", "Toys,Toys##Kites"), {}),
        (('["Food", "Food > Fruit"]', '["Toys", "Toys > Kites"]'), {}),
    ],
)
def test_a_path_that_is_listed_with_its_ancestors_is_that_path(write, read, labels, options):
    assert [row[2] for row in read(write("a.csv", table(*labels)), **options)] == [FRUIT, KITES]


@pytest.mark.parametrize(
    "labels",
    [
        ("Food, Beverages & Tobacco", "Food, Beverages & Tobacco > Food Items", "Toys > Kites"),
        ("Hair, Skin > Hair, Skin", "Tea, Coffee > Tea, Coffee"),
        ("Tea > Coffee, Tea", "Toys > Kites"),
    ],
)
def test_commas_without_such_evidence_are_part_of_a_name(write, read, labels):
    assert [" > ".join(row[2]) for row in read(write("a.csv", table(*labels)))] == list(labels)


@pytest.mark.parametrize("both", ["Fruit#Nuts", "Fruit + Nuts", "Food > Fruit#Nuts", "Food > Fruit~Food > Nuts"])
def test_any_rare_mark_between_the_labels_of_other_rows_parts_them(both):
    above = ("Food",) if "Food" in both else ()
    y = [both, *(" > ".join([*above, name]) for name in ("Fruit", "Nuts", "C", "C#", "C++", "A+B"))]
    with pytest.raises(InputError, match=r"y\[0\].*several labels[^(]*$"):
        read_given(y)
    assert read_given(y, multi_label=True).sets[0] == ((*above, "Fruit"), (*above, "Nuts"))


def test_a_models_separator_gives_way_to_the_arrows_of_an_export(write, read):
    recalled = {"path_separator": ".", "recalled": frozenset(["path_separator"])}
    assert read(write("a.csv", "text,label\na,Food > No. 1"), **recalled)[0][2] == ["Food", "No. 1"]
    assert read(write("b.csv", "text,label\na,Food.Fruit"), **recalled)[0][2] == ["Food", "Fruit"]


def test_one_hot_columns_may_differ_in_another_file(write, batches):
    write("shop/a.csv", table((1, 0, 0), (0, 1, 1), header=("Fruit", "Nuts", "Gifts")))
    folder = write("shop/b.csv", table((1, 0, 0, 1), header=("Gifts", "Fruit", "Nuts", "Toys"))).parent
    found = [paths for batch in batches(folder, multi_label=True) for paths in batch.labels.to_pylist()]
    assert found == [[["Fruit"]], [["Nuts"], ["Gifts"]], [["Gifts"], ["Toys"]]]
