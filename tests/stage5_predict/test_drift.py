"""The tests behind the alarms, against scipy and simulation, and the life of an alarm in a folder of results."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pipeline.commands.predict import add_predictions
from pipeline.commands.session import Session
from pipeline.errors import NOTICE
from pipeline.inbox.results import read_results
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.drift import OBSERVED, Profile, Watch, _chi_squared
from pipeline.tree.taxonomy import Taxonomy
from tests.shop import documents, predict, trained, write_csv

VALIDATION = {"n": 3000, "accuracy": 0.8, "mean_confidence": 0.8, "unknown_share": 0.1}
MODEL = SimpleNamespace(
    taxonomy=Taxonomy([f"c{n:02}" for n in range(40)]), leaf_sizes=np.full(40, 100), info={"validation": VALIDATION}
)
CHANCE = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def same_draws_in_any_order():
    CHANCE.bit_generator.state = np.random.default_rng(0).bit_generator.state


def batch(n=1000, confidence=0.8, unknown=0.1, n_leaves=40, copies=1):
    words = CHANCE.integers(1, 30, n)
    confidences = CHANCE.beta(2 * confidence, 2 * (1 - confidence), n)
    columns = [CHANCE.integers(n_leaves, size=n), confidences, words, CHANCE.binomial(words, unknown)]
    return Profile.of(np.rec.fromarrays(columns, OBSERVED).repeat(copies))


def alarms_after(*batches, model=MODEL):
    watch = Watch()
    for one in batches:
        watch = Watch.from_json(watch.after(one, model).to_json())
    return list(watch.alarms)


def test_the_mix_is_tested_as_scipy_tests_it():
    counts = np.array([[30, 50, 20, 40, 9], [300, 350, 260, 330, 150]])
    assert _chi_squared(counts)[1] == pytest.approx(stats.norm.isf(stats.chi2_contingency(counts).pvalue), abs=0.05)


def test_standard_errors_are_those_of_repeated_samples():
    for top, bottom in [(2, 1), (4, 3)]:
        ratios, errors = zip(*((batch(100) + batch(100)).ratio(top, bottom) for _ in range(300)), strict=True)
        assert np.mean(errors) == pytest.approx(np.std(ratios), rel=0.15)


@pytest.mark.parametrize("n_earlier", [0, 2])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"confidence": 0.74}, ["mean_confidence"]),
        ({"unknown": 0.16}, ["unknown_share"]),
        ({"n_leaves": 20}, ["categories"]),
        ({"confidence": 0.9, "unknown": 0.01}, []),
        ({"n": 20, "confidence": 0.7}, []),
    ],
)
def test_each_change_for_the_worse_raises_its_own_alarm(n_earlier, change, expected):
    assert alarms_after(*(batch() for _ in range(n_earlier)), batch(**change)) == expected


def test_a_change_must_matter_and_chance_seldom_raises_an_alarm():
    assert alarms_after(batch(200_000), batch(200_000, confidence=0.79, unknown=0.11)) == []
    assert sum(bool(alarms_after(batch(), batch())) for _ in range(300)) < 3


def test_repeated_texts_are_no_further_evidence():
    assert sum(bool(alarms_after(batch(), batch(250, copies=4))) for _ in range(200)) < 3
    assert "categories" in alarms_after(batch(), batch(1, copies=1000))


def test_earlier_results_replace_validation_and_small_runs_add_up():
    assert alarms_after(batch(3000, confidence=0.9), batch()) == ["mean_confidence"]
    assert alarms_after(batch(3000), *(batch(10, confidence=0.7) for _ in range(30))) == ["mean_confidence"]
    unvalidated = SimpleNamespace(taxonomy=MODEL.taxonomy, info={})
    assert alarms_after(batch(confidence=0.3), model=unvalidated) == []
    assert alarms_after(batch(), batch(confidence=0.7), model=unvalidated) == ["mean_confidence"]


def test_drift_does_not_become_the_norm_and_a_few_good_rows_do_not_end_it():
    drifted = [batch(), *(batch(confidence=0.7) for _ in range(20))]
    assert alarms_after(*drifted) == alarms_after(*drifted, batch(40)) == ["mean_confidence"]
    assert alarms_after(*drifted, batch()) == []


def test_an_alarm_is_printed_once_and_stands_until_the_input_is_normal_or_the_model_new(inbox, results, caplog):
    def run(name=None, texts=(), seed=0):
        caplog.clear()
        model = trained(seed=seed)
        if name:
            write_csv(inbox / name, len(texts), text=texts)
        session = Session(Runner(1))
        add_predictions(session, predict(inbox, results, model), model)
        return session.record["drift"], [entry.getMessage() for entry in caplog.records if entry.levelno == NOTICE]

    def strange(seed):
        chance = random.Random(seed)
        return [f"{text} {''.join(chance.choices('qxzjv', k=6))}" for text in documents(600, seed)[0]]

    usual = documents(3000, seed=1)[0]
    assert run("usual.csv", usual) == ([], [])
    names, printed = run("usual.csv", usual + strange(2))  # only the rows that the file has gained are tested
    assert names[0] == "unknown_share" and "25.0% of the words of the last 600 rows" in printed[0]
    stored = Watch.from_json(read_results(results)[-1].footer["drift"])
    assert [alarm.message for alarm in stored.alarms.values()] == printed
    assert run() == run("more.csv", strange(3)) == (names, [])
    assert run(seed=1) == ([], [])
    assert run("normal.csv", documents(600, seed=4)[0]) == run() == ([], [])
