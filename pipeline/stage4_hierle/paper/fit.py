"""HierLE as the paper has it: one of its five losses, tuned on validation rows and decoded from the top down."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from pipeline.errors import InputError
from pipeline.labels.embedding import Embedding
from pipeline.labels.taxonomy import Taxonomy, leaf_steps
from pipeline.stage4_hierle.paper.closed_form import linear, weighted_path
from pipeline.stage4_hierle.paper.decoding import hierarchy_margins, row_blocks, top_down
from pipeline.stage4_hierle.paper.design import make_design
from pipeline.stage4_hierle.paper.losses import MAX_ITER, SOLVERS, TOL, PenaltyPath

logger = logging.getLogger(__name__)

PAPER_LOSSES = ("linear", "weighted", *SOLVERS)
GRID = tuple(10 ** (i / 10) for i in range(-20, 21))
MIN_ROWS_TO_TUNE = 10
MAX_VALIDATION_ROWS = 5000
MAX_WEIGHTS = 200_000_000  # features x nodes; A is dense, and fitting holds a few arrays of its size


@dataclass(frozen=True)
class PaperFit:
    """The fitted map f(x) = coef @ x + intercept into the embedding, with the standardising folded in."""

    embedding: Embedding
    coef: np.ndarray  # (dimension, n_features)
    intercept: np.ndarray  # (dimension,)
    chosen: dict[str, Any]  # the loss, lambda and, for the weighted loss, gamma
    n_iter: int = 1

    def node_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 W (n_features, n_nodes) and b (n_nodes,): ``X @ W + b`` is f(x) times each node's step."""
        W, b = self._node_weights
        # The weighted loss can leave a parent's scores too small for float32. Scaling them alike keeps their order.
        parent = self.embedding.taxonomy.parent
        largest = np.zeros(len(parent))
        np.maximum.at(largest, parent, np.maximum(np.abs(W).max(axis=0, initial=0), np.abs(b)))
        factor = np.maximum(1e-20 / np.maximum(largest[parent], np.finfo(float).tiny), 1)
        return (W * factor).astype(np.float32), (b * factor).astype(np.float32)

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's leaf by the top-down rule."""
        return np.concatenate([top_down(scores, self.embedding.taxonomy) for _, scores in self._scores(X)])

    def margins(self, X: Any, leaves: np.ndarray) -> np.ndarray:
        """Return each row's hierarchy margin for the path to its leaf."""
        tree = self.embedding.taxonomy
        return np.concatenate([hierarchy_margins(scores, leaves[rows], tree) for rows, scores in self._scores(X)])

    def _scores(self, X: Any) -> Iterator[tuple[slice, np.ndarray]]:
        W, b = self._node_weights
        return ((rows, block @ W + b) for rows, block in row_blocks(X, len(b)))

    @cached_property
    def _node_weights(self) -> tuple[np.ndarray, np.ndarray]:
        along = self.embedding.along_steps
        return np.ascontiguousarray(along(self.coef).T), along(self.intercept[:, None])[:, 0]


@dataclass(frozen=True)
class Problem:
    """The paper's objective, apart from the data. A ``lam`` or ``gamma`` of None is to be tuned, if it matters."""

    embedding: Embedding
    loss: str = "linear"
    lam: float | None = None
    gamma: float | None = None
    standardise: bool = True
    tol: float = TOL
    max_iter: int = MAX_ITER

    @property
    def is_tuned(self) -> bool:
        """Whether fitting needs validation rows."""
        return len(self._grid()) > 1

    def fit(
        self, X: Any, leaves: np.ndarray, validation: tuple[Any, np.ndarray] | None = None, seed: int = 0
    ) -> PaperFit:
        """Fit to ``X`` (n, n_features), sparse or dense.

        Given ``validation`` rows and their leaves, tune on those and do not learn from them, as the paper does.
        Otherwise tune on a random fifth of the rows, and then learn from all.
        """
        self._check(X)
        X = csr_array(X) if issparse(X) else X
        values = self._grid()
        if self.is_tuned and validation is None:
            values = [self._tune_on_holdout(X, leaves, values, seed)]
        fits = self._path(X, leaves, values)
        if validation is not None and self.is_tuned:
            fit = _best(fits, *validation, self.embedding.taxonomy)
        else:
            fit = next(fits)
        if fit.n_iter > self.max_iter:
            logger.warning("the %s loss stopped short of its optimum after %d iterations", self.loss, self.max_iter)
        return fit

    def _check(self, X: Any) -> None:
        if self.loss not in PAPER_LOSSES:
            raise InputError(f"the loss {self.loss!r} is unknown: choose from {', '.join(PAPER_LOSSES)}")
        if X.shape[1] * self.embedding.taxonomy.n_nodes > MAX_WEIGHTS:
            raise InputError(
                f"the paper's losses keep a weight for each of {X.shape[1]:,} features at each of "
                f"{self.embedding.taxonomy.n_nodes:,} nodes, which is over the limit of {MAX_WEIGHTS:,}: "
                "screen down to fewer features"
            )

    def _grid(self) -> Sequence[float]:
        """The values of the one parameter that matters, from the one that departs least from the linear loss."""
        if self.loss == "weighted":
            return GRID if self.gamma is None else [self.gamma]
        return GRID[::-1] if self.loss in SOLVERS and self.lam is None else [self.lam or 1.0]

    def _tune_on_holdout(self, X: Any, leaves: np.ndarray, values: Sequence[float], seed: int) -> float:
        if len(leaves) < MIN_ROWS_TO_TUNE:
            return 1.0
        order = np.random.default_rng(seed).permutation(len(leaves))
        held, kept = np.split(order, [min(len(order) // 5, MAX_VALIDATION_ROWS)])
        best = _best(self._path(X[kept], leaves[kept], values), X[held], leaves[held], self.embedding.taxonomy)
        return best.chosen["gamma" if self.loss == "weighted" else "lambda"]

    def _path(self, X: Any, leaves: np.ndarray, values: Sequence[float]) -> Iterator[PaperFit]:
        design = make_design(X, self.standardise)
        embedding = self.embedding

        def fitted(A: np.ndarray, lam: float, n_iter: int = 1, **more: float) -> PaperFit:
            return PaperFit(embedding, *design.unfold(A), {"loss": self.loss, "lambda": lam, **more}, max(n_iter, 1))

        if self.loss == "linear":
            yield fitted(linear(design, leaves, embedding, values[0]), values[0])
        elif self.loss == "weighted":
            lam = self.lam or 1.0
            for gamma, A in zip(values, weighted_path(design, leaves, embedding, values, lam), strict=True):
                yield fitted(A, lam, gamma=gamma)
        else:
            path = PenaltyPath(design, leaves, embedding, self.loss, self.tol, self.max_iter)
            for lam in values:
                A, n_iter = path.solve(lam)
                yield fitted(A, lam, n_iter)


def fit_paper(X: Any, leaves: np.ndarray, tree: Taxonomy, loss: str = "linear", seed: int = 0) -> PaperFit:
    """Fit one of the paper's losses with the paper's settings."""
    return Problem(Embedding(tree), loss).fit(X, leaves, seed=seed)


def _best(fits: Iterator[PaperFit], X: Any, leaves: np.ndarray, tree: Taxonomy) -> PaperFit:
    """The first of the fits with the lowest symmetric loss on the rows whose leaves are known.

    The paper does not name its measure. On its Example 1 this one, which credits a partly right path, chooses
    better than the 0-1 loss does, even as judged by the 0-1 loss.
    """
    steps = leaf_steps(tree)
    lengths = np.array([len(path) for path in tree.leaf_paths])
    steps[np.arange(steps.shape[1]) >= lengths[:, None]] = -1  # a "stops here" child is not counted
    known = leaves >= 0
    X = X[known]
    truth = steps[leaves[known]]
    if not len(truth):
        raise InputError("no validation row has a label of the training tree: check y_val")

    def symmetric_loss(fit: PaperFit) -> int:
        predicted = steps[fit.predict(X)]
        wrong = predicted != truth
        return int(np.sum(predicted[wrong] >= 0) + np.sum(truth[wrong] >= 0))

    return min(fits, key=symmetric_loss)
