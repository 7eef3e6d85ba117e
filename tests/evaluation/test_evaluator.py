"""Several labels, several parents, partial labels, and the verdict."""

import html
import re

import numpy as np
import pytest
from sklearn import metrics as sklearn
from sklearn.calibration import calibration_curve
from sklearn.preprocessing import MultiLabelBinarizer

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.notes import training_notes
from pipeline.evaluation.report import page
from tests.evaluation.rows import evaluation_of, scored_sets, stub_model
from tests.trees import ragged_tree

FOOD, FRUIT, NUTS, HAMPERS = ("Food",), ("Food", "Fruit"), ("Food", "Nuts"), ("Food", "Hampers")
GIFTS, CARDS = ("Gifts",), ("Gifts", "Cards")


def random_sets(seed, n_rows=300):
    """Return a tree's paths, labels drawn from each path's probability, and rankings cut at 0.4."""
    rng, paths = np.random.default_rng(seed), ragged_tree(seed).leaf_paths
    probabilities = rng.beta(0.2, 1.2, (n_rows, len(paths))).astype(np.float32)
    true = rng.random(probabilities.shape) < probabilities
    true[np.arange(n_rows), probabilities.argmax(axis=1)] |= ~true.any(axis=1)
    order = np.argsort(-probabilities, axis=1)
    labels = [[paths[leaf] for leaf in np.flatnonzero(row)] for row in true]
    chosen = [leaves[row[leaves] > 0.4] for row, leaves in zip(probabilities, order, strict=True)]
    scored = scored_sets(
        labels,
        answers=[[paths[leaf] for leaf in leaves] for leaves in chosen],
        confidence=np.concatenate([row[leaves] for row, leaves in zip(probabilities, chosen, strict=True)]),
        ranking=[[paths[leaf] for leaf in leaves[:5]] for leaves in order],
    )
    return paths, true, probabilities, Evaluation(stub_model(paths, multi_label=True), scored)


@pytest.mark.parametrize("seed", range(4))
def test_several_labels_agree_with_scikit_learn(seed):
    paths, true, probabilities, evaluation = random_sets(seed)
    given, found = probabilities > 0.4, evaluation.metrics
    assert found["accuracy"] == pytest.approx(sklearn.accuracy_score(true, given))
    assert found["micro_f1"] == pytest.approx(sklearn.f1_score(true, given, average="micro"))
    assert found["macro_f1"] == pytest.approx(sklearn.f1_score(true, given, average="macro"))
    ranked = np.take_along_axis(true, np.argsort(-probabilities, axis=1), axis=1)
    assert found["precision_at"] == pytest.approx([ranked[:, :k].mean() for k in (1, 3, 5)])
    assert found["ndcg_at"] == pytest.approx([sklearn.ndcg_score(true, probabilities, k=k) for k in (1, 3, 5)])

    binariser = MultiLabelBinarizer()
    above = binariser.fit_transform([{">".join(path[: end + 1]) for end in range(len(path))} for path in paths])
    true_nodes, given_nodes = true @ above > 0, given @ above > 0
    expected = sklearn.precision_recall_fscore_support(true_nodes, given_nodes, average="micro")[:3]
    assert [found[name] for name in ("h_precision", "h_recall", "h_f")] == pytest.approx(expected)
    assert found["symmetric"] == pytest.approx(sklearn.hamming_loss(true_nodes, given_nodes) * above.shape[1])
    top = [">" not in name for name in binariser.classes_]
    assert found["level_accuracy"][0] == pytest.approx(sklearn.accuracy_score(true_nodes[:, top], given_nodes[:, top]))


def test_calibration_and_thresholds_are_over_the_paths_given():
    _, true, probabilities, evaluation = random_sets(0)
    given = probabilities > 0.4
    bins = evaluation.reliability
    expected, _ = calibration_curve(true[given], probabilities[given], n_bins=10)
    assert [each.accuracy.value for each in bins] == pytest.approx(expected)
    [cut] = [cut for cut in evaluation.cuts if cut.threshold == 0.7]
    passed = probabilities >= 0.7
    assert cut.n_full_right / cut.n_full == pytest.approx(sklearn.precision_score(true, passed, average="micro"))
    assert cut.n_full_rows == (given.any(axis=1) & (given == passed).all(axis=1)).sum()


def test_a_label_that_the_model_lacks_counts_against_its_ranking():
    scored = scored_sets([[FRUIT, GIFTS], [GIFTS], [NUTS]], [[NUTS, FRUIT], [NUTS], []])
    found = Evaluation(stub_model([FRUIT, NUTS], multi_label=True), scored).metrics
    # The columns are Fruit, Nuts, three that nobody has, and Gifts. Only the first row finds a label.
    expected = [sklearn.ndcg_score([[1, 0, 0, 0, 0, 1]], [[5, 6, 4, 3, 2, 1]], k=k) / 3 for k in (1, 3, 5)]
    assert found["ndcg_at"] == pytest.approx(expected)


def test_calibration_of_the_best_path_and_of_the_paths_given():
    scored = scored_sets([[FRUIT], [FRUIT]], [[FRUIT, NUTS], [FRUIT]], confidence=[0.95, 0.65, 0.75])
    found = Evaluation(stub_model([FRUIT, NUTS], multi_label=True), scored).metrics
    assert found["best_path_calibration_error"] == pytest.approx((0.05 + 0.25) / 2)
    assert found["calibration_error"] == pytest.approx((0.05 + 0.65 + 0.25) / 3)


def test_one_label_adds_no_measures():
    assert not {"micro_f1", "precision_at"} & evaluation_of([FRUIT], [(FRUIT, FRUIT, 1, [1, 1])]).metrics.keys()


def test_every_ancestor_counts_and_levels_follow_the_first_parent():
    tree = {"other_parents": {HAMPERS: [GIFTS]}}
    evaluation = evaluation_of([HAMPERS, CARDS], [(HAMPERS, CARDS, 0.6, [0.9, 0.6])], tree=tree)
    found = evaluation.metrics
    assert (found["h_precision"], found["h_recall"], found["symmetric"]) == (1 / 2, 1 / 3, 3)
    assert found["level_accuracy"] == [0, 0]
    assert evaluation.confidences.doubt.tolist() == pytest.approx([0.6])  # backed off to Gifts, it is right


def test_a_second_parent_counts_though_it_has_no_documents():
    tree = {"other_parents": {HAMPERS: [CARDS], FRUIT: [GIFTS]}}
    found = evaluation_of([HAMPERS, FRUIT], [(HAMPERS, FRUIT, 0.6, [0.9, 0.6])], tree=tree).metrics
    assert (found["h_precision"], found["h_recall"]) == (2 / 3, 2 / 4)


def test_a_partial_label_accepts_any_answer_below_it():
    rows = [
        (FOOD, FRUIT, 0.5, [0.95, 0.5]),
        (FOOD, CARDS, 0.8, [0.8, 0.8]),
        (GIFTS, HAMPERS, 0.7, [0.7, 0.7]),  # below it by a second parent
        (NUTS, FRUIT, 0.5, [0.9, 0.5]),
    ]
    leaves, tree = [FRUIT, NUTS, HAMPERS, CARDS], {"other_parents": {HAMPERS: [GIFTS]}}
    partial, final = (evaluation_of(leaves, rows, tree=tree, inner_labels=mode) for mode in ("partial", "final"))
    assert partial.outcomes.right.tolist() == [True, False, True, False]
    assert partial.confidences.whole[0] == pytest.approx(0.95)
    assert (partial.unseen_labels, final.unseen_labels) == ([], [FOOD, GIFTS])
    assert partial.notes == ["Inner labels, for which any answer below them counts as right: Food; Gifts."]
    assert final.metrics["accuracy"] == 0


def test_two_answers_below_a_partial_label_count_once():
    model = stub_model([FRUIT, NUTS, CARDS], multi_label=True, inner_labels="partial")
    found = Evaluation(model, scored_sets([[FOOD, CARDS]], [[FRUIT, NUTS]])).metrics
    assert found["micro_f1"] == pytest.approx(2 / 3)
    assert found["ndcg_at"][1] == pytest.approx(1 / (1 + 1 / np.log2(3)))


ROWS = [(FRUIT, FRUIT, 0.9, [0.99, 0.9])] * 200 + [(NUTS, FRUIT, 0.55, [0.99, 0.55])] * 100


@pytest.fixture
def verdict(monkeypatch):
    """The three sentences at the top of the page."""
    monkeypatch.setattr(page, "discriminative_terms", lambda _: {})

    def read(evaluation):
        written = re.search('<ol class="panel verdict">(.*?)</ol>', page.report(evaluation, "", "", [], False)[0], re.S)
        return [html.unescape(" ".join(line.split())) for line in re.findall("<li>(.*?)</li>", written[1], re.S)]

    return read


def test_the_verdict_worked_by_hand(verdict):
    found = evaluation_of({FRUIT: 30, NUTS: 50}, ROWS)
    assert (found.baseline, found.cut.threshold, found.checked_per_1000) == (1 / 3, 0.56, 334)
    assert "66.7% of the test rows, against 33.3%" in verdict(found)[0]
    assert "334 rows in 1,000" in verdict(found)[1]


@pytest.mark.parametrize(
    ("rows", "threshold", "words"),
    [(ROWS[:99], None, "too few"), (ROWS[:100], 0, "check no rows"), (ROWS[200:], None, "check them all")],
)
def test_the_verdict_on_checking(verdict, rows, threshold, words):
    found = evaluation_of([FRUIT, NUTS], rows)
    assert (found.cut and found.cut.threshold) == threshold
    assert words in verdict(found)[1]


@pytest.mark.parametrize(
    ("size", "curve", "words"),
    [
        (50, {"n": 500, "accuracy": [0.6, 0.7, 0.734]}, "added 3.4 points"),
        (5, {"n": 500, "accuracy": [0.6, 0.7, 0.704]}, "help little"),
        (5, {"n": 30, "accuracy": [0.6, 0.7, 0.7]}, "2 of the 2 categories"),
        (50, {"n": 150, "accuracy": [0.6, 0.7, 0.7]}, "not known"),
        (50, None, "not known"),
        (0, None, "only from the categories' names"),
    ],
)
def test_the_verdict_on_more_labels(verdict, size, curve, words):
    info = {"learning_curve": curve and {"shares": [0.25, 0.5, 1], **curve}}
    assert words in verdict(evaluation_of({FRUIT: size, NUTS: size}, ROWS, info=info))[2]


def test_a_cold_start_is_measured_against_guessing():
    found = evaluation_of(dict.fromkeys([FRUIT, NUTS, CARDS, HAMPERS], 0), ROWS)
    assert (found.baseline, found.baseline_name) == (0.25, "guessing")


def test_notes_tell_rare_categories_from_those_learnt_by_name():
    rare, cold = training_notes(stub_model({FRUIT: 9, NUTS: 1, CARDS: 0}))
    assert rare.endswith("documents: Food > Nuts.")
    assert cold.endswith("descriptions: Gifts > Cards.")


def test_notes_stay_short_however_many_and_long_the_names_are():
    paths = [("top", "middle" * 20, f"leaf {number} " + "x" * 200) for number in range(2000)]
    (note,) = training_notes(stub_model(dict.fromkeys(paths, 1)))
    assert len(note) < 130 and "leaf 0" in note and note.endswith("and 1,999 more.")


@pytest.mark.parametrize(("n_cold_rows", "is_flattered"), [(0, True), (5, True), (100, False)])
def test_a_cold_start_says_when_its_test_rows_leave_out_the_categories_without_documents(
    verdict, n_cold_rows, is_flattered
):
    cold = [("Gifts", str(number)) for number in range(10)]
    rows = ROWS + [(cold[0], FRUIT, 0.5, [0.5, 0.5])] * n_cold_rows
    evaluation = evaluation_of({FRUIT: 3, NUTS: 1, **dict.fromkeys(cold, 0)}, rows)
    assert any("hold only for the 2 categories" in note for note in evaluation.notes) == is_flattered
    assert ("leave out most categories" in verdict(evaluation)[0]) == is_flattered
    assert "10 of the 12 categories have none" in verdict(evaluation)[2]
