from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binomtest
from sklearn.calibration import calibration_curve

from pipeline.evaluation import thresholds
from pipeline.evaluation.metrics import scores
from pipeline.evaluation.outcomes import compare
from pipeline.labels.taxonomy import Taxonomy
from pipeline.reading import memory_part
from pipeline.stage5_predict import PredictOptions, answer_batch


def predicted(tree, rows, threshold):
    """What prediction itself answers at a threshold, as the counts of a Cut."""
    truths, paths, confidences, levels = zip(*rows, strict=True)
    answers = SimpleNamespace(
        leaves=tree.encode(paths)[:, None],
        confidences=np.array(confidences, np.float32)[:, None],
        level_confidence=np.array([[*row, *[np.nan] * (3 - len(row))] for row in levels], np.float32),
    )
    [batch] = memory_part([""] * len(rows), truths).batches()
    output = answer_batch(SimpleNamespace(taxonomy=tree), "", PredictOptions(min_confidence=threshold), batch, answers)
    output = output.select(["status", "path", "true_path"]).to_pylist()
    full = [row["path"] == row["true_path"] for row in output if row["status"] == "ok"]
    cut = [row["path"] == row["true_path"][: len(row["path"])] for row in output if row["status"] == "backed_off"]
    return len(full), sum(full), len(full + cut), sum(full + cut)


@pytest.mark.parametrize("seed", range(3))
def test_every_cut_counts_what_prediction_gives_at_its_threshold(table, random_rows, seed):
    paths, rows = random_rows(seed, 200)
    cuts, tree = thresholds.cuts(compare(table(rows), paths)), Taxonomy(paths)
    assert len(cuts) > 90
    assert cuts == [thresholds.Cut(cut.threshold, *predicted(tree, rows, cut.threshold)) for cut in cuts]


def test_advice_is_the_lowest_threshold_at_which_both_precisions_hold():
    cuts = [
        thresholds.Cut(0.1, 100, 80, 200, 192),  # only the backed-off answers lift it past 95%
        thresholds.Cut(0.2, 100, 96, 200, 182),
        thresholds.Cut(0.3, 100, 95, 200, 190),
        thresholds.Cut(0.4, 50, 49, 200, 199),
    ]
    assert thresholds.advice(cuts) == {0.8: cuts[0], 0.9: cuts[1], 0.95: cuts[2], 0.99: None}


def test_a_handful_of_right_answers_earns_no_advice(table):
    rows = [(("a",), ("a",), 0.99, [0.99])] * 19 + [(("b",), ("a",), 0.5, [0.5])] * 19
    assert set(thresholds.advice(thresholds.cuts(compare(table(rows), []))).values()) == {None}


@pytest.mark.parametrize(("hits", "n"), [(0, 5), (5, 5), (1, 3), (950, 1000)])
def test_intervals_agree_with_scipy(hits, n):
    found = thresholds.proportion(hits, n)
    assert (found.low, found.high) == pytest.approx(binomtest(hits, n).proportion_ci(method="wilson"), abs=1e-6)


def test_the_interval_of_hierarchical_f_agrees_with_a_bootstrap(table, random_rows):
    paths, rows = random_rows(0)
    pairs, rng = [row[:2] for row in rows], np.random.default_rng(0)
    drawn = [scores(Counter(pairs[i] for i in rng.integers(600, size=600)), paths)["h_f"] for _ in range(200)]
    found = thresholds.hierarchical_f(compare(table(rows), paths))
    assert found.value == pytest.approx(scores(Counter(pairs), paths)["h_f"])
    assert found.high - found.value == pytest.approx(1.96 * np.std(drawn), rel=0.15)


def test_reliability_agrees_with_scikit_learn(table):
    rng = np.random.default_rng(0)
    confidence = rng.random(500).astype(np.float32)
    right = rng.random(500) < confidence**2
    rows = [(("a" if hit else "b",), ("a",), p, [p]) for hit, p in zip(right, confidence.tolist(), strict=True)]
    bins = thresholds.reliability(compare(table([*rows, (("a",), (), None, [])]), []))
    accuracy, mean = calibration_curve(right, confidence, n_bins=10)
    assert [each.accuracy.value for each in bins] == pytest.approx(accuracy)
    gap = np.average(abs(accuracy - mean), weights=np.histogram(confidence, 10, (0, 1))[0])
    assert thresholds.calibration_error(bins) == pytest.approx(gap)
