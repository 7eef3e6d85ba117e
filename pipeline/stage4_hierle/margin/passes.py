"""A pass over the rows, on any number of threads, with a result that does not depend on that number.

The rows are taken in blocks. First every row of a block is updated against the same weights, each thread taking some
of the rows. Then the changes are written in the rows' order, each thread taking some of the terms.
A phase may be over sooner than a sleeping thread wakes, so the threads wait for each other by spinning at first.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import borrowed, observe, publish
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage4_hierle.margin.duals import N_ADMITTED, Problem, Subproblem, update_row
from pipeline.stage4_hierle.margin.working_weights import Capacity, Changes, Writer, write_block
from pipeline.stage4_hierle.weights.layout import Packed
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.stage4_hierle.weights.scoring import Scores, prefetch_rows

MAX_BLOCK_SIZE = 128
ROWS_PER_CALL = 4096  # progress is shown, and signals are heeded, between calls
# The work of an entry is counted in weights read: one for each node, and a fixed part.
FIXED_WORK, MAX_WORK = 500, 4000
MIN_WORK_PER_THREAD = 1_000_000  # in a block; with less, a further thread costs more than it saves
MAX_SPINS = 1_000_000  # a fraction of a millisecond
SLEEP_SECONDS = 2e-5
MIN_BUSY = 0.65  # share of the time that the threads must run for
CALLS_TO_TRIAL = 8
SPACING = 16  # between the threads' counters, so that each has a cache line


class Worker(NamedTuple):
    """One thread's room."""

    scores: Scores
    subproblem: Subproblem
    writer: Writer


class Passes:
    """Runs the passes of one fit. Close it to end its threads."""

    def __init__(self, problem: Problem, weights: Weights, capacity: Capacity, block_size: int, workers: int) -> None:
        rows, tree = problem.rows, problem.tree
        entries_per_block = block_size * len(rows.terms) // max(len(problem.violations), 1)
        n_negatives, n_nodes = problem.duals.values.shape[1], len(tree.parent)
        work_per_block = entries_per_block * min(FIXED_WORK + n_nodes, MAX_WORK)
        n_threads = int(np.clip(work_per_block // MIN_WORK_PER_THREAD, 1, workers))
        self._fixed = problem, weights.packed, capacity
        self._block_size = block_size
        self._n_threads, self._n_calls, self._next_trial = n_threads, 0, 0
        self._pool = ThreadPoolExecutor(max(n_threads - 1, 1))
        self._is_stopped = threading.Event()
        self._workers = [
            Worker(
                Scores.allocate(rows, n_nodes, tree.n_leaves, weights.shortlists),
                Subproblem.allocate(n_negatives, n_nodes),
                Writer.allocate(rows, weights),
            )
            for _ in range(n_threads)
        ]
        most_labels = int(np.diff(problem.labels.starts).max(initial=0))
        room = min(most_labels * (n_negatives + N_ADMITTED + 1) * tree.steps.shape[1], n_nodes)
        starts = np.arange(block_size) * room
        size = block_size * room
        self._changes = Changes(starts, starts.copy(), np.zeros(size, np.uint32), np.zeros(size, np.float32))

    def close(self) -> None:
        self._is_stopped.set()
        self._pool.shutdown()

    def add(self, rows: np.ndarray, changes: csr_array) -> None:
        """Add ``changes`` (len(rows), n_nodes) times these rows' features to the weights."""
        indptr, nodes = changes.indptr.astype(np.int64), changes.indices.astype(np.uint32)
        self._run(False, rows, max(len(rows), 1), Changes(indptr[:-1], indptr[1:], nodes, changes.data))

    def update(self, order: np.ndarray, advance: Callable[[int], object]) -> None:
        """Update the given rows, and tell ``advance`` of the progress."""
        rows_per_call = ROWS_PER_CALL // self._block_size * self._block_size
        for start in range(0, len(order), rows_per_call):
            rows = order[start : start + rows_per_call]
            self._run(True, rows, self._block_size, self._changes)
            advance(len(rows))

    def _run(self, updates: bool, rows: np.ndarray, block_size: int, changes: Changes) -> None:
        """Run the blocks on all the threads. Without ``updates``, the changes are only written."""
        n_threads, start = self._n_threads, time.perf_counter()
        phases_done = np.zeros(n_threads * SPACING, np.int64)

        def run_share(thread: int) -> float:
            worker, before = self._workers[thread], time.thread_time()
            worker = worker._replace(writer=worker.writer._replace(share=(thread, n_threads)))
            try:
                while not _run_blocks(updates, rows, block_size, changes, *self._fixed, worker, phases_done):
                    if self._is_stopped.wait(SLEEP_SECONDS):
                        break
            except BaseException:
                self._is_stopped.set()  # or the others would wait for this thread for ever
                raise
            return time.thread_time() - before

        others = [self._pool.submit(run_share, thread) for thread in range(1, n_threads)]
        busy = run_share(0) + sum(other.result() for other in others)
        self._adapt(busy / max(time.perf_counter() - start, 1e-9))

    def _adapt(self, n_cores_had: float) -> None:
        """Use no more threads than have had a core, as all wait for one that has none. Now and then, try all again."""
        self._n_calls += 1
        if self._n_threads > 1 and n_cores_had < MIN_BUSY * self._n_threads:
            self._n_threads, self._next_trial = max(round(n_cores_had), 1), 2 * self._n_calls + CALLS_TO_TRIAL
        elif self._n_calls == self._next_trial:
            self._n_threads = len(self._workers)


@kernel
def _run_blocks(
    updates: bool,
    order: np.ndarray,
    block_size: int,
    changes: Changes,
    problem: Problem,
    weights: Packed,
    capacity: Capacity,
    worker: Worker,
    phases_done: np.ndarray,
) -> bool:
    """Go on from where this thread stopped. Return False if it stops again, as another thread is far behind."""
    order, changes, problem, weights, capacity, worker = borrowed((order, changes, problem, weights, capacity, worker))
    thread, n_threads = worker.writer.share
    n_blocks = (len(order) + block_size - 1) // block_size
    for phase in range(phases_done[thread * SPACING], 2 * n_blocks):
        if not _wait_for(phase, phases_done):
            return False
        first = phase // 2 * block_size
        block = order[first : first + block_size]
        if phase % 2:
            write_block(problem.rows, block, changes, weights, capacity, worker.writer)
        elif updates:
            low, high = len(block) * thread // n_threads, len(block) * (thread + 1) // n_threads
            for i in range(low, high):
                start = changes.starts[i]
                nodes, amounts = changes.nodes[start:], changes.amounts[start:]
                prefetch_rows(problem.rows, block[min(i + 1, high - 1)], block[min(i + 2, high - 1)], weights)
                n = update_row(block[i], problem, weights, worker.scores, worker.subproblem, nodes, amounts)
                changes.ends[i] = start + n
        publish(phases_done, thread * SPACING, phase + 1)
    return True


@inner_kernel
def _wait_for(n_phases: int, phases_done: np.ndarray) -> bool:
    """Spin until every thread has done so many phases. Return False if that takes too long."""
    n_spins = 0
    for counter in range(0, len(phases_done), SPACING):
        while observe(phases_done, counter) < n_phases:
            n_spins += 1
            if n_spins > MAX_SPINS:
                return False
    return True
