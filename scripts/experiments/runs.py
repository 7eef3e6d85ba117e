"""Running, timing and scoring the replications that a file of results still lacks."""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pipeline.evaluation.metrics import measures
from pipeline.evaluation.outcomes import Outcomes
from pipeline.tree.taxonomy import LabelPath, Taxonomy

from .plan import METHODS, TABLES
from .protocol import Rows, Split
from .results import MEASURES, Result, ResultFile

WARM_UP_ROWS = 20


def complete(file: ResultFile, table: str, counts: dict[str, int], corpora: Path) -> None:
    """Run each method of ``counts`` until the file holds that many of its replications of the table."""
    warm: set[str] = set()
    with threadpool_limits(1):
        for replication in tqdm(range(max(counts.values())), table, leave=False, disable=None):
            due = [
                m for m, count in counts.items() if replication < count and (table, m, replication) not in file.results
            ]
            if not due:
                continue
            split = TABLES[table].split(replication, corpora)
            for method in due:
                if method not in warm:
                    _warm_up(method, split)
                    warm.add(method)
                file.add(measure(table, method, replication, split))


def measure(table: str, method: str, replication: int, split: Split) -> Result:
    """Time one method on one split, and score its predictions for the test rows."""
    known = split.tree.leaf_paths
    with _solver_warnings() as warnings:
        start = time.process_time()
        predicted = METHODS[method](split)
        seconds = time.process_time() - start
    found = score_paths(split.test.paths, predicted, known)
    return Result(table, method, replication, {name: found[name] for name in MEASURES}, seconds, warnings.empty())


def score_paths(
    labels: Sequence[LabelPath], answers: Iterable[LabelPath], known: Iterable[LabelPath] = ()
) -> dict[str, Any]:
    """Return the measures for one label and one answer a row, on the tree of those paths and the ``known`` ones."""
    given = [(tuple(path),) if path else () for path in answers]
    return measures(Outcomes.of([(tuple(path),) for path in labels], given, Taxonomy([*known, *labels])))


def _warm_up(method: str, split: Split) -> None:
    """Run on a few rows, so that no replication's time holds imports or compilation."""
    few = Rows(split.train.X[:WARM_UP_ROWS], split.train.paths[:WARM_UP_ROWS])
    with _solver_warnings():
        METHODS[method](Split(few, few, few))


@contextmanager
def _solver_warnings() -> Iterator[SimpleQueue]:
    """Gather what is logged, which is how a solver says that it stopped short."""
    records: SimpleQueue = SimpleQueue()
    handler = QueueHandler(records)
    handler.setLevel(logging.WARNING)
    logging.root.addHandler(handler)
    try:
        yield records
    finally:
        logging.root.removeHandler(handler)
