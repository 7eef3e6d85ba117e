"""The decision rule: from a model's probabilities to each row's paths and status.

A row whose scope score is below the reject rate gets no path. Every other path that the model chose is backed off: it
is cut after its last step whose probability reaches the minimum confidence, but never leaves the category that the row
is known to lie in. Last, a backed-off path is dropped if another path of its row implies it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pipeline.errors import InputError
from pipeline.model.chain import Predictions
from pipeline.tree.taxonomy import LabelPath, Taxonomy, leaf_steps

ROOT = 0  # the node that stands for no path
STATUSES = ("ok", "backed_off", "unsure", "no_evidence", "out_of_scope")
OK, BACKED_OFF, UNSURE, NO_EVIDENCE, OUT_OF_SCOPE = range(len(STATUSES))


@dataclass(frozen=True)
class PredictOptions:
    """The options of a prediction. None of them needs a new fit."""

    top_k: int = 3
    min_confidence: float = 0.0
    explain: bool = False
    reject_rate: float | None = None  # at 0 no row is rejected, but each has its scope score

    def __post_init__(self) -> None:
        if self.top_k < 1:
            raise InputError(f"--top-k takes a whole number from 1 up, not {self.top_k}")
        if not 0 <= self.min_confidence <= 1:
            raise InputError(f"--min-confidence takes a number from 0 to 1, not {self.min_confidence}")
        if self.reject_rate is not None and not 0 <= self.reject_rate < 1:
            raise InputError(f"--reject-rate takes a share from 0 to below 1, such as 0.05, not {self.reject_rate}")


@dataclass(frozen=True)
class Decisions:
    """The paths given to each of n rows, best first. With one label a row, k is 1."""

    nodes: np.ndarray  # (n, k): where each path ends, as in ``branch_paths``, padded with ROOT
    confidences: np.ndarray  # float32 (n, k), padded with NaN
    level_confidence: np.ndarray  # float32 (n, depth): of the first path's steps, padded with NaN
    statuses: np.ndarray  # (n,): a place in STATUSES, which describes the first path
    is_known: np.ndarray  # (n,): the first path is the category that the row was known to lie in


def decide(
    tree: Taxonomy, predictions: Predictions, options: PredictOptions, within: np.ndarray | None = None
) -> Decisions:
    """Apply the rule to every row. ``within`` is what the model was given."""
    leaves, confidences, level_confidence = chosen_paths(predictions)
    is_rejected = np.zeros(len(leaves), bool)
    if options.reject_rate is not None:
        assert predictions.scope_scores is not None, "BatchPredictor refuses a model that cannot reject"
        is_rejected = predictions.scope_scores < np.float64(options.reject_rate)

    depths, is_whole, confidences = _backed_off(confidences, level_confidence, options.min_confidence)
    has_no_path = (leaves < 0) | is_rejected[:, None]
    depths[has_no_path] = 0
    nodes = _steps_from_root(tree)[leaves, depths]
    is_known = np.zeros(nodes.shape, bool)
    if within is not None:
        known = np.broadcast_to(within[:, None], nodes.shape)
        is_cut = (known > ROOT) & ~has_no_path & ~is_whole
        pairs = zip(nodes[is_cut].tolist(), known[is_cut].tolist(), strict=True)
        is_known[is_cut] = [limit not in _nodes_above(tree, node) for node, limit in pairs]
        nodes[is_known], confidences[is_known] = known[is_known], 1
    nodes[_is_implied(tree, nodes, is_whole)] = ROOT

    rows = np.arange(len(nodes))
    order = np.argsort(nodes == ROOT, axis=1, kind="stable")  # closes the gaps that dropped paths leave
    first = order[:, 0]
    is_step_given = np.arange(level_confidence.shape[2]) < depths[rows, first, None]
    statuses = np.select(
        [is_rejected, leaves[:, 0] < 0, nodes[rows, first] == ROOT, is_whole[rows, first]],
        [OUT_OF_SCOPE, NO_EVIDENCE, UNSURE, OK],
        BACKED_OFF,
    )
    return Decisions(
        nodes=np.take_along_axis(nodes, order, axis=1),
        confidences=np.take_along_axis(np.where(nodes == ROOT, np.nan, confidences), order, axis=1),
        level_confidence=np.where(is_step_given, level_confidence[rows, first], np.nan),
        statuses=statuses,
        is_known=is_known[rows, first],
    )


def chosen_paths(predictions: Predictions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leaves that the model chose (n, k), padded with -1, with their own and their steps' probabilities."""
    k = predictions.n_chosen.max(initial=1)
    leaves = np.where(np.arange(k) < predictions.n_chosen[:, None], predictions.leaves[:, :k], -1)
    return leaves, predictions.confidences[:, :k], predictions.level_confidence[:, :k]


def _backed_off(confidences: np.ndarray, levels: np.ndarray, min_confidence: float) -> tuple[np.ndarray, ...]:
    """Cut paths after their last step that reaches ``min_confidence``. ``levels`` has the steps, padded with NaN.

    Returns how many steps each keeps, whether it stands whole, and the confidence of what is left, or NaN.
    """
    threshold = np.float64(min_confidence)  # not rounded to float32, so that no confidence given is below it
    depths = np.logical_and.accumulate(levels >= threshold, axis=-1).sum(axis=-1)
    lengths = np.count_nonzero(~np.isnan(levels), axis=-1)
    # A category may have others below it. To be sure of "here or below" is then not yet to be sure of "here".
    is_whole = (depths == lengths) & (depths > 0) & (confidences >= threshold)
    last_step = np.take_along_axis(levels, depths[..., None] - 1, axis=-1)[..., 0]
    return depths, is_whole, np.select([is_whole, depths > 0], [confidences, last_step], np.float32("nan"))


def _is_implied(tree: Taxonomy, nodes: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Mark the backed-off paths that repeat an earlier path of their row, or lie above another by any route."""
    is_implied = np.zeros(nodes.shape, bool)
    is_given = nodes != ROOT
    is_cut = is_given & ~is_whole
    for row in np.flatnonzero(is_cut.any(axis=1) & (is_given.sum(axis=1) > 1)):
        given = nodes[row].tolist()
        above = {ancestor for node in given for ancestor in _nodes_above(tree, node)}
        for place in np.flatnonzero(is_cut[row]):
            is_implied[row, place] = given[place] in above or given[place] in given[:place]
    return is_implied


@lru_cache(maxsize=2**16)
def _nodes_above(tree: Taxonomy, node: int) -> list[int]:
    path, numbers = branch_paths(tree)[node], tree.branch_numbers
    return [numbers[above] for above in tree.ancestors_of(path) - {path} if above in numbers]


@lru_cache(maxsize=2)
def branch_paths(tree: Taxonomy) -> list[LabelPath]:
    """Return the path of each node, and then of each further parent that no leaf's path goes through."""
    return [*tree.paths, *(path for path, number in tree.branch_numbers.items() if number >= tree.n_nodes)]


@lru_cache(maxsize=2)
def _steps_from_root(tree: Taxonomy) -> np.ndarray:
    """Return (n_leaves, 1 + depth): the root, and then the nodes down to each leaf."""
    return np.pad(leaf_steps(tree), ((0, 0), (1, 0)))
