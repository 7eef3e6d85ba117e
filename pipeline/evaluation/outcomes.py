"""Each scored row's label and answer, compared, as arrays over one numbering of the categories."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.labels.taxonomy import LabelPath

NEVER = -1.0  # a confidence below every threshold


@dataclass(frozen=True)
class Outcomes:
    """What was asked and what was answered. Node 0 is the root, which stands for no answer."""

    paths: list[LabelPath]  # every node that is known, given or predicted; sorted, so parents come first
    steps: np.ndarray  # (n_nodes, depth): the nodes on each node's path, padded with 0
    truth: np.ndarray  # (n,): each row's given node
    answer: np.ndarray  # (n,): each row's predicted node
    matched: np.ndarray  # (n,): how many steps the two share
    confidence: np.ndarray  # float32 (n,): in the whole answer; NEVER without one
    level_confidence: np.ndarray  # float32 (n, depth + 1), padded with NEVER

    def __len__(self) -> int:
        return len(self.truth)

    @property
    def depth(self) -> np.ndarray:
        """The number of steps to each node."""
        return np.count_nonzero(self.steps, axis=1)

    @property
    def right(self) -> np.ndarray:
        """Whether each row's whole answer is its label."""
        return self.truth == self.answer

    @property
    def in_full(self) -> np.ndarray:
        """The greatest ``--min-confidence`` at which each row is answered without backing off."""
        last = self.level_confidence[np.arange(len(self)), self.depth[self.answer] - 1]
        return np.minimum(last, self.confidence)

    @property
    def doubt(self) -> np.ndarray:
        """The confidence in each row's first claim that its label denies, or NEVER.

        That claim is a step off the label's path, or else that the path ends early. Back-off withdraws it, and
        leaves a right answer or none, at any threshold above this.
        """
        strayed = self.level_confidence[np.arange(len(self)), self.matched]
        first_denied = np.where(self.matched < self.depth[self.answer], strayed, self.in_full)
        return np.where(self.right, np.float32(NEVER), first_denied)


def compare(scored: pa.Table, known: Iterable[LabelPath]) -> Outcomes:
    """Compare the columns true_path and path, on the tree of those paths and the ``known`` ones."""
    given, given_by_row = _distinct(scored["true_path"].combine_chunks())
    answered, answered_by_row = _distinct(scored["path"].combine_chunks())
    paths = sorted({path[:end] for path in {*known, *given, *answered} for end in range(len(path) + 1)})
    number = {path: node for node, path in enumerate(paths)}
    steps = _steps(paths, number)
    truth = np.array([number[path] for path in given], np.int64)[given_by_row]
    answer = np.array([number[path] for path in answered], np.int64)[answered_by_row]
    matched = np.count_nonzero((steps[truth] == steps[answer]) & (steps[truth] > 0), axis=1)
    confidence = np.where(answer > 0, scored["confidence"].to_numpy(), NEVER).astype(np.float32)
    levels = scored["level_confidence"].combine_chunks()
    by_level = _padded(levels, levels.flatten().to_numpy(zero_copy_only=False), steps.shape[1] + 1, NEVER)
    return Outcomes(paths, steps, truth, answer, matched, confidence, by_level)


def _steps(paths: list[LabelPath], number: dict[LabelPath, int]) -> np.ndarray:
    steps = np.zeros((len(paths), max(map(len, paths))), np.int32)
    for node, path in enumerate(paths[1:], 1):
        steps[node] = steps[number[path[:-1]]]
        steps[node, len(path) - 1] = node
    return steps


def _distinct(column: pa.Array) -> tuple[list[LabelPath], np.ndarray]:
    """Return the distinct paths, and each row's position among them, making no Python object for a row."""
    codes = _padded(column, column.flatten().dictionary_encode().indices.to_numpy(), 1, -1)
    first = by_row = np.zeros(len(column), np.int64)
    for level in codes.T:
        keys = by_row * (level.max(initial=0) + 2) + level
        _, first, by_row = np.unique(keys, return_index=True, return_inverse=True)
    return [tuple(path or ()) for path in column.take(first).to_pylist()], by_row


def _padded(lists: pa.Array, values: np.ndarray, least_width: int, padding: float) -> np.ndarray:
    """Lay out ``values``, one for each item of the lists, with a row for each list."""
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    matrix = np.full((len(lists), max(least_width, lengths.max(initial=0))), padding, values.dtype)
    matrix[np.arange(matrix.shape[1]) < lengths[:, None]] = values
    return matrix
