"""A pass over the rows, on any number of threads, with a result that does not depend on that number.

The rows are taken in blocks. First every row of a block is updated against the same weights, each thread taking some
of the rows. Then the changes are written in the rows' order, each thread taking some of the terms.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.margin.duals import N_ADMITTED, Problem, Subproblem, update_row
from pipeline.stage4_hierle.margin.working_weights import Capacity, Changes, Writer, write_block
from pipeline.stage4_hierle.weights.layout import Packed
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.stage4_hierle.weights.scoring import Scores, prefetch_rows

UPDATE, WRITE = 1, 2  # the two phases of a block
MAX_BLOCK_SIZE = 256
ROWS_PER_CALL = 4096  # of a lone thread, which shows progress and heeds signals between calls
# The work of an entry is counted in weights read: one for each node, and a fixed part.
FIXED_WORK, MAX_WORK = 500, 4000
MIN_WORK_PER_THREAD = 3_000_000  # in a block; with less, waking a thread costs more than it saves


class Worker(NamedTuple):
    """One thread's room."""

    scores: Scores
    subproblem: Subproblem
    writer: Writer


class Passes:
    """Runs the passes of one fit. Close it to end its threads."""

    def __init__(self, problem: Problem, weights: Weights, capacity: Capacity, block_size: int, workers: int) -> None:
        rows, tree = problem.rows, problem.tree
        entries_per_block = block_size * len(rows.terms) // len(problem.violations)
        n_negatives, n_nodes = problem.duals.values.shape[1], len(tree.parent)
        work_per_block = entries_per_block * min(FIXED_WORK + n_nodes, MAX_WORK)
        n_threads = int(np.clip(work_per_block // MIN_WORK_PER_THREAD, 1, workers))
        self._fixed = problem, weights.packed, capacity
        self._block_size = block_size
        self._pool = ThreadPoolExecutor(max(n_threads - 1, 1))
        self._workers = [
            Worker(
                Scores.allocate(rows, n_nodes, tree.n_leaves, weights.shortlists),
                Subproblem.allocate(n_negatives, n_nodes),
                Writer.allocate(rows, weights, MAX_BLOCK_SIZE, (thread, n_threads)),
            )
            for thread in range(n_threads)
        ]
        most_labels = int(np.diff(problem.labels.starts).max())
        room = min(most_labels * (n_negatives + N_ADMITTED + 1) * tree.steps.shape[1], n_nodes)
        starts = np.arange(block_size) * room
        size = block_size * room
        self._changes = Changes(starts, starts.copy(), np.zeros(size, np.uint32), np.zeros(size, np.float32))

    def close(self) -> None:
        """End the threads."""
        self._pool.shutdown()

    def add(self, changes: csr_array) -> None:
        """Add ``changes`` (n_rows, n_nodes) times the rows' features to the weights."""
        indptr, nodes = changes.indptr.astype(np.int64), changes.indices.astype(np.uint32)
        rows = np.flatnonzero(np.diff(indptr))
        for start in range(0, len(rows), MAX_BLOCK_SIZE):
            block = rows[start : start + MAX_BLOCK_SIZE]
            self._run(WRITE, block, MAX_BLOCK_SIZE, Changes(indptr[block], indptr[block + 1], nodes, changes.data))

    def update(self, order: np.ndarray, advance: Callable[[int], object]) -> None:
        """Update the given rows, and tell ``advance`` of the progress."""
        size = self._block_size
        is_alone = len(self._workers) == 1
        rows_per_call = max(ROWS_PER_CALL // size, 1) * size if is_alone else size
        for start in range(0, len(order), rows_per_call):
            rows = order[start : start + rows_per_call]
            for phases in (UPDATE | WRITE,) if is_alone else (UPDATE, WRITE):
                self._run(phases, rows, size, self._changes)
            advance(len(rows))

    def _run(self, phases: int, rows: np.ndarray, block_size: int, changes: Changes) -> None:
        arguments = phases, rows, block_size, changes, *self._fixed
        others = [self._pool.submit(_run_blocks, *arguments, worker) for worker in self._workers[1:]]
        _run_blocks(*arguments, self._workers[0])
        for other in others:
            other.result()


@kernel(allocates=False)
def _run_blocks(
    phases: int,
    order: np.ndarray,
    block_size: int,
    changes: Changes,
    problem: Problem,
    weights: Packed,
    capacity: Capacity,
    worker: Worker,
) -> None:
    thread, n_threads = worker.writer.share
    for first in range(0, len(order), block_size):
        block = order[first : first + block_size]
        low, high = len(block) * thread // n_threads, len(block) * (thread + 1) // n_threads
        for i in range(low, high if phases & UPDATE else low):
            start = changes.starts[i]
            nodes, amounts = changes.nodes[start:], changes.amounts[start:]
            prefetch_rows(problem.rows, block[min(i + 1, high - 1)], block[min(i + 2, high - 1)], weights)
            n = update_row(block[i], problem, weights, worker.scores, worker.subproblem, nodes, amounts)
            changes.ends[i] = start + n
        if phases & WRITE:
            write_block(problem.rows, block, changes, weights, capacity, worker.writer)
