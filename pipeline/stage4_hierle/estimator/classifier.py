"""HierLE as a scikit-learn estimator."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from pipeline.errors import InputError
from pipeline.reading.estimator_input import check_indices, read_targets
from pipeline.settings import PAPER_LOSSES
from pipeline.stage4_hierle.estimator.kernel_map import KERNELS, Kernel, KernelMap
from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import path_matrix, scoring_tree
from pipeline.stage4_hierle.margin.solver import Shard, Solver
from pipeline.stage4_hierle.paper.closed_form import CLOSED_FORM_LOSSES
from pipeline.stage4_hierle.paper.decoding import in_blocks
from pipeline.stage4_hierle.paper.fit import MAX_ITER, TOL, PaperFit, Problem
from pipeline.stage4_hierle.paper.objective import PENALTIES
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.embedding import DELTA, Embedding
from pipeline.tree.taxonomy import Taxonomy

LOSSES = (*PAPER_LOSSES, "margin")
_ITERATED = tuple(loss for loss in LOSSES if loss not in CLOSED_FORM_LOSSES)
# Each is a positive number or None, and only these losses use it.
_USED_BY = {"lam": PAPER_LOSSES, "gamma": ("weighted",), "C": ("margin",), "tol": _ITERATED, "max_iter": _ITERATED}
log = logging.getLogger(__name__)


@dataclass(eq=False, repr=False)
class HierLEClassifier(ClassifierMixin, BaseEstimator):
    """Angle-based hierarchical classification by exact label embedding.

    Learns a linear map f(x) = Ax into the embedding of the tree, then walks down from the root, always to the child
    whose point has the greatest inner product with f(x). The defaults are the paper's.

    In every method, ``X`` is an array or a sparse matrix (n, n_features). ``y`` has n paths: sequences of names, labels
    joined by ``" > "``, numbers, or a table with one column a level. Parameters, rows or labels that cannot be used
    raise ``ValueError``. Before ``fit``, the other methods raise ``NotFittedError``.

    Parameters
    ----------
    loss : {"linear", "weighted", "hinge", "exponential", "deviance", "margin"}, default "linear"
        The first two have a closed form. The last is not the paper's: it scores whole paths and takes the best,
        uses X as given, which should have rows of length about 1, and tunes nothing.
    penalty : {"l2", "l1", "group"}, default "l2"
        The paper's ‖A‖², or that plus a norm that sets weights to zero: single entries of A under "l1", and all of
        a feature's weights at one parent under "group". The margin loss takes only "l2".
    kernel : {"rbf", "laplacian", "poly", "cosine"} or callable, optional
        Learn a map that is not linear. A callable takes two matrices of rows and returns their kernel matrix, as
        for ``sklearn.svm.SVC``. The kernel is exact up to 1,000 rows, and a Nyström approximation beyond.
    taxonomy : Taxonomy, optional
        The tree, which may have leaves without rows. By default it is made from the labels.
    lam : float, optional
        The penalty λ. By default it is chosen on validation rows; in the closed forms with "l2" it only
        scales A, and is 1.
    gamma : float, optional
        The exponent γ of the weighted loss, and not a kernel's width. By default it is chosen on validation rows.
    delta : float or sequence of float, default √5
        See ``Embedding``.
    standardise : bool, default True
        Give each feature the mean 0 and the variance 1 for fitting. Sparse input stays sparse.
    C : float, optional
        The weight of the margin loss against its penalty. By default 0.5.
    tol : float, optional
        A solver stops when its objective is provably within this share of the minimum, by default 1e-4. The margin
        loss stops when the mean KKT violation is below this.
    max_iter : int, optional
        A solver that needs more iterations than this stops with a warning.
    random_state : int, RandomState or None, default 0
        Draws the validation rows, and a kernel's landmarks.

    Attributes
    ----------
    taxonomy_ : Taxonomy
    embedding_ : Embedding
    classes_ : ndarray
        The leaves' labels, in the form that ``fit`` was given, and in the order of ``decision_function``.
    coef_ : ndarray (n_leaves - 1, n_features)
    intercept_ : ndarray (n_leaves - 1,)
        The fitted A, with the standardising folded in: f(x) = ``coef_ @ x + intercept_``. Under the margin loss they
        give the scores of ``taxonomy_.leaf_paths`` instead, and ``coef_`` is a csr_array with a row for each. With a
        kernel, the columns are those of its feature map and not of X.
    lam_, gamma_ : float or None
        The values used.
    n_iter_ : int

    Examples
    --------
    >>> X, paths = [[2, 1, 0], [2, 0, 1], [0, 0, 0]], [["Food", "Fruit"], ["Food", "Nuts"], ["Gifts"]]
    >>> HierLEClassifier().fit(X, paths).predict([[2, 0, 2]])
    [['Food', 'Nuts']]
    >>> model = HierLEClassifier().fit([[1, 0], [0, 1]], ["Food > Fruit", "Gifts"])
    >>> model.hierarchy_margin([[0, 1], [0, 1]], ["Gifts", "Food > Fruit"]).tolist()
    [4.0, -4.0]
    """

    loss: str = "linear"
    _: KW_ONLY
    penalty: str = "l2"
    kernel: Kernel | None = None
    taxonomy: Taxonomy | None = None
    lam: float | None = None
    gamma: float | None = None
    delta: float | Sequence[float] = DELTA
    standardise: bool = True
    C: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    random_state: Any = 0

    def fit(self, X: Any, y: Any, X_val: Any = None, y_val: Any = None) -> "HierLEClassifier":
        """Learn from rows of features and their paths, of two classes or more.

        ``X_val`` and ``y_val`` are rows for choosing λ or γ, which are never learnt from. By default a random fifth of
        ``X`` is held out for that, and the final fit uses all of ``X``.
        """
        _check_parameters(self)
        if (X_val is None) != (y_val is None):
            raise InputError("X_val and y_val belong together: give both, or neither")
        X = self._checked(X, reset=True)
        targets = read_targets(y, X.shape[0], self.taxonomy)
        tree = self.taxonomy or Taxonomy(targets.paths)
        if tree.n_leaves < 2:
            raise InputError("y has only one class: give rows of at least two")
        leaves = targets.known_leaves(tree)
        self.taxonomy_ = tree
        self.embedding_ = Embedding(tree, self.delta)
        self._kernel_map = self._fit_kernel_map(X)
        self._fit = self._solve(self._mapped(X), leaves, X_val, y_val)
        self.coef_, self.intercept_, self.n_iter_ = self._fit.coef, self._fit.intercept, self._fit.n_iter
        chosen = self._fit.chosen if isinstance(self._fit, PaperFit) else {}
        self.lam_, self.gamma_ = chosen.get("lambda"), chosen.get("gamma")
        self._labels = targets.by_leaf(tree)
        self._as_list = isinstance(targets.given, list)
        self._class_leaves = _sorted_order(self._labels)
        self.classes_ = self._labels[self._class_leaves]
        return self

    def predict(self, X: Any) -> Any:
        """Return each row's path, in the form that ``fit`` was given."""
        leaves = self._leaves(X)
        labels = self._labels[leaves]
        return [label[:] for label in labels] if self._as_list else labels

    def decision_function(self, X: Any) -> np.ndarray:
        """Return (n, n_classes): each path's hierarchy margin or, under the margin loss, its score.

        The columns follow ``classes_``, and the class predicted has the highest. For two classes the result is (n,):
        the second's score less the first's, as everywhere in scikit-learn.
        """
        X = self._features(X)
        scores = in_blocks(self._fit.leaf_scores, self.taxonomy_.n_nodes, X)
        # Ties go by name, which may not be the order of classes_. The least step up decides them here too.
        best = scores.max(axis=1)
        is_tied = np.sum(scores == best[:, None], axis=1) > 1
        scores[np.arange(len(scores)), scores.argmax(axis=1)] = np.where(is_tied, np.nextafter(best, np.inf), best)
        scores = scores[:, self._class_leaves]
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of rows whose whole path is right. A path that is not in the tree counts as a mistake."""
        leaves = self._leaves(X)
        truth = read_targets(y, len(leaves), self.taxonomy).leaves(self.taxonomy_)
        return float(np.average(leaves == truth, weights=sample_weight))

    def hierarchy_margin(self, X: Any, y: Any) -> np.ndarray:
        """Return the paper's M(f(x), y) for each row: positive where ``y`` beats every other path."""
        X = self._features(X)
        leaves = read_targets(y, X.shape[0], self.taxonomy).known_leaves(self.taxonomy_)
        return in_blocks(self._margins, self.taxonomy_.n_nodes, X, leaves)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit_kernel_map(self, X: Any) -> KernelMap | None:
        if self.kernel is None or self.kernel == "linear":
            return None
        whiten, unit_rows = self.standardise and self.loss in CLOSED_FORM_LOSSES, self.loss == "margin"
        return KernelMap(X, self.kernel, self._seed(), standardise=self.standardise, whiten=whiten, unit_rows=unit_rows)

    def _solve(self, X: Any, leaves: np.ndarray, X_val: Any, y_val: Any) -> "PaperFit | WholePathFit":
        embedding, seed = self.embedding_, self._seed()
        if self.loss == "margin":
            return WholePathFit(X, leaves, embedding, seed=seed, C=self.C, tol=self.tol, max_iter=self.max_iter)
        standardise = self.standardise and self._kernel_map is None
        tol, max_iter = self.tol or TOL, self.max_iter or MAX_ITER
        problem = Problem(embedding, self.loss, self.lam, self.gamma, standardise, tol, max_iter, self.penalty)
        validation = None
        if X_val is not None and problem.is_tuned:
            X_val = self._mapped(self._checked(X_val))
            validation = X_val, read_targets(y_val, X_val.shape[0], self.taxonomy).leaves(self.taxonomy_)
        return problem.fit(X, leaves, validation, seed)

    def _leaves(self, X: Any) -> np.ndarray:
        X = self._features(X)
        return in_blocks(lambda rows: self._fit.leaf_scores(rows).argmax(axis=1), self.taxonomy_.n_nodes, X)

    def _margins(self, X: Any, leaves: np.ndarray) -> np.ndarray:
        """The paper's scores are margins already. Under the margin loss, take the lead over the best other leaf."""
        scores, own = self._fit.leaf_scores(X), (np.arange(len(leaves)), leaves)
        margins, scores[own] = scores[own], -np.inf
        return margins if isinstance(self._fit, PaperFit) else margins - scores.max(axis=1)

    def _features(self, X: Any) -> Any:
        check_is_fitted(self, "classes_")
        return self._mapped(self._checked(X))

    def _mapped(self, X: Any) -> Any:
        return X if self._kernel_map is None else self._kernel_map.transform(X)

    def _checked(self, X: Any, reset: bool = False) -> Any:
        check_indices(X)
        X = validate_data(self, X, accept_sparse="csr", dtype=(np.float64, np.float32), reset=reset)
        if issparse(X):
            X = csr_array(X, copy=True)
            X.sum_duplicates()  # the solvers and the standardising expect each column once in a row
        return X

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31))


def _check_parameters(model: HierLEClassifier) -> None:
    """Raise InputError for a value that cannot be used, and warn of one that the loss ignores."""
    loss, penalty, kernel, taxonomy = model.loss, model.penalty, model.kernel, model.taxonomy
    if loss not in LOSSES:
        raise InputError(f"the loss {loss!r} is unknown: choose from {', '.join(LOSSES)}")
    if penalty not in PENALTIES:
        raise InputError(f"the penalty {penalty!r} is unknown: choose from {', '.join(PENALTIES)}")
    if loss == "margin" and penalty != "l2":
        raise InputError(f'the loss "margin" has only the penalty l2: for {penalty}, choose another, such as "hinge"')
    if not (kernel is None or callable(kernel) or (isinstance(kernel, str) and kernel in KERNELS)):
        raise InputError(f"the kernel {kernel!r} is unknown: choose from {', '.join(KERNELS)}, or pass a function")
    if not isinstance(taxonomy, Taxonomy | None):
        raise InputError(f"taxonomy takes a Taxonomy, not a {type(taxonomy).__name__}: use Taxonomy(paths)")
    for name, losses in _USED_BY.items():
        if (value := getattr(model, name)) is None:
            continue
        kind, described = (Integral, "whole number") if name == "max_iter" else (Real, "number")
        if not (isinstance(value, kind) and 0 < float(value) < np.inf):
            raise InputError(f"{name} takes a positive {described} or None, not {value!r}")
        if loss not in losses:
            message = f"the loss {loss!r} ignores {name}, which belongs to {', '.join(losses)}: leave it out"
            if name == "gamma" and kernel is not None:
                message += ". To set a kernel's width, pass a function, such as functools.partial(rbf_kernel, gamma=2)"
            warnings.warn(message, stacklevel=3)


def _sorted_order(labels: np.ndarray) -> np.ndarray:
    """The order in which scikit-learn's measures expect numbers and strings. Paths stay in the tree's order."""
    kinds = {str if isinstance(label, str) else Real if isinstance(label, Real) else None for label in labels.tolist()}
    return np.argsort(labels) if kinds in ({str}, {Real}) else np.arange(len(labels))


class WholePathFit:
    """The margin loss, in the shape of a ``PaperFit``. The ``options`` that are not None are the solver's."""

    def __init__(self, X: Any, leaves: np.ndarray, embedding: Embedding, **options: Any) -> None:
        options = {name: value for name, value in options.items() if value is not None}
        labels = Labels(np.arange(len(leaves) + 1), leaves.astype(np.int32))
        shard = Shard(csr_array(X, dtype=np.float32), labels, np.arange(len(leaves)))
        tree = scoring_tree(embedding.taxonomy, embedding.spread)
        solver = Solver(tree, **options)
        solution = solver.solve(shard)
        if not solution.converged:
            log.warning(
                "the margin loss stopped short of its optimum after %d passes: scale the rows to length 1, or lower C",
                solution.n_iter,
            )
        by_node = solver.product(shard, solution.averaged)
        self._weights = Weights.from_csr(by_node, None, tree.parent)
        self.coef = path_matrix(tree)[: tree.n_leaves] @ by_node.T  # sparse (n_leaves, n_features)
        self.intercept, self.n_iter = np.zeros(tree.n_leaves), solution.n_iter

    def leaf_scores(self, X: Any) -> np.ndarray:
        """Return each row's score for every leaf: (n, n_leaves)."""
        return self._weights.scores(csr_array(X, dtype=np.float32))[:, : len(self.intercept)].astype(float)
