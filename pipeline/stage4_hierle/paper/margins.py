"""The margins that a loss is applied to. Parents share no coordinates, so each parent's can be taken alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.stage4_hierle.paper.design import Design
from pipeline.stage4_hierle.paper.losses import Derivatives, SmoothLoss
from pipeline.tree.taxonomy import Taxonomy, first_children, path_indicator


@dataclass(frozen=True)
class SiblingMargins:
    """At one parent, the linear map from the children's weights to the true child's lead over each sibling."""

    design: Design  # the rows whose paths pass through the parent
    children: np.ndarray  # each row's true child
    n_children: int

    @cached_property
    def truth(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the true children stand in an array of margins. A child is not its own sibling: these do not count."""
        return np.arange(len(self.children)), self.children

    def of(self, weights: np.ndarray) -> np.ndarray:
        """Map weights (width, n_children) to margins (n_rows, n_children)."""
        scores = self.design.times(weights)
        return scores[self.truth][:, None] - scores

    def transposed(self, by_margin: np.ndarray) -> np.ndarray:
        """Apply the transpose of that map to an array that has 0 at the true children."""
        by_score = -by_margin
        by_score[self.truth] = by_margin.sum(axis=1)
        return self.design.sums(by_score)

    def derivatives(self, loss: SmoothLoss, weights: np.ndarray) -> Derivatives:
        """Evaluate a loss at every margin, with 0 at the true children."""
        derivatives = loss(self.of(weights))
        for array in derivatives:
            array[self.truth] = 0
        return derivatives


def margins_by_parent(design: Design, leaves: np.ndarray, tree: Taxonomy) -> Iterator[tuple[int, SiblingMargins]]:
    """Yield each parent that has rows and two children or more, with its margins."""
    first = first_children(tree)
    rows_at = path_indicator(tree)[leaves].tocsc()
    for parent in np.flatnonzero(tree.n_children > 1).tolist():
        bounds = rows_at.indptr[first[parent] : first[parent + 1] + 1]
        if bounds[0] < bounds[-1]:
            children = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
            rows = design.take(rows_at.indices[bounds[0] : bounds[-1]])
            yield parent, SiblingMargins(rows, children, len(bounds) - 1)
