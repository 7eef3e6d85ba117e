"""Writes the report's files, and works out what its template is given."""

from pathlib import Path
from typing import Any

import numpy as np

from pipeline.evaluation import thresholds
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import CATEGORIES, PAGE, SUSPECTS
from pipeline.evaluation.intervals import f_measure, proportion
from pipeline.evaluation.metrics import RANKS, level_counts
from pipeline.evaluation.outcomes import Outcomes, row_counts
from pipeline.evaluation.report import html, plots
from pipeline.evaluation.report.categories import Categories, category_table, count_categories
from pipeline.evaluation.report.mistakes import MIN_DOUBT, find_confusions, find_suspects
from pipeline.evaluation.tables import write_table
from pipeline.evaluation.verdict import FEW_DOCUMENTS, MIN_TEST_ROWS, TARGET_PRECISION, training_notes
from pipeline.model.explain import discriminative_terms
from pipeline.runtime.atomic import write_text

SUSPECTS_SHOWN = 50
CATEGORIES_SHOWN = 4000  # each takes about 150 bytes


def write_report(folder: Path, evaluation: Evaluation, *, notes: list[str], sample: bool, **context: str) -> None:
    """Write the page and the two tables, each of them whole. ``context`` gives the title and the model's id."""
    categories = count_categories(evaluation, discriminative_terms(evaluation.model))
    suspects = find_suspects(evaluation)
    # The page has the lists of categories in full, further down.
    listed = tuple(note.partition(":")[0] for note in [*evaluation.notes, *training_notes(evaluation.model)])
    page = html.render(
        html.TEMPLATES / "report.html",
        (html.TEMPLATES / "tree.js").read_text(encoding="utf-8"),
        **context,
        **_scores(evaluation.outcomes),
        **_thresholds(evaluation),
        lang="zh" if evaluation.model.info.get("language") == "zh" else "en",
        notes=[note for note in notes if not note.startswith(listed)],
        sample=sample,
        evaluation=evaluation,
        ranks=RANKS,
        min_test_rows=MIN_TEST_ROWS,
        categories=categories,
        tree=_tree(categories),
        few_documents=FEW_DOCUMENTS,
        confusions=find_confusions(evaluation),
        suspects=suspects.slice(0, SUSPECTS_SHOWN).to_pylist(),
        n_suspects=len(suspects),
        min_doubt=MIN_DOUBT,
    )
    write_table(category_table(categories), folder / CATEGORIES, sample)
    write_table(suspects, folder / SUSPECTS, sample)
    write_text(folder / PAGE, page)


def _scores(outcomes: Outcomes) -> dict[str, Any]:
    nodes = (outcomes.shared_nodes, outcomes.true_nodes, outcomes.predicted_nodes)
    return {
        "n_rows": len(outcomes),
        "n_no_evidence": int((row_counts(outcomes.answers) == 0).sum()),
        "micro_f1": f_measure(*map(row_counts, (outcomes.hits, outcomes.labels, outcomes.answers))),
        "path_precision": proportion(outcomes.hits.nnz, outcomes.answers.nnz),
        "path_recall": proportion(outcomes.hits.nnz, outcomes.labels.nnz),
        "h_f": f_measure(*map(row_counts, nodes)),
        "levels": [(reaching, proportion(right, reaching)) for right, reaching in level_counts(outcomes)],
    }


def _thresholds(evaluation: Evaluation) -> dict[str, Any]:
    cuts = evaluation.cuts
    bins = thresholds.reliability(evaluation.confidences.whole, evaluation.confidences.right)
    advice = thresholds.advice(cuts)
    highest_targets = {cut: target for target, cut in advice.items() if cut}  # one threshold may reach several
    return {
        "advice": advice,
        "highest_targets": highest_targets,
        "reached": max((target for target, cut in advice.items() if cut and target <= TARGET_PRECISION), default=None),
        "best_cut": max(cuts, key=lambda cut: cut.precision, default=None),
        "min_answers": thresholds.MIN_ANSWERS,
        "coverage_plot": plots.coverage_plot(cuts, [*highest_targets], len(evaluation.outcomes)) if cuts else None,
        "reliability_plot": plots.reliability_plot(bins) if bins else None,
    }


def _tree(categories: Categories) -> dict[str, list[Any]]:
    """The most tested categories by column, for the page's script. A parent has its children's rows, so it is there."""
    levels = np.array([len(path) for path in categories.paths])
    shown = np.sort(np.lexsort((levels, -categories.n_train, -categories.n_test))[:CATEGORIES_SHOWN])
    numbers = {categories.paths[node]: number for number, node in enumerate(shown)}
    return {
        "name": [path[-1] for path in numbers],
        "parent": [numbers.get(path[:-1]) for path in numbers],
        "train": categories.n_train[shown].tolist(),
        "test": categories.n_test[shown].tolist(),
        "predicted": categories.n_predicted[shown].tolist(),
        "right": categories.n_right[shown].tolist(),
        "terms": [categories.terms[node] for node in shown],
    }
