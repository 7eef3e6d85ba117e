import numpy as np
import pytest
from sklearn.metrics import f1_score

from pipeline.errors import InputError
from scripts.experiments.runs import score_paths
from tests.trees import PAPER_TREE, ragged_tree

MEASURES = ("zero_one", "symmetric", "h_sib", "h_sub", "h_precision", "h_recall", "h_f")


def measures(truth, answer, known=PAPER_TREE.leaf_paths):
    result = score_paths([tuple(truth)], [tuple(answer)], known)
    return [result[name] for name in MEASURES]


@pytest.mark.parametrize(
    ("truth", "answer", "expected"),
    [
        ("111", "21", [1, 5, 1 / 2, 5 / 9, 0, 0, 0]),
        ("111", "12", [1, 3, 1 / 4, 3 / 9, 1 / 2, 1 / 3, 0.4]),
        ("111", "111", [0, 0, 0, 0, 1, 1, 1]),
        ("21", "", [1, 2, 1 / 2, 4 / 9, 0, 0, 0]),
        ("2", "23", [1, 1, 1 / 6, 1 / 9, 1 / 2, 1, 2 / 3]),
        ("24", "21", [1, 2, 1 / 8, 1 / 10, 1 / 2, 1 / 2, 1 / 2]),  # an unseen label joins the tree
    ],
)
def test_cases_worked_on_the_papers_tree(truth, answer, expected):
    assert measures(truth, answer) == pytest.approx(expected)


def test_a_shared_name_earns_nothing():
    assert measures(["Food", "Other"], ["Toys", "Other"], [])[-3:] == [0, 0, 0]


def test_a_level_is_scored_on_the_documents_that_reach_it():
    pairs = [(("a",), ("a", "x"))] * 2 + [(("a", "x"), ("a", "x"))] * 3 + [(("a", "x"), ("b", "x"))]
    assert score_paths(*zip(*pairs, strict=True))["level_accuracy"] == pytest.approx([5 / 6, 3 / 4])


@pytest.mark.parametrize("seed", range(5))
def test_against_the_papers_definitions_on_vectors_of_nodes(seed):
    known = ragged_tree(seed).leaf_paths
    random = np.random.default_rng(seed)
    truths = [known[i] for i in random.integers(len(known), size=200)]
    answers = [path if random.random() < 0.3 else known[random.integers(len(known))] for path in truths]
    nodes = sorted({path[: end + 1] for path in known for end in range(len(path))}, key=lambda p: (len(p), p))
    Q, R, ancestry = (
        np.array([[p[: len(v)] == v for v in nodes] for p in paths]) for paths in (truths, answers, nodes)
    )
    siblings = np.array([sum(other[:-1] == node[:-1] for other in nodes) for node in nodes])
    first = (Q != R) & ((Q != R).cumsum(axis=1) == 1)
    precision, recall = (Q & R).sum() / R.sum(), (Q & R).sum() / Q.sum()
    expected = [
        (Q != R).any(axis=1).mean(),
        (Q != R).sum(axis=1).mean(),
        (first @ [1 / siblings[above].prod() for above in ancestry]).mean(),
        (first @ ancestry.mean(axis=0)).mean(),
        precision,
        recall,
        2 * precision * recall / (precision + recall),
    ]
    result = score_paths(truths, answers, known)
    assert [result[name] for name in MEASURES] == pytest.approx(expected)
    assert result["accuracy"] == pytest.approx(1 - expected[0])
    assert result["macro_f1"] == pytest.approx(f1_score([*map(str, truths)], [*map(str, answers)], average="macro"))


def test_an_empty_answer_is_no_class_of_its_own():
    assert score_paths([("a",), ("a",)], [("a",), ()])["macro_f1"] == pytest.approx(2 / 3)


def test_no_rows_is_a_clear_error():
    with pytest.raises(InputError, match="nothing to score"):
        score_paths([], [], PAPER_TREE.leaf_paths)


def test_a_deep_level_can_read_lower_than_the_whole_path():
    shallow, deep = ("a", "b"), ("a", "c", "d")
    result = score_paths([shallow] * 80 + [deep] * 20, [shallow] * 80 + [deep] * 10 + [shallow] * 10)
    assert (result["accuracy"], result["level_accuracy"][2]) == (0.9, 0.5)
