"""HierLE as the paper has it: one of its five losses, tuned on validation rows and decoded from the top down."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from pipeline.errors import InputError
from pipeline.settings import PAPER_LOSSES
from pipeline.stage4_hierle.paper.closed_form import linear, weighted_path
from pipeline.stage4_hierle.paper.decoding import hierarchy_margins, row_blocks, top_down
from pipeline.stage4_hierle.paper.design import Design, make_design
from pipeline.stage4_hierle.paper.losses import CLOSED_FORM_LOSSES
from pipeline.stage4_hierle.paper.penalties import SPARSE_PENALTIES, penalties_by_parent
from pipeline.stage4_hierle.paper.solvers.path import MAX_ITER, TOL, ClosedFormPath, L2Path, Solver, SparsePath
from pipeline.stage4_hierle.paper.tuning import GRID, SPARSE_GRID, first_nearly_best, symmetric_losses
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import Taxonomy

logger = logging.getLogger(__name__)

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
        blocks = ((hierarchy_margins(scores, tree), leaves[rows]) for rows, scores in self._scores(X))
        return np.concatenate([margins[np.arange(len(own)), own] for margins, own in blocks])

    def leaf_scores(self, X: Any) -> np.ndarray:
        """Return each row's hierarchy margin for every path: (n, n_leaves)."""
        return np.concatenate([hierarchy_margins(scores, self.embedding.taxonomy) for _, scores in self._scores(X)])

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
    penalty: str = "l2"

    @property
    def is_tuned(self) -> bool:
        """Whether fitting needs validation rows."""
        return self._tunes_lam or self._tunes_gamma

    def fit(
        self, X: Any, leaves: np.ndarray, validation: tuple[Any, np.ndarray] | None = None, seed: int = 0
    ) -> PaperFit:
        """Fit to ``X`` (n, n_features), sparse or dense.

        Given ``validation`` rows and their leaves, tune on those and do not learn from them, as the paper does.
        Otherwise tune on a random fifth of the rows, and then learn from all.
        """
        self._check(X)
        X = csr_array(X) if issparse(X) else X
        if self.is_tuned and validation is not None:
            fit = self._tuned(X, leaves, *validation)
        elif self.is_tuned and len(leaves) >= MIN_ROWS_TO_TUNE:
            order = np.random.default_rng(seed).permutation(len(leaves))
            held, kept = np.split(order, [min(len(order) // 5, MAX_VALIDATION_ROWS)])
            chosen = self._tuned(X[kept], leaves[kept], X[held], leaves[held]).chosen
            return replace(self, lam=chosen["lambda"], gamma=chosen.get("gamma")).fit(X, leaves)
        else:
            fit = self._untuned(X, leaves)
        if fit.n_iter > self.max_iter:
            logger.warning("the %s loss stopped short of its optimum after %d iterations", self.loss, self.max_iter)
        return fit

    @property
    def _is_sparse(self) -> bool:
        return self.penalty in SPARSE_PENALTIES

    @property
    def _tunes_lam(self) -> bool:
        return self.lam is None and (self._is_sparse or self.loss not in CLOSED_FORM_LOSSES)

    @property
    def _tunes_gamma(self) -> bool:
        return self.gamma is None and self.loss == "weighted"

    def _check(self, X: Any) -> None:
        if self.loss not in PAPER_LOSSES:
            raise InputError(f"the loss {self.loss!r} is unknown: choose from {', '.join(PAPER_LOSSES)}")
        if X.shape[1] * self.embedding.taxonomy.n_nodes > MAX_WEIGHTS:
            raise InputError(
                f"the paper's losses keep a weight for each of {X.shape[1]:,} features at each of "
                f"{self.embedding.taxonomy.n_nodes:,} nodes, which is over the limit of {MAX_WEIGHTS:,}: "
                "screen down to fewer features"
            )

    def _tuned(self, X: Any, leaves: np.ndarray, X_val: Any, val_leaves: np.ndarray) -> PaperFit:
        """Choose λ, and then γ. A tie goes to the larger λ or the smaller γ."""
        known = val_leaves >= 0
        if not known.any():
            raise InputError("no validation row has a label of the training tree: check y_val")
        X_val, val_leaves = X_val[known], val_leaves[known]

        def losses(fit: PaperFit) -> np.ndarray:
            return symmetric_losses(fit.predict(X_val), val_leaves, self.embedding.taxonomy)

        design = make_design(X, self.standardise)
        if self._tunes_lam and self._is_sparse:
            lams = np.multiply(self._max_lam(design, leaves), SPARSE_GRID).tolist()
            fits = self._fits(design, leaves, lams, [self.gamma or GRID[0]])
            chosen = replace(self, lam=lams[first_nearly_best(map(losses, fits))])
            return chosen._tuned(X, leaves, X_val, val_leaves)
        lams = list(GRID[::-1]) if self._tunes_lam else [self.lam or 1.0]
        gammas = GRID if self._tunes_gamma else [self.gamma or 1.0]
        return min(self._fits(design, leaves, lams, gammas), key=lambda fit: losses(fit).sum())

    def _untuned(self, X: Any, leaves: np.ndarray) -> PaperFit:
        design = make_design(X, self.standardise)
        lam = self.lam or (self._max_lam(design, leaves) / 10 if self._is_sparse else 1.0)
        return next(self._fits(design, leaves, [lam], [self.gamma or 1.0]))

    def _max_lam(self, design: Design, leaves: np.ndarray) -> float:
        """The λ from which a sparse penalty leaves the linear loss no feature."""
        B = -2 * linear(design, leaves, self.embedding)[:, 1:]
        penalties = penalties_by_parent(self.penalty, leaves, self.embedding).values()
        return max(penalty.max_lam(B[penalty.coordinates]) for penalty in penalties) or 1.0

    def _fits(
        self, design: Design, leaves: np.ndarray, lams: Sequence[float], gammas: Sequence[float]
    ) -> Iterator[PaperFit]:
        for path, more in self._paths(design, leaves, gammas):
            for lam in lams:
                A, n_iter = path.solve(lam, self.tol, self.max_iter)
                chosen = {"loss": self.loss, "lambda": lam, **more}
                yield PaperFit(self.embedding, *design.unfold(A), chosen, max(n_iter, 1))

    def _paths(
        self, design: Design, leaves: np.ndarray, gammas: Sequence[float]
    ) -> Iterator[tuple[Solver, dict[str, float]]]:
        """Yield the solver for this loss and penalty or, for the weighted loss, one for each γ."""
        embedding = self.embedding
        penalties = penalties_by_parent(self.penalty, leaves, embedding) if self._is_sparse else {}
        if self.loss == "linear":
            yield ClosedFormPath(linear(design, leaves, embedding), penalties), {}
        elif self.loss == "weighted":
            for gamma, A in zip(gammas, weighted_path(design, leaves, embedding, gammas), strict=True):
                yield ClosedFormPath(A, penalties), {"gamma": gamma}
        elif self._is_sparse:
            yield SparsePath(design, leaves, embedding, self.loss, penalties), {}
        else:
            yield L2Path(design, leaves, embedding, self.loss), {}


def fit_paper(X: Any, leaves: np.ndarray, tree: Taxonomy, loss: str = "linear", seed: int = 0) -> PaperFit:
    """Fit one of the paper's losses with the paper's settings."""
    return Problem(Embedding(tree), loss).fit(X, leaves, seed=seed)
