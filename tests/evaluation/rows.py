"""Scored rows written by hand or drawn at random, and models known only by their categories."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.scored import ScoredRows
from pipeline.settings import Settings
from pipeline.tree.taxonomy import Taxonomy


def label_sets(rows):
    """An empty path stands for no answer."""
    return [tuple(filter(None, row)) for row in rows]


def scored_rows(rows, texts=None):
    """Take (label, answer, confidence, confidence by level) for each row."""
    answered = [row for row in rows if row[1]]
    levels = np.full((len(answered), 4), np.nan, np.float32)
    for padded, row in zip(levels, answered, strict=True):
        padded[: len(row[3])] = row[3]
    numbers = range(1, len(rows) + 1)
    columns = {
        "id": [f"r{number}" for number in numbers],
        "source": ["test.csv"] * len(rows),
        "row": list(numbers),
        "text": texts or [f"text {number}" for number in numbers],
    }
    return ScoredRows(
        labels=label_sets([row[0]] for row in rows),
        answers=label_sets([row[1]] for row in rows),
        confidence=np.array([row[2] for row in answered], np.float32),
        level_confidence=levels,
        centroids=label_sets([row[1]] for row in rows),
        texts=pa.table(columns),
    )


def scored_sets(labels, answers, confidence=None, ranking=None):
    """Take a list of paths for each row. Every step of an answer has the answer's own confidence."""
    given = label_sets(answers)
    confidence = np.full(sum(map(len, given)), 0.9, np.float32) if confidence is None else np.float32(confidence)
    return ScoredRows(
        labels=label_sets(labels),
        answers=given,
        confidence=confidence,
        level_confidence=np.repeat(confidence[:, None], 4, axis=1),
        ranking=label_sets(ranking or answers),
        texts=scored_rows([(row[0], ()) for row in labels]).texts,
    )


def stub_model(sizes, empty=(), tree=None, info=None, **settings):
    """Take the number of training documents of each leaf, or just the leaves; and the arguments of its Taxonomy."""
    sizes = sizes if isinstance(sizes, dict) else dict.fromkeys(sizes, 5)
    taxonomy = Taxonomy(sizes, **(tree or {}))
    return SimpleNamespace(
        taxonomy=taxonomy,
        declared=None,
        leaf_sizes=np.array([sizes[path] for path in taxonomy.leaf_paths]),
        empty_paths=empty,
        settings=Settings(**settings),
        info={"language": "zh", "n_train": sum(sizes.values()), "validation": {"n": 200}, **(info or {})},
    )


def evaluation_of(sizes, rows, texts=None, **model):
    return Evaluation(stub_model(sizes, **model), scored_rows(rows, texts))


def random_rows(seed, n_rows=600):
    """Make a ragged tree with labels at inner nodes, and rows whose label is drawn from the stated confidences."""
    rng = np.random.default_rng(seed)
    paths = sorted({tuple(rng.choice(list("abc"), rng.integers(1, 4)).tolist()) for _ in range(25)})
    rows = []
    for _ in range(n_rows):
        probabilities = rng.dirichlet(np.full(len(paths), 0.02))
        label, answer = paths[rng.choice(len(paths), p=probabilities)], paths[probabilities.argmax()]
        below = [[path[: end + 1] == answer[: end + 1] for path in paths] for end in range(len(answer))]
        # Rounded, so that many confidences fall exactly on a threshold.
        levels = [round(probabilities[mask].sum(), 2) for mask in below]
        answered = rng.random() > 0.03
        rows.append((label, answer, round(probabilities.max(), 2), levels) if answered else (label, (), None, []))
    return paths, rows
