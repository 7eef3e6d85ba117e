import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.reading.estimator_input import read_targets
from pipeline.reading.labels.forms import LabelForm
from pipeline.reading.memory import given_taxonomy, memory_part, read_given

FRUIT, KITES = ("Food", "Fruit"), ("Toys", "Kites")
COLUMNS = {"title": ["pears", None], "body": ["ripe", "red"]}
LEVELS = {"a": ["Food", "Toys", None], "b": ["Fruit", "Kites", None]}


def sets(y, **rules):
    return read_given(y, **rules).sets


def texts(given, columns=()):
    return [text for batch in memory_part(given, None, columns).batches() for text in batch.texts.to_pylist()]


@pytest.mark.parametrize(
    "make", [list, iter, np.array, pd.Series, pl.Series, pa.array, lambda values: pa.chunked_array([values])]
)
def test_a_column_of_texts(make):
    assert texts(make(["pears", None])) == ["pears", ""]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_gives_a_text_a_row_from_the_models_columns(make):
    assert texts(make(COLUMNS)) == ["pears\nripe", "red"]
    assert texts(make(COLUMNS | {"price": [1, 2]}), ["body", "title"]) == ["ripe\npears", "red"]
    with pytest.raises(InputError, match="add 'brand'"):
        texts(make(COLUMNS), ["brand"])
    with pytest.raises(InputError, match="text 1 of the column 'price' is of type int"):
        texts(make({"price": [1]}))


@pytest.mark.parametrize(
    "y",
    [
        ["Food>Fruit", "Toys > Kites", None],
        [b"Food > Fruit", b"Toys > Kites", b""],
        ["Food/Fruit", "Toys/Kites", np.nan],
        [["Food > Fruit"], {"Toys > Kites"}, []],
        [np.array(FRUIT), ("Toys", "Kites", pd.NA), ()],
        pd.Series(["Food > Fruit", "Toys > Kites", None], dtype="category"),
        pd.DataFrame({"label": ["Food > Fruit", "Toys > Kites", None]}),
        pl.Series([list(FRUIT), list(KITES), None]),
        pa.array([FRUIT, KITES, None]),
        *(make(LEVELS) for make in (pd.DataFrame, pl.DataFrame, pa.table)),
    ],
)
def test_forms_of_labels(y):
    assert sets(y) == [(FRUIT,), (KITES,), ()]


@pytest.mark.parametrize(
    ("y", "names", "answers"),
    [
        (pd.Series([1, None, 2], dtype="Int64"), ["1", "2"], [1, 2]),
        ([1.0, np.nan, 2.5], ["1", "2.5"], [1.0, 2.5]),
        ([True, None, False], ["True", "False"], [True, False]),
        ([b"a", None, b"b"], ["a", "b"], [b"a", b"b"]),
        (["007", None, "Cafe\u0301"], ["007", "Café"], ["007", "Cafe\u0301"]),
        (["a/b", None, "a/c"], ["a", "a"], ["a/b", "a/c"]),
    ],
)
def test_answers_go_back_as_the_labels_were_given(y, names, answers):
    given = read_given(y)
    paths = [paths[0] for paths in given.sets if paths]
    assert [path[0] for path in paths] == names
    assert repr(np.array(LabelForm.from_json(given.form.to_json()).write(paths), object).tolist()) == repr(answers)


@pytest.mark.parametrize(
    "label", ["Food > Fruit; Toys > Kites", ["Food > Fruit", "Toys > Kites"], {FRUIT, KITES}, [FRUIT, KITES]]
)
def test_several_labels_are_read_or_refused_as_in_a_file(label):
    y = [label, "Food > Fruit", "Toys > Kites"]
    assert sets(y, multi_label=True) == [(FRUIT, KITES), (FRUIT,), (KITES,)]
    with pytest.raises(InputError, match=r"y\[0\].*multi_label=True"):
        sets(y)
    with pytest.raises(InputError, match=r"y\[0\].*several labels"):
        read_targets(y, 3)


@pytest.mark.parametrize("make", [np.array, csr_array, pd.DataFrame])
def test_a_one_hot_matrix_comes_back_as_one(make):
    matrix = [[1, 0, 0], [0, 1, 1]]
    given = read_given(make(matrix), multi_label=True)
    assert given.sets == [(("0",),), (("1",), ("2",))] and given.form.write_sets(given.sets).tolist() == matrix
    with pytest.raises(InputError, match="one-hot"):
        read_given(make(matrix))


def test_long_rows_that_differ_only_in_the_middle_stay_apart():
    assert sets(list(np.eye(1200, dtype=int)[[600, 601]]), multi_label=True) == [(("600",),), (("601",),)]


def test_a_taxonomy_is_a_file_or_paths_and_resolves_names(write):
    for declared in (write("t.txt", "Food > Fruit\nToys > Kites"), ["Food>Fruit", KITES]):
        tree = given_taxonomy(declared)
        assert sets(["Fruit", "Toys/Kites"], taxonomy=tree) == [(FRUIT,), (KITES,)]
        assert read_targets(["Kites", "Fruit"], 2, tree).known_leaves(tree).tolist() == [1, 0]
    assert given_taxonomy(()) is None
