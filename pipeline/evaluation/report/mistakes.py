"""Where the model and the labels disagree: pairs of categories, and rows that may be mislabelled."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.evaluation.outcomes import Outcomes
from pipeline.evaluation.report.categories import Categories
from pipeline.labels.taxonomy import LabelPath

MIN_DOUBT = 0.7


@dataclass(frozen=True)
class Confusion:
    """Rows labelled ``truth`` and answered ``answer``."""

    truth: LabelPath
    answer: LabelPath
    n_rows: int
    n_labelled: int  # all the rows labelled ``truth``
    n_reverse: int  # the rows confused the other way round
    examples: list[dict[str, object]]


def confusions(scored: pa.Table, outcomes: Outcomes, n_pairs: int = 20, n_examples: int = 3) -> list[Confusion]:
    """Return the pairs most often confused, each once and in its commoner direction, with its surest examples."""
    truth, answer, n_nodes = outcomes.truth, outcomes.answer, len(outcomes.paths)
    wrong = np.flatnonzero(~outcomes.right & (answer > 0))
    wrong = wrong[np.argsort(-outcomes.confidence[wrong], kind="stable")]
    pairs = np.minimum(truth, answer)[wrong] * n_nodes + np.maximum(truth, answer)[wrong]
    distinct, counts = np.unique(pairs, return_counts=True)
    texts = scored.select(["id", "text"]).combine_chunks()
    found = []
    for pair in distinct[np.argsort(-counts, kind="stable")[:n_pairs]]:
        either_way = wrong[pairs == pair]
        given = np.bincount(truth[either_way]).argmax()
        rows = either_way[truth[either_way] == given]
        found.append(
            Confusion(
                truth=outcomes.paths[given],
                answer=outcomes.paths[answer[rows[0]]],
                n_rows=len(rows),
                n_labelled=int(np.count_nonzero(truth == given)),
                n_reverse=len(either_way) - len(rows),
                examples=texts.take(rows[:n_examples]).to_pylist(),
            )
        )
    return found


def suspects(scored: pa.Table, outcomes: Outcomes, categories: Categories) -> pa.Table:
    """Return the rows whose label the model is sure is wrong, surest first.

    A label that the model never learnt is no suspect: the model could not have agreed with it.
    """
    doubt = outcomes.doubt
    rows = np.flatnonzero((doubt >= MIN_DOUBT) & categories.learnt[outcomes.truth])
    rows = rows[np.argsort(-doubt[rows], kind="stable")]
    table = scored.select(["id", "source", "row", "text", "true_path", "path", "confidence"]).take(rows)
    return table.append_column("doubt", pa.array(doubt[rows], pa.float32()))
