"""The report as one page of HTML that needs nothing beside it."""

import re
from base64 import b64encode
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa
from markupsafe import Markup, escape

from pipeline.evaluation import thresholds
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.intervals import f_measure, proportion
from pipeline.evaluation.metrics import PRECISION_RANKS, level_counts
from pipeline.evaluation.notes import FEW_DOCUMENTS, training_notes
from pipeline.evaluation.outcomes import Outcomes, row_counts
from pipeline.evaluation.report import plots
from pipeline.evaluation.report.categories import Categories
from pipeline.evaluation.report.mistakes import MIN_DOUBT, find_confusions
from pipeline.evaluation.verdict import MIN_TEST_ROWS, TARGET_PRECISION, learning_curve

TEMPLATES = Path(__file__).parent / "templates"
SUSPECTS_SHOWN = 50


def render(evaluation: Evaluation, categories: Categories, suspects: pa.Table, notes: list[str], **context: Any) -> str:
    """Return the page. ``context`` gives its title, model id and sample flag."""
    lists = [*evaluation.notes, *training_notes(evaluation.model)]  # the page has these in full, further down
    script = (TEMPLATES / "tree.js").read_text(encoding="utf-8")
    return _template().render(
        **context,
        **_scores(evaluation.outcomes),
        **_thresholds(evaluation),
        date=datetime.now(UTC).date().isoformat(),
        notes=[note for note in notes if note not in lists],
        model=evaluation.model,
        multi_label=evaluation.multi_label,
        partial=evaluation.partial,
        verdict=evaluation.verdict,
        rejection=evaluation.rejection,
        learning_curve=learning_curve(evaluation.model),
        is_calibrated=bool((evaluation.model.info.get("validation") or {}).get("n")),
        precision_ranks=PRECISION_RANKS,
        min_test_rows=MIN_TEST_ROWS,
        metrics=evaluation.metrics,
        categories=categories,
        tree=_tree(categories),
        attention=categories.needing_attention(),
        few_documents=FEW_DOCUMENTS,
        confusions=find_confusions(evaluation),
        suspects=suspects.slice(0, SUSPECTS_SHOWN).to_pylist(),
        n_suspects=len(suspects),
        min_doubt=MIN_DOUBT,
        style=Markup((TEMPLATES / "report.css").read_text(encoding="utf-8")),
        script=Markup(script),
        script_digest=b64encode(sha256(script.encode()).digest()).decode(),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters["percent"] = lambda share, digits=1: f"{share:.{digits}%}"
    environment.filters["number"] = "{:,}".format
    environment.filters["counted"] = lambda n, one, many=None: f"{n:,} {one if n == 1 else many or one + 's'}"
    environment.filters["with_flags"] = _with_flags
    environment.globals["proportion"] = proportion
    return environment.get_template("report.html")


def _with_flags(sentence: str) -> Markup:
    """Set a flag and its value as code, to be copied."""
    return Markup(re.sub(r"--[a-z-]+ [\d.]*\d", r'<code class="paste">\g<0></code>', str(escape(sentence))))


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
        "calibration_error": thresholds.calibration_error(bins),
    }


def _tree(categories: Categories) -> dict[str, list[Any]]:
    """The categories by column, for the page's script, which draws only the rows in sight."""
    numbers = {path: number for number, path in enumerate(categories.paths)}
    return {
        "name": [path[-1] for path in categories.paths],
        "parent": [numbers.get(path[:-1]) for path in categories.paths],
        "train": categories.n_train.tolist(),
        "test": categories.n_test.tolist(),
        "predicted": categories.n_predicted.tolist(),
        "right": categories.n_right.tolist(),
        "terms": categories.terms,
    }
