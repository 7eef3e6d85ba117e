"""Any program's predictions against the test file. This shares no code with hierle's own evaluation."""

from collections.abc import Sequence
from math import log2
from pathlib import Path
from statistics import mean

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.results import Record

Ranking = list[tuple[tuple[str, ...], float]]  # a row's paths and their scores, best first
Labels = set[tuple[str, ...]]


def score(test: Path, predictions: Path) -> Record:
    """Return the scores. A peer writes only ``alternatives``, and gets the cut that is best on these very rows."""
    truth, answers = pq.read_table(test), pq.read_table(predictions)
    if not answers["id"].cast(pa.string()).equals(truth["id"].cast(pa.string())):
        raise ValueError(f"the predictions do not answer the rows of {test}, one for one and in order")
    several = "paths" in truth.column_names
    labels = [set(map(_path, row if several else [row])) for row in truth["paths" if several else "path"].to_pylist()]
    ranked = [
        [(_path(each["path"]), each["confidence"]) for each in row] for row in answers["alternatives"].to_pylist()
    ]
    best = [row[:1] for row in ranked]
    record = {"accuracy": sum(_are_right(labels, best)) / len(labels)}
    if several:
        record["ndcg"] = mean(map(ndcg, labels, ranked))
    if "status" not in answers.column_names:
        return record | ({"micro_f1": best_micro_f1(labels, ranked)} if several else {})
    record["calibration_error"] = calibration_error(labels, best)
    if several:
        columns = (answers[name].to_pylist() for name in ("paths", "path_confidence"))
        given = [list(zip(map(_path, paths), sure, strict=True)) for paths, sure in zip(*columns, strict=True)]
        record["micro_f1"] = 2 * sum(_are_right(labels, given)) / sum(map(len, [*labels, *given]))
        record["given_calibration_error"] = calibration_error(labels, given)
    return record


def ndcg(labels: Labels, ranking: Ranking, k: int = 5) -> float:
    """Return one row's normalised discounted cumulative gain."""
    gain = sum(1 / log2(2 + place) for place, (path, _) in enumerate(ranking[:k]) if path in labels)
    return gain / sum(1 / log2(2 + place) for place in range(min(k, len(labels))))


def best_micro_f1(labels: Sequence[Labels], ranked: Sequence[Ranking]) -> float:
    """Return the highest micro F1 from giving each row its best path, and every other path above one cut."""
    best, others = [row[:1] for row in ranked], [row[1:] for row in ranked]
    scores = np.array([value for row in others for _, value in row])
    order = np.argsort(-scores)
    n_right = sum(_are_right(labels, best)) + np.cumsum([0, *np.array(_are_right(labels, others))[order]])
    f1 = 2 * n_right / (sum(map(len, [*labels, *best])) + np.arange(len(n_right)))
    return float(f1[np.diff([np.inf, *scores[order], -np.inf]) < 0].max())


def calibration_error(labels: Sequence[Labels], given: Sequence[Ranking]) -> float:
    """Return the mean gap between confidence and accuracy, over ten bins of equal width."""
    confidence = np.array([value for row in given for _, value in row])
    gaps = np.bincount((10 * confidence).astype(int).clip(max=9), confidence - _are_right(labels, given))
    return float(np.abs(gaps).sum() / len(confidence))


def _path(names: list[str]) -> tuple[str, ...]:
    """hierle drops the spaces around a name, and a peer keeps them."""
    return tuple(map(str.strip, names))


def _are_right(labels: Sequence[Labels], given: Sequence[Ranking]) -> list[bool]:
    return [path in true for true, row in zip(labels, given, strict=True) for path, _ in row]
