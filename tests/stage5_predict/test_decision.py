"""Several labels, several parents, codes and rejection, from probabilities that are written out here."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.model.chain import Predictions
from pipeline.runtime.documents import LABEL_SET_TYPE, Documents
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.stage5_predict.schema import SCHEMA
from pipeline.tree.taxonomy import Taxonomy, as_path, joined, prefixes

TREE = Taxonomy(
    ["Food > Fruit > Pears", "Food > Fruit > Plums", "Food > Hampers", "Gifts > Cards", "Toys"],
    codes={"Food": "1", "Food > Fruit > Pears": "1.1.1"},
    other_parents={"Food > Hampers": ["Gifts"]},
)
PEARS, PLUMS, HAMPERS, CARDS, TOYS = map(joined, TREE.leaf_paths)


def model_of(multi_label=True, can_reject=True):
    return SimpleNamespace(taxonomy=TREE, settings=SimpleNamespace(multi_label=multi_label), can_reject=can_reject)


def predictions_of(rows, scope_scores=None):
    """Each row maps its chosen paths, best first, to their steps' probabilities and then perhaps their own."""
    leaves = np.full((len(rows), 5), -1, np.int32)
    confidences = np.full((len(rows), 5), np.nan, np.float32)
    levels = np.full((len(rows), 5, 3), np.nan, np.float32)
    for i, row in enumerate(rows):
        for k, (label, values) in enumerate(row.items()):
            depth = len(as_path(label))
            leaves[i, k], confidences[i, k], levels[i, k, :depth] = TREE.encode([label])[0], values[-1], values[:depth]
    counts = np.ones(len(rows), np.int32)
    return Predictions(
        *(leaves, confidences, levels, np.array([max(len(row), 1) for row in rows], np.int32), counts, counts),
        scope_scores=None if scope_scores is None else np.array(scope_scores, np.float32),
    )


def batch_of(n):
    return Documents("a.csv", np.arange(n), pa.array([""] * n), pa.array([""] * n), pa.nulls(n, LABEL_SET_TYPE))


def answer(predictions, batch=None, multi_label=True, **options):
    batch = batch or batch_of(len(predictions.leaves))
    table, _ = BatchPredictor(model_of(multi_label), "m", PredictOptions(**options)).answer(batch, predictions)
    table.validate(full=True)
    return table


@pytest.mark.parametrize(
    ("row", "status", "expected"),
    [
        ({TOYS: [1], PEARS: [1, 0.875, 0.75]}, "ok", {TOYS: 1, PEARS: 0.75}),
        ({TOYS: [1], PEARS: [1, 0.875, 0.5]}, "ok", {TOYS: 1, "Food > Fruit": 0.875}),
        ({TOYS: [1], CARDS: [0.5, 0.5]}, "ok", {TOYS: 1}),
        ({PEARS: [1, 1, 0.875], PLUMS: [1, 1, 0.5]}, "ok", {PEARS: 0.875}),
        ({PEARS: [1, 0.75, 0.5], PLUMS: [1, 0.75, 0.5]}, "backed_off", {"Food > Fruit": 0.75}),
        ({HAMPERS: [1, 0.5], PEARS: [1, 0.75, 0.25]}, "backed_off", {"Food > Fruit": 0.75}),
        ({TOYS: [0.5], PEARS: [0.75, 0.5, 0.25]}, "backed_off", {"Food": 0.75}),
        ({HAMPERS: [1, 1], CARDS: [1, 0.5]}, "ok", {HAMPERS: 1}),  # a hamper is a gift, by its second parent
        ({TOYS: [0.875, 0.5]}, "backed_off", {TOYS: 0.875}),  # as when Toys is the second parent of another category
        ({TOYS: [0.5], CARDS: [0.5, 0.5]}, "unsure", {}),
        ({}, "no_evidence", {}),
    ],
)
def test_back_off_of_several_paths_worked_on_paper(row, status, expected):
    (found,) = answer(predictions_of([row]), min_confidence=0.75).to_pylist()
    assert found["status"] == status
    assert list(zip(map(joined, found["paths"]), found["path_confidence"], strict=True)) == list(expected.items())
    assert (found["label"], found["confidence"]) == next(iter(expected.items()), (None, None))
    assert len(found["level_confidence"]) == len(found["path"])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.lists(st.integers(0, 8), min_size=5, max_size=5), min_size=1, max_size=6), st.integers(0, 8))
def test_the_paths_given_are_the_deepest_that_are_sure_enough(eighths, threshold):
    def chance(row, category):
        below = [n for n, path in zip(row, TREE.leaf_paths, strict=True) if category in TREE.ancestors_of(path)]
        return 1 - np.prod([1 - n / 8 for n in below])

    def chosen(row):
        return [TREE.leaf_paths[leaf] for leaf in np.argsort(np.negative(row), kind="stable") if row[leaf] > 2]

    rows = [{joined(path): [chance(row, step) for step in prefixes(path)] for path in chosen(row)} for row in eighths]
    table = answer(predictions_of(rows), min_confidence=threshold / 8)
    for row, found in zip(eighths, table.to_pylist(), strict=True):
        sure = {step for path in chosen(row) for step in prefixes(path) if chance(row, step) >= threshold / 8}
        deepest = sure - {above for step in sure for above in TREE.ancestors_of(step) - {step}}
        assert sorted(map(tuple, found["paths"])) == sorted(deepest)
        assert found["path_confidence"] == [chance(row, tuple(path)) for path in found["paths"]]
        assert [found["path"]] == (found["paths"][:1] or [[]])


def test_paths_past_the_chosen_ones_are_only_alternatives():
    predictions = replace(predictions_of([{TOYS: [1], CARDS: [0.25, 0.25]}]), n_chosen=np.array([1]))
    (found,) = answer(predictions).to_pylist()
    assert (found["paths"], len(found["alternatives"])) == ([["Toys"]], 2)


def test_the_code_is_that_of_the_path_given():
    rows = [{PEARS: [1, 1, 1]}, {PEARS: [1, 1, 0.25]}, {PEARS: [1, 0.25, 0.25]}, {PEARS: [0.25] * 3}]
    assert answer(predictions_of(rows), min_confidence=0.5)["code"].to_pylist() == ["1.1.1", None, "1", None]


@pytest.mark.parametrize("multi_label", [False, True])
def test_rows_below_the_reject_rate_get_no_path(multi_label):
    predictions = predictions_of([{PEARS: [1, 1, 1]}] * 2 + [{}], scope_scores=[0.125, 0.25, 0])
    table = answer(predictions, multi_label=multi_label, reject_rate=0.25)
    assert table["status"].to_pylist() == ["out_of_scope", "ok", "out_of_scope"]
    assert table["scope_score"].to_pylist() == [0.125, 0.25, 0]
    rejected = table.to_pylist()[0]
    assert [rejected[name] for name in ("path", "level_confidence")] == [[], []] and not rejected.get("paths")
    assert [rejected[name] for name in ("label", "level_1", "confidence", "code")] == [None] * 4
    assert rejected["alternatives"][0]["path"] == list(as_path(PEARS))
    predictor = BatchPredictor(model_of(multi_label), "m", PredictOptions(reject_rate=0.25))
    _, statistics = predictor.answer(batch_of(3), predictions)
    assert (statistics.statuses["out_of_scope"], statistics.profile.mean_confidence) == (2, 1)
    assert answer(predictions, reject_rate=0)["status"].to_pylist() == ["ok", "ok", "no_evidence"]


def test_true_paths_hold_the_labels_however_they_were_read():
    predictions = predictions_of([{TOYS: [1]}] * 2)
    one = replace(batch_of(2), labels=pa.array([[["Toys"]], None], LABEL_SET_TYPE))
    several = replace(one, labels=pa.array([[["Toys"], ["Food"]], None], LABEL_SET_TYPE))
    assert answer(predictions, one)["true_paths"].to_pylist() == [[["Toys"]], None]
    assert answer(predictions, several)["true_paths"].to_pylist() == [[["Toys"], ["Food"]], None]


def test_optional_columns_have_their_types_and_give_way_to_kept_ones():
    predictor = BatchPredictor(model_of(), "m", PredictOptions(reject_rate=0.1))
    schema = predictor.columns({"Code": pa.int8(), "paths": pa.string()}).schema
    assert [f"{field.name}: {field.type}" for field in schema][len(SCHEMA) :] == [
        "hierle_code: string",
        "hierle_paths: list<item: list<item: string>>",
        "path_confidence: list<item: float>",
        "true_paths: list<item: list<item: string>>",
        "scope_score: float",
        "Code: int8",
        "paths: string",
    ]


def test_a_model_that_cannot_reject_says_so():
    with pytest.raises(InputError, match=r"--reject-rate .* fit it again"):
        BatchPredictor(model_of(can_reject=False), "m", PredictOptions(reject_rate=0.05))
