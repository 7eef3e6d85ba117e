"""Where the model and the labels disagree: pairs of categories, and rows that may be mislabelled."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.outcomes import column_counts
from pipeline.evaluation.tables import all_paths, first_paths, row_table
from pipeline.runtime.documents import PATH_TYPE
from pipeline.tree.taxonomy import LabelPath

MIN_DOUBT = 0.7


@dataclass(frozen=True)
class Confusion:
    """Rows in which ``label`` was missed, and ``answer`` was wrongly given."""

    label: LabelPath
    answer: LabelPath
    n_rows: int
    n_labelled: int  # all the rows that have ``label``
    n_reverse: int  # the rows confused the other way round
    examples: list[dict[str, object]]


def find_confusions(evaluation: Evaluation, n_pairs: int = 20, n_examples: int = 3) -> list[Confusion]:
    """Return the pairs most often confused, each once and in its commoner direction, with its surest examples."""
    outcomes = evaluation.outcomes
    wrong = np.flatnonzero(~outcomes.answer_right)
    wrong = wrong[np.argsort(-evaluation.scored.confidence[wrong], kind="stable")]
    missed = outcomes.labels - outcomes.hits
    positions, labels = missed[outcomes.rows[wrong]].nonzero()
    rows = outcomes.rows[wrong[positions]]
    answers = outcomes.leaves[wrong[positions]]

    pairs = np.minimum(labels, answers).astype(np.int64) * outcomes.tree.n_leaves + np.maximum(labels, answers)
    distinct, counts = np.unique(pairs, return_counts=True)
    n_labelled = column_counts(outcomes.labels)
    found = []
    for pair in distinct[np.argsort(-counts, kind="stable")[:n_pairs]]:
        either_way = np.flatnonzero(pairs == pair)
        label = np.bincount(labels[either_way]).argmax()
        one_way = either_way[labels[either_way] == label]
        confusion = Confusion(
            label=outcomes.tree.leaf_paths[label],
            answer=outcomes.tree.leaf_paths[answers[one_way[0]]],
            n_rows=len(one_way),
            n_labelled=int(n_labelled[label]),
            n_reverse=len(either_way) - len(one_way),
            examples=row_table(evaluation.scored, rows[one_way[:n_examples]], {}).to_pylist(),
        )
        found.append(confusion)
    return found


def find_suspects(evaluation: Evaluation) -> pa.Table:
    """Return the rows in which the model confidently disagrees with the label, most confident first.

    A label that the model never learnt is no suspect: the model could not have agreed with it.
    """
    scored, outcomes = evaluation.scored, evaluation.outcomes
    doubt = evaluation.confidences.doubt
    could_agree = evaluation.n_unseen_by_row == 0
    answers = np.flatnonzero((doubt >= MIN_DOUBT) & could_agree[outcomes.rows])
    answers = answers[np.argsort(-doubt[answers], kind="stable")]
    _, first_of_row = np.unique(outcomes.rows[answers], return_index=True)
    answers = answers[np.sort(first_of_row)]
    rows = outcomes.rows[answers]
    columns = {
        "true_path": first_paths(scored.labels, rows),
        "path": pa.array(scored.answers.paths, PATH_TYPE).take(scored.answers.items[answers]),
        "confidence": pa.array(scored.confidence[answers], pa.float32()),
        "doubt": pa.array(doubt[answers], pa.float32()),
    }
    if evaluation.multi_label:
        columns["true_paths"] = all_paths(scored.labels, rows)
    return row_table(scored, rows, columns)
