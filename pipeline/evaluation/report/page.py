"""The report as one page of HTML that needs nothing beside it."""

from base64 import b64encode
from hashlib import sha256
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pyarrow as pa
from markupsafe import Markup

from pipeline.evaluation import thresholds
from pipeline.evaluation.outcomes import Outcomes
from pipeline.evaluation.report import plots
from pipeline.evaluation.report.categories import FEW_DOCUMENTS, Categories
from pipeline.evaluation.report.mistakes import MIN_DOUBT, confusions

TEMPLATES = Path(__file__).parent / "templates"
SUSPECTS_SHOWN = 50
HEADLINE_TARGET = 0.95


def render(outcomes: Outcomes, categories: Categories, scored: pa.Table, suspects: pa.Table, **context: Any) -> str:
    """Return the page. ``context`` gives its title, recipe, language, metrics, notes and sample flag."""
    script = (TEMPLATES / "tree.js").read_text(encoding="utf-8")
    return _template().render(
        **context,
        **_scores(outcomes),
        **_thresholds(outcomes),
        categories=categories,
        tree=_tree(outcomes, categories),
        attention=categories.needing_attention(),
        few_documents=FEW_DOCUMENTS,
        confusions=confusions(scored, outcomes),
        suspects=suspects.slice(0, SUSPECTS_SHOWN).to_pylist(),
        n_suspects=len(suspects),
        least_doubt=MIN_DOUBT,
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
    environment.globals["proportion"] = thresholds.proportion
    return environment.get_template("report.html")


def _scores(outcomes: Outcomes) -> dict[str, Any]:
    given_depth = outcomes.depth[outcomes.truth]
    reaching = [int((given_depth >= level).sum()) for level in range(1, given_depth.max() + 1)]
    return {
        "n_rows": len(outcomes),
        "n_no_evidence": np.count_nonzero(outcomes.answer == 0),
        "accuracy": thresholds.proportion(int(outcomes.right.sum()), len(outcomes)),
        "h_f": thresholds.hierarchical_f(outcomes),
        "levels": [
            (n, thresholds.proportion(int((outcomes.matched > above).sum()), n)) for above, n in enumerate(reaching)
        ],
    }


def _thresholds(outcomes: Outcomes) -> dict[str, Any]:
    cuts, bins = thresholds.cuts(outcomes), thresholds.reliability(outcomes)
    advice = thresholds.advice(cuts)
    advised = [cut for cut in advice.values() if cut]
    return {
        "advice": advice,
        "reached": max((target for target, cut in advice.items() if cut and target <= HEADLINE_TARGET), default=None),
        "best_cut": max(cuts, key=lambda cut: cut.precision, default=None),
        "least_answers": thresholds.MIN_ANSWERS,
        "coverage_plot": plots.coverage_plot(cuts, advised, len(outcomes)) if cuts else None,
        "reliability_plot": plots.reliability_plot(bins) if bins else None,
        "calibration_error": thresholds.calibration_error(bins),
    }


def _tree(outcomes: Outcomes, categories: Categories) -> dict[str, list[Any]]:
    """The categories by column, for the page's script, which draws only the rows in sight."""
    above = np.pad(outcomes.steps, ((0, 0), (2, 0)))
    return {
        "name": [path[-1] if path else "" for path in categories.paths],
        "parent": above[np.arange(len(above)), outcomes.depth].tolist(),
        "train": categories.n_train.tolist(),
        "test": categories.n_test.tolist(),
        "predicted": categories.n_predicted.tolist(),
        "right": categories.n_right.tolist(),
        "terms": categories.terms,
    }
