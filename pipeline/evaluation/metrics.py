"""The paper's five measures, and a few more, from counts of (true path, predicted path)."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath

Pairs = Mapping[tuple[LabelPath, LabelPath], int]


def scores(pairs: Pairs, known: Iterable[LabelPath]) -> dict[str, Any]:
    """Score answers on the tree of the ``known`` paths, extended by any other path in ``pairs``.

    ``pairs`` counts the documents of each (true path, predicted path), so batches are merged by adding counters.
    A path is the set of its named nodes, without the root; an empty answer has none.

    Returns
    -------
    accuracy, zero_one
        The shares of whole paths that are right, and wrong.
    symmetric
        The mean number of nodes on just one of the two paths.
    h_sib, h_sub
        The mean cost of the first such node in breadth-first order; see ``_node_costs``.
    h_precision, h_recall, h_f
        Shared nodes over predicted nodes, over true nodes, and the harmonic mean of the two.
    macro_f1
        The mean F1 of the whole paths that occur as a truth or as an answer.
    level_accuracy
        For each level, the share of the documents that reach it whose answer is right down to it.
    """
    n = sum(pairs.values())
    if not n:
        raise InputError("there is nothing to score: give at least one labelled row")
    by_siblings, by_subtree = _node_costs(chain(known, *pairs))
    right = true_nodes = predicted_nodes = 0
    h_sib = h_sub = 0.0
    agreeing: Counter[int] = Counter()
    reaching: Counter[int] = Counter()
    for (truth, answer), count in pairs.items():
        shared = _shared_levels(truth, answer)
        agreeing[shared] += count
        reaching[len(truth)] += count
        true_nodes += count * len(truth)
        predicted_nodes += count * len(answer)
        if truth == answer:
            right += count
        else:
            first = min(path[: shared + 1] for path in (truth, answer) if len(path) > shared)
            h_sib += count * by_siblings[first]
            h_sub += count * by_subtree[first]
    shared_nodes = sum(levels * count for levels, count in agreeing.items())
    return {
        "accuracy": right / n,
        "zero_one": (n - right) / n,
        "symmetric": (true_nodes + predicted_nodes - 2 * shared_nodes) / n,
        "h_sib": h_sib / n,
        "h_sub": h_sub / n,
        "h_precision": _share(shared_nodes, predicted_nodes),
        "h_recall": _share(shared_nodes, true_nodes),
        "h_f": _share(2 * shared_nodes, true_nodes + predicted_nodes),
        "macro_f1": _macro_f1(pairs),
        "level_accuracy": [
            _share(_at_least(agreeing, level), _at_least(reaching, level)) for level in range(1, max(reaching) + 1)
        ],
    }


def _node_costs(paths: Iterable[LabelPath]) -> tuple[dict[LabelPath, float], dict[LabelPath, float]]:
    """Each node's cost under H(sib) and H(sub).

    The first is its parent's cost over the number of its siblings, itself included. The second is the share of
    all nodes that lie in its subtree, itself included.
    """
    nodes = {path[:end] for path in set(paths) for end in range(1, len(path) + 1)}
    n_children = Counter(node[:-1] for node in nodes)
    subtree_size = Counter(node[:end] for node in nodes for end in range(1, len(node) + 1))
    by_siblings: dict[LabelPath, float] = {(): 1.0}
    for node in sorted(nodes, key=len):
        by_siblings[node] = by_siblings[node[:-1]] / n_children[node[:-1]]
    return by_siblings, {node: size / len(nodes) for node, size in subtree_size.items()}


def _shared_levels(one: LabelPath, other: LabelPath) -> int:
    level = 0
    while level < min(len(one), len(other)) and one[level] == other[level]:
        level += 1
    return level


def _macro_f1(pairs: Pairs) -> float:
    mentions: Counter[LabelPath] = Counter()
    for (truth, answer), count in pairs.items():
        mentions[truth] += count
        mentions[answer] += count
    f1 = [2 * pairs.get((path, path), 0) / count for path, count in sorted(mentions.items()) if path and count]
    return _share(sum(f1), len(f1))


def _at_least(counts: Counter[int], level: int) -> int:
    return sum(count for levels, count in counts.items() if levels >= level)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
