"""What the report shows: counts for every category, confused pairs, suspect rows, and whether labels would help."""

from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.evaluation.evaluator import MIN_TEST_ROWS, Evaluation
from pipeline.evaluation.intervals import f_measure, proportion
from pipeline.evaluation.metrics import RANKS
from pipeline.evaluation.notes import FEW_DOCUMENTS, training_notes
from pipeline.evaluation.report import html, plots
from pipeline.evaluation.scored import first_paths, path_columns
from pipeline.evaluation.thresholds import MIN_ANSWERS, TARGET_PRECISION
from pipeline.model.chain import Model
from pipeline.model.explain import discriminative_terms
from pipeline.runtime.documents import LABEL_SET_TYPE, PATH_TYPE
from pipeline.stage1_tokenise import mask
from pipeline.tree.taxonomy import LabelPath

SUSPECTS_SHOWN = 50
CATEGORIES_SHOWN = 4000  # each takes about 150 bytes
N_PAIRS, N_EXAMPLES = 20, 3
MIN_DOUBT = 0.7
REJECT_RATE = 0.05  # the one that the page suggests
MIN_GAIN = 0.01  # the accuracy that twice the labels must add to be worth having
MIN_ROWS_FOR_NO_GAIN = 400  # on fewer, chance can hide a gain of several points
SMALL_CATEGORY = 20  # training documents; accuracy usually rises steeply up to about this many
_LIMITS = {"min_test_rows": MIN_TEST_ROWS, "min_answers": MIN_ANSWERS, "min_doubt": MIN_DOUBT}
_LIMITS |= {"few_documents": FEW_DOCUMENTS, "target_precision": TARGET_PRECISION}


def report(
    evaluation: Evaluation, title: str, model_id: str, notes: list[str], sample: bool
) -> tuple[str, list[pa.Table]]:
    """Return the page, and the tables of categories and of suspect rows."""
    model, outcomes, cuts = evaluation.model, evaluation.outcomes, evaluation.cuts
    categories, weak = _categories(evaluation, discriminative_terms(model))
    suspects = _suspects(evaluation)
    highest_targets = {cut: target for target, cut in evaluation.advice.items() if cut}  # one may reach several
    reached = [target for target, cut in evaluation.advice.items() if cut and target <= TARGET_PRECISION]
    # The page has the lists of categories in full, further down.
    listed = tuple(note.partition(":")[0] for note in [*evaluation.notes, *training_notes(model)])
    page = html.render(
        html.TEMPLATES / "report.html",
        (html.TEMPLATES / "tree.js").read_text(encoding="utf-8"),
        **_LIMITS,
        title=title,
        model_id=model_id,
        lang="zh" if model.info.get("language") == "zh" else "en",
        notes=[note for note in notes if not note.startswith(listed)],
        sample=sample,
        evaluation=evaluation,
        more_labels=_more_labels(model),
        ranks=RANKS,
        n_no_evidence=evaluation.scored.answers.count(()),
        micro_f1=f_measure(outcomes.labels, outcomes.answers),
        path_precision=proportion(outcomes.hits.nnz, outcomes.answers.nnz),
        path_recall=proportion(outcomes.hits.nnz, outcomes.labels.nnz),
        h_f=f_measure(outcomes.true_nodes, outcomes.predicted_nodes),
        rejection=rejection(evaluation),
        highest_targets=highest_targets,
        reached=max(reached, default=None),
        best_cut=max(cuts, key=lambda cut: cut.precision, default=None),
        coverage_plot=cuts and plots.coverage_plot(cuts, [*highest_targets], evaluation.n_rows),
        reliability_plot=evaluation.reliability and plots.reliability_plot(evaluation.reliability),
        confusions=confusions(evaluation),
        suspects=suspects[:SUSPECTS_SHOWN].to_pylist(),
        n_suspects=len(suspects),
        tree=_tree(categories),
        n_categories=len(categories),
        weak=weak,
    )
    return page, [categories, suspects]


def _tree(categories: pa.Table) -> dict[str, list[Any]]:
    """The most tested categories by column, for the page's script. A parent has its children's rows, so it is there."""
    levels, n_train, n_test = (categories[name].to_numpy() for name in ("level", "n_train", "n_test"))
    shown = categories.take(np.sort(np.lexsort((levels, -n_train, -n_test))[:CATEGORIES_SHOWN])).to_pydict()
    numbers = {tuple(path): number for number, path in enumerate(shown["path"])}
    counts = {name: shown[f"n_{name}"] for name in ("train", "test", "predicted", "right")}
    names, parents = [path[-1] for path in numbers], [numbers.get(path[:-1]) for path in numbers]
    return {"name": names, "parent": parents, **counts, "terms": shown["terms"]}


def _categories(evaluation: Evaluation, terms: dict[LabelPath, list[str]]) -> tuple[pa.Table, dict[str, pa.Table]]:
    """Count the training documents, test rows and answers at or below every category, parents first.

    Also return the rows of that table that have each kind of trouble, those with the most test rows first.
    """
    model, outcomes, tree = evaluation.model, evaluation.outcomes, evaluation.outcomes.tree
    nodes = sorted(np.flatnonzero(outcomes.named).tolist(), key=tree.paths.__getitem__)
    paths, above_learnt = [tree.paths[node] for node in nodes], outcomes.ancestors[evaluation.leaves]
    n_train = (above_learnt.T @ np.asarray(model.leaf_sizes, np.int64))[nodes]
    matrices = outcomes.true_nodes, outcomes.predicted_nodes, outcomes.shared_nodes, above_learnt
    n_test, n_predicted, n_right, n_learnt = (matrix.sum(axis=0)[nodes] for matrix in matrices)
    masked = {term for term in set().union(*terms.values()) if mask(term) != term}  # only an older model has any
    shown = [[term for term in terms.get(path, ()) if term not in masked] for path in paths]
    columns = {
        "level": pa.array(map(len, paths), pa.int32()),
        "n_train": n_train,
        "n_test": n_test,
        "n_predicted": n_predicted,
        "n_right": n_right,
        "precision": _share(n_right, n_predicted),
        "recall": _share(n_right, n_test),
        "f1": _share(2 * n_right, n_predicted + n_test),
        "terms": pa.array(shown, pa.list_(pa.string())),
    }
    troubles = {
        "never_predicted": (n_learnt > 0) & (n_test > 0) & (n_predicted == 0),
        "small": (model.taxonomy.encode(paths) >= 0) & (n_train < FEW_DOCUMENTS),
        "unseen": (n_learnt == 0) & (n_test > 0),
        "empty": (n_learnt == 0) & (n_test == 0),
    }
    table = pa.table(path_columns(paths) | columns)
    return table, {kind: table.filter(has).sort_by([("n_test", "descending")]) for kind, has in troubles.items()}


def _share(part: np.ndarray, whole: np.ndarray) -> pa.Array:
    return pa.array(part / np.maximum(whole, 1), mask=whole == 0)


def confusions(evaluation: Evaluation) -> list[dict[str, Any]]:
    """Return the pairs most often confused, each once and in its commoner direction, with its surest examples."""
    outcomes = evaluation.outcomes
    wrong = np.flatnonzero(~outcomes.answer_right)
    wrong = wrong[np.argsort(-evaluation.scored.confidence[wrong], kind="stable")]
    positions, labels = (outcomes.labels - outcomes.hits)[outcomes.rows[wrong]].nonzero()  # the labels missed
    rows, answers = outcomes.rows[wrong[positions]], outcomes.leaves[wrong[positions]]
    pairs = np.minimum(labels, answers).astype(np.int64) * outcomes.tree.n_leaves + np.maximum(labels, answers)

    def described(pair: int) -> dict[str, Any]:
        either_way = np.flatnonzero(pairs == pair)
        label = np.bincount(labels[either_way]).argmax()
        one_way = either_way[labels[either_way] == label]
        return {
            "label": outcomes.tree.leaf_paths[label],
            "answer": outcomes.tree.leaf_paths[answers[one_way[0]]],
            "n_rows": len(one_way),
            "n_labelled": np.count_nonzero(outcomes.labels.indices == label),
            "n_reverse": len(either_way) - len(one_way),
            "examples": evaluation.scored.quoted(rows[one_way[:N_EXAMPLES]]).to_pylist(),
        }

    distinct, counts = np.unique(pairs, return_counts=True)
    return [described(pair) for pair in distinct[np.argsort(-counts, kind="stable")[:N_PAIRS]]]


def _suspects(evaluation: Evaluation) -> pa.Table:
    """Return the rows in which the model confidently disagrees with the label, most confident first.

    A label that the model never learnt is no suspect: the model could not have agreed with it.
    """
    scored, outcomes, doubt = evaluation.scored, evaluation.outcomes, evaluation.confidences.doubt
    answers = np.flatnonzero((doubt >= MIN_DOUBT) & (evaluation.n_unseen_by_row[outcomes.rows] == 0))
    answers = answers[np.argsort(-doubt[answers], kind="stable")]
    _, first_of_row = np.unique(outcomes.rows[answers], return_index=True)
    answers = answers[np.sort(first_of_row)]
    labels = [scored.labels[row] for row in outcomes.rows[answers]]
    table = scored.quoted(
        outcomes.rows[answers],
        true_path=first_paths(labels),
        path=pa.array([outcomes.tree.leaf_paths[leaf] for leaf in outcomes.given[answers]], PATH_TYPE),
        confidence=pa.array(scored.confidence[answers], pa.float32()),
        doubt=pa.array(doubt[answers], pa.float32()),
    )
    return table.append_column("true_paths", pa.array(labels, LABEL_SET_TYPE)) if evaluation.multi_label else table


def rejection(evaluation: Evaluation) -> dict[str, Any] | None:
    """Count what the suggested ``--reject-rate`` does. A row is out of scope if the model knows none of its labels."""
    if evaluation.scored.scope_scores is None:
        return None
    inside = evaluation.n_unseen_by_row < evaluation.outcomes.labels.sum(axis=1)
    rejected = evaluation.scored.scope_scores < np.float64(REJECT_RATE)
    masks = {"n_inside": inside, "n_lost": inside & rejected, "n_outside": ~inside, "n_caught": ~inside & rejected}
    return {"rate": REJECT_RATE} | {name: int(rows.sum()) for name, rows in masks.items()}


def _more_labels(model: Model) -> str:
    """Say whether more labels would help, by the learning curve or else by the sizes of the categories."""
    if not model.info["n_train"]:
        return "Labels would help, as the model has learnt only from the categories' names."
    if 2 * (n_cold := np.count_nonzero(model.leaf_sizes == 0)) > model.taxonomy.n_leaves:
        return f"More labels would help: {n_cold:,} of the {model.taxonomy.n_leaves:,} categories have none."
    if curve := model.info.get("learning_curve"):  # of a sample of the categories, so only its gains hold
        gain = curve["accuracy"][-1] - curve["accuracy"][-2]
        doubling = "going from half of the training rows to all of them"
        if gain >= MIN_GAIN and curve["n"] >= MIN_TEST_ROWS:
            return f"More labels would probably help: {doubling} added {100 * gain:.1f} points of accuracy."
        if curve["n"] >= MIN_ROWS_FOR_NO_GAIN:
            return f"More labels of the same kind would help little: {doubling} added less than one point of accuracy."
    n_small, n_leaves = np.count_nonzero(model.leaf_sizes < SMALL_CATEGORY), model.taxonomy.n_leaves
    if 2 * n_small > n_leaves:
        return (
            f"More labels would probably help: {n_small:,} of the {n_leaves:,} categories have fewer than "
            f"{SMALL_CATEGORY} training documents."
        )
    return "Whether more labels would help is not known, as this model has no learning curve on enough rows."
