"""The lines of the summary on the terminal."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.evaluation import Evaluation
    from pipeline.evaluation.verdict import Verdict
    from pipeline.model.chain import Model
    from pipeline.stage5_predict import PredictionStatistics


def entry(heading: str, text: str) -> str:
    """One line, with its heading in a column of its own."""
    return f"{heading:<11}{text}"


def under(heading: str, texts: Iterable[str]) -> list[str]:
    """Several lines under one heading. Without lines there is no heading."""
    return [entry("" if number else heading, text) for number, text in enumerate(texts)]


def counted(n: int, one: str, many: str = "") -> str:
    """A number with its noun."""
    return f"{n:,} {one if n == 1 else many or one + 's'}"


def training(model: "Model") -> list[str]:
    """What a model learnt from, and how."""
    info, tree = model.info, model.taxonomy
    categories = counted(tree.n_leaves, "category", "categories")
    levels = counted(max(map(len, tree.leaf_paths)), "level")
    source = f"{counted(info['n_train'], 'document')} in" if info["n_train"] else "only the names and descriptions of"
    learnt = [f"on {source} {categories}, {levels} deep"]
    if info["n_train"] and (n_cold := info.get("n_cold")):
        learnt.append(f"{n_cold:,} of the categories have no documents, and are known only by name and description")
    if n_copies := info.get("n_near_copies"):
        learnt.append(f"{counted(n_copies, 'near copy', 'near copies')} of other rows, kept on one side of every split")
    if n_guessed := (info.get("self_training") or {}).get("n_guessed"):
        rounds = counted(info["self_training"]["rounds"], "round")
        learnt.append(f"self-trained on {counted(n_guessed, 'unlabelled row')} too, by its own guesses, in {rounds}")
    if meaning := _inner_labels(model):
        learnt.append(meaning)
    terms = f"{info['n_kept_terms']:,} of {info['n_terms']:,} terms kept"
    return [
        *under("Trained", learnt),
        entry("Model", f"recipe {model.settings.recipe}, language {info['language']}, {terms}"),
        *([entry("Encoder", _encoder(info["encoder"]))] if info.get("encoder") else []),
        *([entry("Screening", _verified(info["screening"]["verified"]))] if model.settings.verify_screening else []),
    ]


def _inner_labels(model: "Model") -> str | None:
    """Say how labels at inner nodes were read, if there were any."""
    meaning, leaves = model.settings.inner_labels, set(model.taxonomy.leaf_paths)
    if meaning == "final" and not any(path[:depth] in leaves for path in leaves for depth in range(1, len(path))):
        return None
    meant = "somewhere below" if meaning == "partial" else "here and no deeper"
    decided = ", as the data suggest" if "inner_labels" in model.info else ""
    return f'inner labels are {meaning}{decided}: a label that stops early means "{meant}"'


def _verified(difference: float | None) -> str:
    if difference is None:
        return "no term was screened out, so --verify-screening had nothing to check"
    return f"agrees with the dcor package on a sample: the largest difference is {difference:.1g}"


def _encoder(found: Mapping[str, Any]) -> str:
    line = f"{found['name']}, " + ("kept" if found["kept"] else "dropped, as it does not help")
    if "measure" not in found:
        return f"{line}; there were no validation rows to test it on"
    return f"{line}: validation {found['measure']} {found['with']:.1%} with it, {found['without']:.1%} without"


def validation(model: "Model") -> list[str]:
    """The accuracy on the rows that tuned the model."""
    seen = model.info.get("validation") or {}
    if not model.info["n_train"]:
        return [entry("Accuracy", "unknown, as no row had a label")]
    if seen.get("too_few") or not seen.get("n"):
        return [entry("Accuracy", "too few rows to estimate")]
    line = f"on {counted(seen['n'], 'validation row')}: {seen['accuracy']:.1%} right"
    if _is_cold(model):
        line += ", which cannot allow for the categories that have no rows: expect less on new texts"
    return [entry("Tuned", line)]


def _is_cold(model: "Model") -> bool:
    return 2 * model.info.get("n_cold", 0) > model.taxonomy.n_leaves


def scores(evaluation: "Evaluation", split: str) -> list[str]:
    """The rows scored, the accuracy against a baseline and by level, and the advised threshold."""
    verdict = evaluation.verdict
    rows = f"on {counted(verdict.n_rows, f'{split} row')}"
    if verdict.too_few:
        accuracy = verdict.accuracy
        rows += (
            f": too few rows to estimate well, as the accuracy may be from {accuracy.low:.0%} to {accuracy.high:.0%}"
        )
    return [
        entry("Scored", rows),
        *under("Accuracy", _accuracies(evaluation)),
        *under("Advice", [] if split == "held-out" and _is_cold(evaluation.model) else _advice(verdict)),
    ]


def _accuracies(evaluation: "Evaluation") -> list[str]:
    metrics, verdict = evaluation.metrics, evaluation.verdict
    whole = "exact set" if evaluation.multi_label else "whole path"
    table = [_row(whole, metrics["accuracy"], f"baseline {verdict.baseline:.1%}, by {verdict.baseline_name}")]
    if evaluation.multi_label:
        table += [_row("micro F1", metrics["micro_f1"]), _row("macro F1", metrics["macro_f1"])]
    if ndcg := metrics.get("ndcg_at"):
        table.append(_row("nDCG@5", ndcg[2], f"{ndcg[0]:.1%} at 1, {ndcg[1]:.1%} at 3"))
    for level, (accuracy, n_rows) in enumerate(zip(metrics["level_accuracy"], evaluation.level_rows, strict=True), 1):
        # A deep level is a share of fewer rows, so it can read lower than the whole path.
        base = f"counts only the {counted(n_rows, 'row')} labelled that deep" if n_rows < verdict.n_rows else ""
        table.append(_row(f"level {level}", accuracy, base))
    return [*table, _row("hierarchical F", metrics["h_f"])]


def _row(name: str, share: float, remark: str = "") -> str:
    return f"{name:<14}{share:>8.1%}   {remark}"


def _advice(verdict: "Verdict") -> list[str]:
    from pipeline.evaluation.verdict import TARGET_PRECISION  # predict needs none of that package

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


def statuses(statistics: "PredictionStatistics") -> str:
    """How many rows were answered, and how."""
    shares = ", ".join(f"{n:,} {status}" for status, n in statistics.statuses.items() if n)
    return entry("Predicted", counted(statistics.rows, "row") + (f": {shares}" if shares else ""))


def written(*paths: object) -> list[str]:
    """Where the files are."""
    return under("Wrote", map(str, paths))


def seconds_by_stage(seconds: Mapping[str, float]) -> str:
    """Where the time went. Compiling is no stage, and happens only once."""
    stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in seconds.items() if stage != "compile")
    compiling = f" (of which {seconds['compile']:.1f} compiling, which is done once)" if "compile" in seconds else ""
    return entry("Seconds", stages + compiling)
