"""Finding a category that is its own ancestor."""

from collections.abc import Callable, Hashable, Iterable
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def find_cycle(starts: Iterable[Node], parents_of: Callable[[Node], list[Node]]) -> list[Node]:
    """Return a cycle at or above some nodes, each a parent of the next and the last the same as the first; or []."""
    parents: dict[Node, list[Node]] = {}
    waiting = list(starts)
    while waiting:
        node = waiting.pop()
        if node not in parents:
            parents[node] = parents_of(node)
            waiting += parents[node]
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        return error.args[1]
    return []
