"""The paper's five measures, and a few more. ``docs/measures.md`` defines them all."""

from typing import Any

import numpy as np

from pipeline.evaluation.intervals import f_measure
from pipeline.evaluation.outcomes import Outcomes
from pipeline.tree.taxonomy import path_indicator

RANKS = (1, 3, 5)


def measures(outcomes: Outcomes, multi_label: bool = False) -> dict[str, Any]:
    """Return the measures of ``metrics.json``. A row's labels, and its answers, count as a set of categories."""
    n = len(outcomes)
    n_right = int(outcomes.right.sum())
    n_true = outcomes.true_nodes.nnz
    n_predicted = outcomes.predicted_nodes.nnz
    n_shared = outcomes.shared_nodes.nnz
    mentions = (outcomes.labels + outcomes.answers).sum(axis=0)
    first_errors = _first_errors(outcomes)
    sibling_costs, subtree_costs = _node_costs(outcomes)
    return {
        "accuracy": n_right / n,
        "zero_one": (n - n_right) / n,
        "symmetric": (n_true + n_predicted - 2 * n_shared) / n,
        "h_sib": float(sibling_costs[first_errors].sum()) / n,
        "h_sub": float(subtree_costs[first_errors].sum()) / n,
        "h_precision": _share(n_shared, n_predicted),
        "h_recall": _share(n_shared, n_true),
        "h_f": _share(2 * n_shared, n_true + n_predicted),
        "macro_f1": float(np.mean(2 * outcomes.hits.sum(axis=0)[mentions > 0] / mentions[mentions > 0])),
        "level_accuracy": [_share(right, reaching) for right, reaching in level_counts(outcomes)],
        **({"micro_f1": f_measure(outcomes.labels, outcomes.answers).value} if multi_label else {}),
    }


def ranking_measures(ranked: Outcomes) -> dict[str, list[float]]:
    """Return precision and nDCG at each of ``RANKS``. The ideal ranking holds every label, known to a model or not."""
    ranks, n = ranked.ranks, len(ranked)
    found = np.zeros(len(ranks), bool)  # two answers can find one partial label, and only the first counts
    found[np.unique(ranked.rows * ranked.tree.n_leaves + ranked.leaves, return_index=True)[1]] = True
    discounts = 1 / np.log2(np.arange(max(RANKS)) + 2)
    n_labels = ranked.labels.sum(axis=1)[ranked.rows]
    precision, ndcg = [], []
    for k in RANKS:
        counted = found & ranked.answer_right & (ranks < k)
        ideal = np.cumsum(discounts)[np.minimum(n_labels[counted], k) - 1]
        precision.append(int(counted.sum()) / (k * n))
        ndcg.append(float((discounts[ranks[counted]] / ideal).sum()) / n)
    return {"precision_at": precision, "ndcg_at": ndcg}


def level_counts(outcomes: Outcomes) -> list[tuple[int, int]]:
    """Return, for each level, how many rows are right at it, and how many have a label that reaches it."""
    tree, counts = outcomes.tree, []
    steps = path_indicator(tree)  # along the first parents only, so with one category a level
    true_steps = (outcomes.labels @ steps).sign()
    errors = true_steps != (outcomes.answers @ steps).sign()
    for level in range(1, tree.depth.max() + 1):
        at_level = (outcomes.named & (tree.depth == level)).astype(np.int32)
        if (reaching := true_steps @ at_level > 0).any():
            counts.append((int((reaching & (errors @ at_level == 0)).sum()), int(reaching.sum())))
    return counts


def _first_errors(outcomes: Outcomes) -> np.ndarray:
    """Return the first category that is only true or only predicted, for each row that has one."""
    errors = outcomes.true_nodes != outcomes.predicted_nodes
    errors.sort_indices()  # nodes are numbered breadth first
    return errors.indices[errors.indptr[:-1][errors.sum(axis=1) > 0]]


def _node_costs(outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's cost under H(sib) and H(sub).

    The first is its parent's cost over the number of its siblings, itself included. The second is the share of
    all categories that lie in its subtree, itself included.
    """
    tree, named = outcomes.tree, outcomes.named
    levels = [np.flatnonzero(named & (tree.depth == level)) for level in range(1, tree.depth.max() + 1)]
    n_children = np.bincount(tree.parent[named], minlength=tree.n_nodes)
    sibling_costs = np.ones(tree.n_nodes)
    for nodes in levels:
        parents = tree.parent[nodes]
        sibling_costs[nodes] = sibling_costs[parents] / n_children[parents]
    subtree_sizes = named.astype(np.int64)
    for nodes in reversed(levels):
        np.add.at(subtree_sizes, tree.parent[nodes], subtree_sizes[nodes])
    return sibling_costs, subtree_sizes / named.sum()


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
