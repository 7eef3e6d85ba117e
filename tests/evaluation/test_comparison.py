import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chisquare

from pipeline.errors import InputError
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.files import COMPARISON, check_targets, write_comparison
from pipeline.evaluation.intervals import paired_difference, paired_p_value
from tests.evaluation.rows import label_sets, scored_sets, stub_model

FRUIT, NUTS, KITES = ("Food", "Fruit"), ("Food", "Nuts"), ("Toys", "Kites")
MODEL = stub_model([FRUIT, NUTS, KITES])


def compared(rows, old=MODEL, new=MODEL):
    """Take (label, old answer, new answer) for each row."""
    labels, before, after = ([[path] for path in column] for column in zip(*rows, strict=True))
    return Comparison(old, label_sets(before), new, scored_sets(labels, after))


def changes(found):
    rows = found.changed_categories().to_pylist()
    return [(tuple(row["path"]), row["n_rows"], row["n_old_right"], row["n_new_right"]) for row in rows]


@pytest.mark.parametrize(("n_gained", "n_lost", "n"), [(10, 30, 1000), (0, 4, 50), (7, 0, 7), (3, 9, 12), (5, 4, 90)])
def test_the_intervals_ends_are_where_the_score_test_rejects(n_gained, n_lost, n):
    """The likeliest share of lost rows comes from a general optimiser here, and from a formula there."""
    found = paired_difference(n_gained, n_lost, n)
    for change in {found.low, found.high} - {found.value}:

        def deviance(lost, change=change):
            return -np.dot(
                [n_gained, n_lost, n - n_gained - n_lost], np.log([lost + change, lost, 1 - 2 * lost - change])
            )

        lost = minimize_scalar(deviance, bounds=(max(0, -change), (1 - change) / 2), options={"xatol": 1e-10}).x
        z = (n_gained - n_lost - n * change) / np.sqrt(n * (2 * lost + change * (1 - change)))
        assert abs(z) == pytest.approx(1.96, abs=1e-3)
    p_value = paired_p_value(n_gained, n_lost)
    assert p_value == pytest.approx(chisquare([n_gained, n_lost]).pvalue)
    assert (p_value < 0.05) == (found.high < 0 or found.low > 0)


def test_the_gate_stops_about_one_equal_model_in_forty():
    draws = np.random.default_rng(0).multinomial(500, [0.04, 0.04, 0.92], 2000).tolist()
    stopped = [paired_difference(n_gained, n_lost, 500).high < 0 for n_gained, n_lost, _ in draws]
    assert np.mean(stopped) == pytest.approx(0.025, abs=0.01)


ROWS = [
    (NUTS, FRUIT, KITES),
    *[(KITES, (), KITES)] * 2,
    *[(FRUIT, FRUIT, NUTS)] * 12,
    (NUTS, NUTS, FRUIT),
    *[(NUTS, NUTS, NUTS)] * 84,
]


def test_a_comparison_worked_by_hand():
    found = compared(ROWS)
    assert (found.n_gained, found.n_lost, found.n_changed) == (2, 13, 16)
    assert (found.old["accuracy"], found.new["accuracy"], found.difference.value) == (0.97, 0.86, -0.11)
    assert (found.worse, found.better) == (True, False)
    assert changes(found) == [(FRUIT, 12, 12, 0), (NUTS, 86, 85, 84), (KITES, 2, 0, 2)]
    assert found.sentence.startswith("The new model is significantly worse: 86.0% right against 97.0% on 100 rows")
    assert compared([(label, new, old) for label, old, new in ROWS]).better


def test_a_model_is_no_worse_than_itself():
    found = compared([(label, old, old) for label, old, _ in ROWS])
    assert (found.worse, found.better, found.p_value, found.n_changed) == (False, False, 1, 0)


def test_old_answers_follow_a_rename_by_code_and_a_merge_by_was():
    fresh, toys = ("Groceries", "Fresh"), ("Toys", "All")
    old = stub_model([FRUIT, NUTS, KITES], tree={"codes": {FRUIT: "1", NUTS: "2"}})
    new = stub_model([fresh, toys], tree={"codes": {fresh: "1"}, "former": {"2": fresh, "Toys > Kites": toys}})
    found = compared([(fresh, FRUIT, fresh), (fresh, NUTS, fresh), (KITES, KITES, toys)], old, new)
    assert (found.old["accuracy"], found.new["accuracy"], found.n_changed) == (1, 1, 0)


def test_the_files(tmp_path):
    summary, categories, rows = write_comparison(tmp_path, compared(ROWS), old_id="a", new_id="b", sample=False)
    found = json.loads(summary.read_text())
    assert (found["version"], found["worse"], found["old"]["model_id"], found["n_lost"]) == (1, True, "a", 13)
    assert pq.read_table(categories)["change"].to_pylist() == [-12, -1, 2]
    changed = pq.read_table(rows).to_pylist()
    assert [row["row"] for row in changed] == [*range(4, 17), 2, 3, 1]
    assert [changed[-2][name] for name in ("true_path", "old_path", "new_path")] == [list(KITES), [], list(KITES)]
    check_targets(tmp_path, COMPARISON, sample=False)
    with pytest.raises(InputError, match="real data"):
        check_targets(tmp_path, COMPARISON, sample=True)
    summary.write_text("{}")
    with pytest.raises(InputError):
        check_targets(tmp_path, COMPARISON, sample=False)


def test_no_change_gives_empty_tables_of_the_same_columns(tmp_path):
    usual = write_comparison(tmp_path, compared(ROWS), old_id="a", new_id="b", sample=False)
    schemas = [pq.read_schema(file) for file in usual[1:]]
    same = write_comparison(tmp_path, compared(ROWS[-1:]), old_id="a", new_id="a", sample=False)
    assert [pq.read_table(file) for file in same[1:]] == [schema.empty_table() for schema in schemas]


def test_several_labels(tmp_path):
    labels = [[FRUIT, NUTS], [KITES, NUTS]]
    model = stub_model([FRUIT, NUTS, KITES], multi_label=True)
    found = Comparison(model, [(FRUIT,), (NUTS, KITES)], model, scored_sets(labels, labels))
    assert (found.n_gained, found.n_changed, changes(found)) == (1, 1, [(NUTS, 2, 1, 2)])
    assert (found.old["micro_f1"], found.new["micro_f1"]) == (6 / 7, 1)
    [row] = pq.read_table(write_comparison(tmp_path, found, old_id="a", new_id="b", sample=False)[2]).to_pylist()
    assert (row["old_paths"], row["new_paths"]) == ([list(FRUIT)], [list(FRUIT), list(NUTS)])
