"""Counts for every category. A category's documents include those of the categories below it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.outcomes import column_counts
from pipeline.evaluation.verdict import FEW_DOCUMENTS
from pipeline.runtime.documents import PATH_TYPE
from pipeline.stage1_tokenise import mask
from pipeline.tree.taxonomy import LabelPath, joined


@dataclass(frozen=True)
class Categories:
    """One entry for each category, sorted by path, so that parents come before their children."""

    paths: list[LabelPath]
    terms: list[list[str]]
    is_answer: np.ndarray  # whether the model can answer with exactly this path
    is_learnt: np.ndarray  # whether it can answer with this path or one below it
    n_train: np.ndarray
    n_test: np.ndarray
    n_predicted: np.ndarray
    n_right: np.ndarray

    @cached_property
    def needing_attention(self) -> dict[str, np.ndarray]:
        """The categories with each kind of trouble, those with the most test rows first."""
        tested = self.n_test > 0
        kinds = {
            "never_predicted": self.is_learnt & tested & (self.n_predicted == 0),
            "small": self.is_answer & (self.n_train < FEW_DOCUMENTS),
            "unseen": ~self.is_learnt & tested,
            "empty": ~self.is_learnt & ~tested,
        }
        order = np.argsort(-self.n_test, kind="stable")
        return {kind: order[is_so[order]] for kind, is_so in kinds.items()}


def count_categories(evaluation: Evaluation, terms: dict[LabelPath, list[str]]) -> Categories:
    """Count the training documents, the test rows and the answers at or below every category."""
    model, outcomes = evaluation.model, evaluation.outcomes
    tree = outcomes.tree
    nodes = sorted(np.flatnonzero(outcomes.named).tolist(), key=tree.paths.__getitem__)
    paths = [tree.paths[node] for node in nodes]
    above_learnt = outcomes.ancestors[tree.encode(model.taxonomy.leaf_paths)]
    masked = {term for term in set().union(*terms.values()) if mask(term) != term}  # only an older model has any
    return Categories(
        paths=paths,
        terms=[[term for term in terms.get(path, ()) if term not in masked] for path in paths],
        is_answer=model.taxonomy.encode(paths) >= 0,
        is_learnt=column_counts(above_learnt)[nodes] > 0,
        n_train=(above_learnt.T @ np.asarray(model.leaf_sizes, np.int64))[nodes],
        n_test=column_counts(outcomes.true_nodes)[nodes],
        n_predicted=column_counts(outcomes.predicted_nodes)[nodes],
        n_right=column_counts(outcomes.shared_nodes)[nodes],
    )


def category_table(categories: Categories) -> pa.Table:
    """Return the rows of ``categories.parquet``."""
    paths, n_right = categories.paths, categories.n_right
    columns = {
        "path": pa.array(paths, PATH_TYPE),
        "label": pa.array(map(joined, paths), pa.string()),
        "level": pa.array(map(len, paths), pa.int32()),
        "n_train": categories.n_train,
        "n_test": categories.n_test,
        "n_predicted": categories.n_predicted,
        "n_right": n_right,
        "precision": _share(n_right, categories.n_predicted),
        "recall": _share(n_right, categories.n_test),
        "f1": _share(2 * n_right, categories.n_predicted + categories.n_test),
        "terms": pa.array(categories.terms, pa.list_(pa.string())),
    }
    return pa.table(columns)


def _share(part: np.ndarray, whole: np.ndarray) -> pa.Array:
    return pa.array(part / np.maximum(whole, 1), mask=whole == 0)
