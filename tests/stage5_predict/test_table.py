"""Back-off and the columns, from answers that are written out here."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from pipeline.errors import InputError
from pipeline.model.chain import Predictions
from pipeline.reading.memory import memory_part
from pipeline.settings import Settings
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics, PredictOptions
from pipeline.stage5_predict.schema import SCHEMA
from pipeline.tree.taxonomy import Taxonomy

TREE = Taxonomy(["A > B > C > D > E", "Food", "Food > Fruit", "Gifts"])
MODEL = SimpleNamespace(taxonomy=TREE, settings=Settings())
DEEP, FOOD, FRUIT, GIFTS = range(4)


def answers_of(rows):
    """Each row is (the best leaves, their confidences, the confidence of each level)."""

    def padded(column, width, fill, dtype):
        return np.array([[*row[column], *[fill] * (width - len(row[column]))] for row in rows], dtype).reshape(
            -1, width
        )

    return Predictions(
        leaves=padded(0, 3, -1, np.int32),
        confidences=padded(1, 3, 0, np.float32),
        level_confidence=padded(2, 5, np.nan, np.float32)[:, None],
        n_chosen=np.ones(len(rows), np.int32),
        n_words=np.full(len(rows), 4),
        n_unknown=np.full(len(rows), 1),
    )


def table_of(rows, **options):
    batch = next(memory_part(["text"] * (len(rows) + 1)).batches()).select(np.arange(len(rows) + 1) < len(rows))
    table, _ = BatchPredictor(MODEL, "m", PredictOptions(**options)).answer(batch, answers_of(rows))
    table.validate(full=True)
    assert table.schema == SCHEMA
    return table


@pytest.mark.parametrize(
    ("row", "least", "expected"),
    [
        (([FRUIT], [0.5], [0.75, 0.5]), 0.5, ("ok", "Food > Fruit", 0.5, [0.75, 0.5])),
        (([FRUIT], [0.5], [0.75, 0.5]), 0.6, ("backed_off", "Food", 0.75, [0.75])),
        (([FRUIT], [0.5], [0.75, 0.5]), 0.8, ("unsure", None, None, [])),
        (([GIFTS], [1.0], [1.0]), 1.0, ("ok", "Gifts", 1.0, [1.0])),
        (([FOOD], [0.5], [0.75]), 0.5, ("ok", "Food", 0.5, [0.75])),
        (([FOOD], [0.5], [0.75]), 0.6, ("backed_off", "Food", 0.75, [0.75])),
        (([GIFTS], [0.9], [0.9]), 0.9, ("unsure", None, None, [])),  # as a float32, 0.9 is just below 0.9
        (([], [], []), 0.0, ("no_evidence", None, None, [])),
    ],
)
def test_back_off_worked_on_paper(row, least, expected):
    (found,) = table_of([row], min_confidence=least).to_pylist()
    assert (found["status"], found["label"], found["confidence"], found["level_confidence"]) == expected
    assert found["path"] == (expected[1].split(" > ") if expected[1] else [])
    assert [entry["path"] for entry in found["alternatives"]] == [list(TREE.leaf_paths[leaf]) for leaf in row[0]]


@pytest.mark.parametrize("seed", range(5))
def test_many_rows_agree_with_a_plain_loop(seed):
    chance = np.random.default_rng(seed)
    rows = []
    for _ in range(200):
        leaves = chance.permutation(4)[: chance.integers(4)].tolist()
        levels = sorted(chance.integers(1, 17, len(TREE.leaf_paths[leaves[0]])) / 16)[::-1] if leaves else []
        rows.append((leaves, [levels[-1] / 2 ** (k + (leaves[0] == FOOD)) for k in range(len(leaves))], levels))
    least, top_k = seed / 5, seed % 3 + 1
    table = table_of(rows, min_confidence=least, top_k=top_k)
    for (leaves, confidences, levels), found in zip(rows, table.to_pylist(), strict=True):
        sure = [level for level in levels if level >= least]
        path = list(TREE.leaf_paths[leaves[0]][: len(sure)]) if leaves else []
        assert (found["path"], found["level_confidence"]) == (path, sure)
        assert [found[f"level_{level}"] for level in (1, 2, 3, 4)] == [*path, *[None] * 4][:4]
        assert [entry["confidence"] for entry in found["alternatives"]] == confidences[:top_k]
        assert (found["status"] == "ok") == bool(leaves and confidences[0] >= least)
        assert found["confidence"] == (confidences[0] if found["status"] == "ok" else sure[-1] if sure else None)


def test_no_rows_and_rows_of_nulls_have_the_same_types():
    assert table_of([]).schema == table_of([([], [], [])]).schema


def test_the_statistics_take_confidence_before_back_off_and_add_up():
    rows = [([FRUIT], [0.5], [0.75, 0.5]), ([GIFTS], [0.25], [0.25]), ([], [], [])]
    statistics = PredictionStatistics()
    assert (statistics.rows, statistics.profile.mean_confidence, statistics.profile.unknown_share) == (0, None, None)
    batch = replace(next(memory_part(["text"] * 3).batches()), n_cut=1)
    for _ in range(2):
        statistics += BatchPredictor(MODEL, "m", PredictOptions(min_confidence=0.6)).answer(batch, answers_of(rows))[1]
    assert statistics.statuses == {"ok": 0, "backed_off": 2, "unsure": 2, "no_evidence": 2}
    assert (
        statistics.rows,
        statistics.profile.mean_confidence,
        statistics.profile.unknown_share,
        statistics.n_cut,
    ) == (
        6,
        0.375,
        0.25,
        2,
    )


def test_the_fixed_columns_never_change():
    assert [f"{field.name}: {field.type}" for field in SCHEMA] == [
        "id: string",
        "path: list<item: string>",
        "label: string",
        "level_1: string",
        "level_2: string",
        "level_3: string",
        "level_4: string",
        "status: string",
        "confidence: float",
        "level_confidence: list<item: float>",
        "alternatives: list<item: struct<path: list<item: string>, confidence: float>>",
        "true_path: list<item: string>",
        "source: string",
        "row: int64",
        "model_id: string",
    ]


@pytest.mark.parametrize("explain", [False, True])
def test_a_kept_column_whose_name_is_taken_gets_a_prefix(explain):
    given = dict.fromkeys(["price", "Label", "terms", "id", "input_id"], pa.string())
    names = BatchPredictor(MODEL, "m", PredictOptions(explain=explain)).columns(given).schema.names
    kept = ["price", "input_Label", "input_terms", "input_id", "input_input_id"]
    assert names[len(SCHEMA) :] == ["terms"] * explain + kept


@pytest.mark.parametrize(
    "wrong", [{"top_k": 0}, {"reject_rate": 5}, {"min_confidence": 90}, {"min_confidence": float("nan")}]
)
def test_options_out_of_range_name_their_flag(wrong):
    with pytest.raises(InputError, match="--" + next(iter(wrong)).replace("_", "-")):
        PredictOptions(**wrong)
