"""The lines of the summary that give the scores, and the advice that follows from them."""

from pipeline.commands.summary import counted, entry, under
from pipeline.evaluation import Evaluation
from pipeline.evaluation.verdict import TARGET_PRECISION, Verdict
from pipeline.workflows.evaluate import Scores


def describe(scores: Scores) -> list[str]:
    """The rows scored, the accuracy against a baseline and by level, and the advised threshold."""
    verdict = scores.evaluation.verdict
    rows = f"on {counted(verdict.n_rows, f'{scores.split} row')}"
    if verdict.too_few:
        accuracy = verdict.accuracy
        rows += (
            f": too few rows to estimate well, as the accuracy may be from {accuracy.low:.0%} to {accuracy.high:.0%}"
        )
    return [
        entry("Scored", rows),
        *under("Accuracy", _accuracies(scores.evaluation)),
        *under("Advice", _advice(verdict)),
    ]


def _accuracies(evaluation: Evaluation) -> list[str]:
    metrics, verdict = evaluation.metrics, evaluation.verdict
    whole = "exact set" if evaluation.multi_label else "whole path"
    table = [_row(whole, metrics["accuracy"], f"baseline {verdict.baseline:.1%}, by {verdict.baseline_name}")]
    if evaluation.multi_label:
        table += [_row("micro F1", metrics["micro_f1"]), _row("macro F1", metrics["macro_f1"])]
    for level, (accuracy, n_rows) in enumerate(zip(metrics["level_accuracy"], evaluation.level_rows, strict=True), 1):
        # A deep level is a share of fewer rows, so it can read lower than the whole path.
        base = f"counts only the {counted(n_rows, 'row')} labelled that deep" if n_rows < verdict.n_rows else ""
        table.append(_row(f"level {level}", accuracy, base))
    return [*table, _row("hierarchical F", metrics["h_f"])]


def _row(name: str, share: float, remark: str = "") -> str:
    return f"{name:<14}{share:>8.1%}   {remark}"


def _advice(verdict: Verdict) -> list[str]:
    target = f"{TARGET_PRECISION:.0%} precision"
    if verdict.too_few:
        return []
    if verdict.threshold is None:
        return [f"no --min-confidence reaches {target} on these rows"]
    if verdict.threshold == 0:
        return [f"{target} is reached without --min-confidence"]
    return [
        f"--min-confidence {verdict.threshold:g} gives {target}, "
        f"and leaves {verdict.checked_per_1000:,} in 1,000 rows for a person to check"
    ]
