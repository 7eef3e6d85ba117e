from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import binomtest
from sklearn.calibration import calibration_curve

from pipeline.evaluation import intervals, thresholds
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.report.page import rejection
from pipeline.evaluation.scored import score_batch
from pipeline.model.chain import Predictions
from pipeline.reading.memory import memory_part
from pipeline.settings import Settings
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.stage5_predict.decision import OUT_OF_SCOPE, decide
from pipeline.tree.taxonomy import Taxonomy
from scripts.experiments.runs import score_paths
from tests.evaluation.rows import evaluation_of, random_rows, stub_model
from tests.trees import ragged_tree


def predicted(tree, rows, threshold):
    """What prediction itself answers at a threshold, as the counts of a Cut."""
    truths, paths, confidences, levels = zip(*rows, strict=True)
    answers = SimpleNamespace(
        n_chosen=np.ones(len(levels), np.int32),
        leaves=tree.encode(paths)[:, None],
        confidences=np.array(confidences, np.float32)[:, None],
        level_confidence=np.array([[*row, *[np.nan] * (3 - len(row))] for row in levels], np.float32)[:, None],
    )
    [batch] = memory_part(["text"] * len(rows), truths).batches()
    model = SimpleNamespace(taxonomy=tree, settings=Settings())
    output = BatchPredictor(model, "", PredictOptions(min_confidence=threshold))(batch, answers)
    output = output.select(["status", "path", "true_path"]).to_pylist()
    full = [row["path"] == row["true_path"] for row in output if row["status"] == "ok"]
    cut = [row["path"] == row["true_path"][: len(row["path"])] for row in output if row["status"] == "backed_off"]
    return len(full), sum(full), len(full + cut), sum(full + cut), len(full)


@pytest.mark.parametrize("seed", range(3))
def test_every_cut_counts_what_prediction_gives_at_its_threshold(seed):
    paths, rows = random_rows(seed, 200)
    cuts, tree = evaluation_of(paths, rows).cuts, Taxonomy(paths)
    assert len(cuts) > 90
    assert cuts == [thresholds.Cut(cut.threshold, *predicted(tree, rows, cut.threshold)) for cut in cuts]


def answering_at_random(seed, n_rows=150):
    """Return a model of several labels, its predictions, and the rows' labels, some of which it has not learnt."""
    rng = np.random.default_rng(seed)
    model = stub_model(ragged_tree(seed).leaf_paths, multi_label=True)
    paths = model.taxonomy.leaf_paths
    own = rng.beta(0.5, 1, (n_rows, len(paths))).astype(np.float32)
    levels = np.full((*own.shape, max(map(len, paths))), np.nan, np.float32)
    for leaf, path in enumerate(paths):
        for step in range(len(path)):
            levels[:, leaf, step] = own[:, [other[: step + 1] == path[: step + 1] for other in paths]].max(axis=1)
    leaves = np.argsort(-own, axis=1)
    levels = np.take_along_axis(levels, leaves[..., None], axis=1)
    predictions = Predictions(
        leaves=np.where(rng.random((n_rows, 1)) < 0.05, -1, leaves),
        confidences=np.take_along_axis(own, leaves, axis=1),
        level_confidence=levels,
        n_words=np.ones(n_rows),
        n_unknown=np.zeros(n_rows),
        scope_scores=rng.random(n_rows, np.float32) ** 3,
        n_chosen=rng.integers(1, 5, n_rows),
    )
    model.predict = lambda *_, **__: predictions
    labels = [[paths[leaf] for leaf in np.flatnonzero(rng.random(len(row)) < row**3)] or [("new",)] for row in own]
    labels[0].append(("new",))
    labels[1:9] = [[("new",)]] * 8
    [batch] = memory_part(["text"] * n_rows, [row[0] for row in labels]).batches()
    _, scored = score_batch(BatchPredictor(model, "", PredictOptions()), replace(batch, labels=pa.array(labels)), False)
    return Evaluation(model, scored), predictions, labels


@pytest.mark.parametrize("seed", range(4))
def test_with_several_labels_the_cuts_count_what_the_decision_rule_gives(seed):
    evaluation, predictions, labels = answering_at_random(seed)
    tree = evaluation.model.taxonomy
    assert len(evaluation.cuts) > 50
    for cut in evaluation.cuts[::5]:
        decisions = decide(tree, predictions, PredictOptions(min_confidence=cut.threshold))
        right = []
        for row, nodes in enumerate(decisions.nodes):
            n = predictions.n_chosen[row]
            chosen = zip(predictions.leaves[row, :n], predictions.confidences[row, :n], strict=True)
            whole = {tree.leaf_paths[leaf] for leaf, own in chosen if own >= np.float64(cut.threshold)}
            for path in (tree.paths[node] for node in nodes if node):
                right.append(any(path == (label if path in whole else label[: len(path)]) for label in labels[row]))
        assert (cut.n_given, cut.n_given_right) == (len(right), sum(right))


def test_the_rows_lost_and_caught_are_those_that_the_decision_rule_rejects():
    evaluation, predictions, labels = answering_at_random(0)
    found = SimpleNamespace(**rejection(evaluation))
    statuses = decide(evaluation.model.taxonomy, predictions, PredictOptions(reject_rate=found.rate)).statuses
    rejected, outside = statuses == OUT_OF_SCOPE, np.array([set(row) == {("new",)} for row in labels])
    assert (found.n_inside, found.n_lost) == ((~outside).sum(), rejected[~outside].sum())
    assert (found.n_outside, found.n_caught) == (outside.sum(), rejected[outside].sum())
    assert found.n_caught > 0


def test_advice_is_the_lowest_threshold_at_which_both_precisions_hold():
    cuts = [
        thresholds.Cut(0.1, 100, 80, 200, 192, 100),  # only the backed-off answers lift it past 95%
        thresholds.Cut(0.2, 100, 96, 200, 182, 100),
        thresholds.Cut(0.3, 100, 95, 200, 190, 100),
        thresholds.Cut(0.4, 50, 49, 200, 199, 50),
    ]
    assert thresholds.advice(cuts) == {0.8: cuts[0], 0.9: cuts[1], 0.95: cuts[2], 0.99: None}


def test_a_handful_of_right_answers_earns_no_advice():
    rows = [(("a",), ("a",), 0.99, [0.99])] * 19 + [(("b",), ("a",), 0.5, [0.5])] * 19
    assert set(thresholds.advice(evaluation_of([("a",)], rows).cuts).values()) == {None}


@pytest.mark.parametrize(("hits", "n"), [(0, 5), (5, 5), (1, 3), (950, 1000)])
def test_intervals_agree_with_scipy(hits, n):
    found = intervals.proportion(hits, n)
    assert (found.low, found.high) == pytest.approx(binomtest(hits, n).proportion_ci(method="wilson"), abs=1e-6)


def test_the_interval_of_hierarchical_f_agrees_with_a_bootstrap():
    paths, rows = random_rows(0)
    rng = np.random.default_rng(0)
    samples = ([rows[i][:2] for i in rng.integers(600, size=600)] for _ in range(200))
    drawn = [score_paths(*zip(*pairs, strict=True))["h_f"] for pairs in samples]
    evaluation = evaluation_of(paths, rows)
    outcomes = evaluation.outcomes
    found = intervals.f_measure(outcomes.true_nodes, outcomes.predicted_nodes)
    assert found.value == pytest.approx(evaluation.metrics["h_f"])
    assert found.high - found.value == pytest.approx(1.96 * np.std(drawn), rel=0.15)


def test_reliability_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    confidence = rng.random(500).astype(np.float32)
    right = rng.random(500) < confidence**2
    rows = [(("a" if hit else "b",), ("a",), p, [p]) for hit, p in zip(right, confidence.tolist(), strict=True)]
    bins = evaluation_of([("a",)], [*rows, (("a",), (), None, [])]).reliability
    accuracy, mean = calibration_curve(right, confidence, n_bins=10)
    assert [each.accuracy.value for each in bins] == pytest.approx(accuracy)
    gap = np.average(abs(accuracy - mean), weights=np.histogram(confidence, 10, (0, 1))[0])
    assert thresholds.calibration_error(bins) == pytest.approx(gap)
