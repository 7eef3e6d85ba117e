"""HierLE as the paper has it: one of its five losses, tuned on validation rows and decoded from the top down."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.stage4_hierle.paper.closed_form import CLOSED_FORM_LOSSES, paper_b, weighted_bs
from pipeline.stage4_hierle.paper.decoding import hierarchy_margins, in_blocks
from pipeline.stage4_hierle.paper.design import Design, make_design
from pipeline.stage4_hierle.paper.objective import parents, penalties_by_parent
from pipeline.stage4_hierle.paper.solvers import regularisation_path
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import Taxonomy, leaf_steps

logger = logging.getLogger(__name__)

TOL, MAX_ITER = 1e-4, 1000
GRID = tuple(10 ** (i / 10) for i in range(-20, 21))  # the paper's
SPARSE_GRID = tuple(10 ** (-i / 10) for i in range(1, 26))  # shares of the λ that keeps no feature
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

    def leaf_scores(self, X: Any) -> np.ndarray:
        """Return each row's hierarchy margin for every path: (n, n_leaves). The highest is the top-down rule's."""
        W, b = self._node_weights
        return hierarchy_margins(X @ W + b, self.embedding.taxonomy)

    def predict(self, X: Any) -> np.ndarray:
        return in_blocks(lambda rows: self.leaf_scores(rows).argmax(axis=1), self.embedding.taxonomy.n_nodes, X)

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

    def fit(
        self, X: Any, leaves: np.ndarray, validation: tuple[Any, np.ndarray] | None = None, seed: int = 0
    ) -> PaperFit:
        """Fit to ``X`` (n, n_features), which is CSR or dense.

        Given ``validation`` rows and their leaves, tune on those and do not learn from them, as the paper does.
        Otherwise tune on a random fifth of the rows, and then learn from all.
        """
        n_nodes = self.embedding.taxonomy.n_nodes
        if X.shape[1] * n_nodes > MAX_WEIGHTS:
            raise InputError(
                f"the paper's losses keep a weight for each of {X.shape[1]:,} features at each of {n_nodes:,} nodes, "
                f"which is over the limit of {MAX_WEIGHTS:,}: screen down to fewer features"
            )
        if self.is_tuned and validation is None and len(leaves) >= MIN_ROWS_TO_TUNE:
            order = np.random.default_rng(seed).permutation(len(leaves))
            held, kept = np.split(order, [min(len(order) // 5, MAX_VALIDATION_ROWS)])
            chosen = self._tuned(make_design(X[kept], self.standardise), leaves[kept], X[held], leaves[held]).chosen
            return replace(self, lam=chosen["lambda"], gamma=chosen.get("gamma")).fit(X, leaves)
        design = make_design(X, self.standardise)
        if self.is_tuned and validation is not None:
            fit = self._tuned(design, leaves, *validation)
        else:
            lam = self.lam or (1.0 if self.penalty == "l2" else self._max_lam(design, leaves) / 10)
            fit = next(self._fits(design, leaves, [lam], [self.gamma or 1.0]))
        if fit.n_iter > self.max_iter:
            logger.warning("the %s loss stopped short of its optimum after %d iterations", self.loss, self.max_iter)
        return fit

    @property
    def is_tuned(self) -> bool:
        """Whether fitting needs validation rows."""
        return self._tunes_lam or (self.gamma is None and self.loss == "weighted")

    @property
    def _tunes_lam(self) -> bool:
        return self.lam is None and (self.penalty != "l2" or self.loss not in CLOSED_FORM_LOSSES)

    def _tuned(self, design: Design, leaves: np.ndarray, X_val: Any, val_leaves: np.ndarray) -> PaperFit:
        """Choose λ, and then γ. A tie goes to the larger λ or the smaller γ."""
        known = val_leaves >= 0
        if not known.any():
            raise InputError("no validation row has a label of the training tree: check y_val")
        X_val, val_leaves = X_val[known], val_leaves[known]

        def losses(fit: PaperFit) -> np.ndarray:
            return symmetric_losses(fit.predict(X_val), val_leaves, self.embedding.taxonomy)

        lams = list(GRID[::-1]) if self._tunes_lam else [self.lam or 1.0]
        gammas = GRID if self.gamma is None else [self.gamma]
        if self._tunes_lam and self.penalty != "l2":
            lams = np.multiply(self._max_lam(design, leaves), SPARSE_GRID).tolist()
            lams = [lams[first_nearly_best(map(losses, self._fits(design, leaves, lams, gammas[:1])))]]
        return min(self._fits(design, leaves, lams, gammas), key=lambda fit: losses(fit).sum())

    def _max_lam(self, design: Design, leaves: np.ndarray) -> float:
        """The λ from which a sparse penalty leaves the linear loss no feature."""
        B = paper_b(design, leaves, self.embedding)[:, 1:]
        penalties = penalties_by_parent(self.penalty, leaves, self.embedding).values()
        return max(penalty.max_lam(B[penalty.coordinates]) for penalty in penalties) or 1.0

    def _fits(
        self, design: Design, leaves: np.ndarray, lams: Sequence[float], gammas: Sequence[float]
    ) -> Iterator[PaperFit]:
        """Yield a fit for each λ and, under the weighted loss, each γ."""
        embedding = self.embedding

        def fit(A: np.ndarray, lam: float, n_iter: int = 1, **more: float) -> PaperFit:
            return PaperFit(embedding, *design.unfold(A), {"loss": self.loss, "lambda": lam, **more}, max(n_iter, 1))

        if self.loss == "linear":
            B = paper_b(design, leaves, embedding)
            yield from (fit(self._minimiser(B, lam, leaves), lam) for lam in lams)
        elif self.loss == "weighted":
            for gamma, B in zip(gammas, weighted_bs(design, leaves, embedding, gammas), strict=True):
                yield from (fit(self._minimiser(B, lam, leaves), lam, gamma=gamma) for lam in lams)
        else:
            parts, shape = parents(design, leaves, embedding, self.penalty), (embedding.dimension, design.width)
            path = regularisation_path(parts, shape, self.loss, lams, self.tol, self.max_iter)
            yield from (fit(A, lam, n_iter) for lam, (A, n_iter) in zip(lams, path, strict=True))

    def _minimiser(self, B: np.ndarray, lam: float, leaves: np.ndarray) -> np.ndarray:
        """The closed form: A is -B/2λ, with B soft-thresholded under a sparse penalty."""
        A = B / (-2 * lam)
        if self.penalty != "l2":
            for penalty in penalties_by_parent(self.penalty, leaves, self.embedding).values():
                A[penalty.coordinates] = penalty.minimiser(B[penalty.coordinates], lam)
        return A


def symmetric_losses(predicted: np.ndarray, truth: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """For each row, count the nodes that are on just one of the paths to its predicted and its true leaf.

    The paper does not name its measure. On its Example 1 this one, which credits a partly right path, chooses
    better than the 0-1 loss does, even as judged by the 0-1 loss.
    """
    steps = leaf_steps(tree)
    lengths = np.array([len(path) for path in tree.leaf_paths])
    steps[np.arange(steps.shape[1]) >= lengths[:, None]] = -1  # a "stops here" child is not counted
    wrong = steps[predicted] != steps[truth]
    return np.sum(wrong & (steps[predicted] >= 0), axis=1) + np.sum(wrong & (steps[truth] >= 0), axis=1)


def first_nearly_best(losses: Iterable[np.ndarray]) -> int:
    """The one-standard-error rule: find the first fit whose rows' losses are not clearly above the best fit's.

    The best fit itself tends to keep many features that do neither good nor harm.
    """
    by_fit = np.array(list(losses))
    excess = by_fit - by_fit[by_fit.sum(axis=1).argmin()]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(excess.shape[1])))
