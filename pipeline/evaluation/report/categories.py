"""Counts for every category. A category's documents include those of the categories below it."""

from dataclasses import dataclass

import numpy as np

from pipeline.evaluation.outcomes import Outcomes
from pipeline.labels.taxonomy import LabelPath

FEW_DOCUMENTS = 5


@dataclass(frozen=True)
class Categories:
    """One entry for each node of ``Outcomes.paths``; the root's counts are 0."""

    paths: list[LabelPath]
    terms: list[list[str]]
    n_documents: int  # in training, all told
    learnt: np.ndarray  # whether the model can answer with exactly this path
    n_train: np.ndarray
    n_test: np.ndarray
    n_predicted: np.ndarray
    n_right: np.ndarray

    def needing_attention(self) -> dict[str, np.ndarray]:
        """Return the nodes with each kind of trouble, those with the most test rows first."""
        trained, tested = self.n_train > 0, self.n_test > 0
        kinds = {
            "never_predicted": trained & tested & (self.n_predicted == 0),
            "small": self.learnt & (self.n_train < FEW_DOCUMENTS),
            "unseen": ~trained & tested,
            "empty": ~trained & ~tested,
        }
        order = 1 + np.argsort(-self.n_test[1:], kind="stable")
        return {kind: order[mask[order]] for kind, mask in kinds.items()}


def count_categories(
    outcomes: Outcomes, leaf_paths: list[LabelPath], leaf_sizes: np.ndarray, terms: dict[LabelPath, list[str]]
) -> Categories:
    """Count the training documents, the test rows and the answers at or below every node."""
    paths, steps = outcomes.paths, outcomes.steps
    size_of = dict(zip(leaf_paths, leaf_sizes, strict=True))
    shared = np.where(steps[outcomes.truth] == steps[outcomes.answer], steps[outcomes.truth], 0)

    def count(visited: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        counts = np.bincount(visited.ravel(), weights, len(paths)).astype(np.int64)
        counts[0] = 0
        return counts

    return Categories(
        paths=paths,
        terms=[terms.get(path, []) for path in paths],
        n_documents=int(np.sum(leaf_sizes)),
        learnt=np.array([path in size_of for path in paths]),
        n_train=count(steps, np.repeat([size_of.get(path, 0) for path in paths], steps.shape[1])),
        n_test=count(steps[outcomes.truth]),
        n_predicted=count(steps[outcomes.answer]),
        n_right=count(shared),
    )
