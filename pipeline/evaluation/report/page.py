"""The report: works out what its template is given."""

from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.evaluation.evaluator import MIN_TEST_ROWS, Evaluation
from pipeline.evaluation.intervals import f_measure, proportion
from pipeline.evaluation.metrics import RANKS
from pipeline.evaluation.notes import FEW_DOCUMENTS, training_notes
from pipeline.evaluation.report import findings, html, plots
from pipeline.evaluation.thresholds import MIN_ANSWERS, TARGET_PRECISION
from pipeline.model.explain import discriminative_terms

SUSPECTS_SHOWN = 50
CATEGORIES_SHOWN = 4000  # each takes about 150 bytes
_LIMITS = {"min_test_rows": MIN_TEST_ROWS, "min_answers": MIN_ANSWERS, "min_doubt": findings.MIN_DOUBT}
_LIMITS |= {"few_documents": FEW_DOCUMENTS, "target_precision": TARGET_PRECISION}


def report(
    evaluation: Evaluation, title: str, model_id: str, notes: list[str], sample: bool
) -> tuple[str, list[pa.Table]]:
    """Return the page, and the tables of categories and of suspect rows."""
    model, outcomes, cuts = evaluation.model, evaluation.outcomes, evaluation.cuts
    categories, weak = findings.categories(evaluation, discriminative_terms(model))
    suspects = findings.suspects(evaluation)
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
        more_labels=findings.more_labels(model),
        ranks=RANKS,
        n_no_evidence=evaluation.scored.answers.count(()),
        micro_f1=f_measure(outcomes.labels, outcomes.answers),
        path_precision=proportion(outcomes.hits.nnz, outcomes.answers.nnz),
        path_recall=proportion(outcomes.hits.nnz, outcomes.labels.nnz),
        h_f=f_measure(outcomes.true_nodes, outcomes.predicted_nodes),
        rejection=findings.rejection(evaluation),
        highest_targets=highest_targets,
        reached=max(reached, default=None),
        best_cut=max(cuts, key=lambda cut: cut.precision, default=None),
        coverage_plot=cuts and plots.coverage_plot(cuts, [*highest_targets], evaluation.n_rows),
        reliability_plot=evaluation.reliability and plots.reliability_plot(evaluation.reliability),
        confusions=findings.confusions(evaluation),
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
