"""The lines of the summary on the terminal."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.model.chain import Model
    from pipeline.stage5_predict import PredictionStatistics


def entry(heading: str, text: str) -> str:
    """One line, with its heading in a column of its own."""
    return f"{heading:<11}{text}"


def _under(heading: str, texts: Iterable[str]) -> list[str]:
    return [entry("" if number else heading, text) for number, text in enumerate(texts)]


def counted(n: int, one: str, many: str = "") -> str:
    """A number with its noun."""
    return f"{n:,} {one if n == 1 else many or one + 's'}"


def sizes(model: "Model") -> list[str]:
    """What a model learnt from, and how."""
    info, tree = model.info, model.taxonomy
    documents, categories = counted(info["n_train"], "document"), counted(tree.n_leaves, "category", "categories")
    levels = counted(max(map(len, tree.leaf_paths)), "level")
    terms = f"{info['n_kept_terms']:,} of {info['n_terms']:,} terms kept"
    return [
        entry("Trained", f"on {documents} in {categories}, {levels} deep"),
        entry("Model", f"recipe {model.settings.recipe}, language {info['language']}, {terms}"),
    ]


def accuracies(metrics: Mapping[str, Any], rows: str) -> list[str]:
    """The accuracy at each level, with the closed form's beside it where the model was refined."""
    both = [metrics, *([metrics["closed_form"]] if "closed_form" in metrics else [])]
    figures = [[*each["level_accuracy"], each["accuracy"], each["h_f"]] for each in both]
    names = [
        *(f"level {level + 1}" for level in range(len(metrics["level_accuracy"]))),
        "whole path",
        "hierarchical F",
    ]
    table = [f"{'':14}{'refined':>9}{'closed form':>13}"] if len(both) > 1 else []
    for name, first, *others in zip(names, *figures, strict=True):
        table.append(f"{name:<14}{first:>9.1%}" + "".join(f"{other:>13.1%}" for other in others))
    return [entry("Scored", f"on {counted(metrics['n_test'], rows)}"), *_under("Accuracy", table)]


def validation(model: "Model") -> list[str]:
    """The accuracy on the rows that tuned the model, if there were any."""
    seen = model.info.get("validation") or {}
    if not seen.get("n"):
        return []
    closed_form = seen.get("closed_form_accuracy") if model.settings.recipe == "accurate" else None
    beside = "" if closed_form is None else f" (closed form {closed_form:.1%})"
    return [entry("Tuned", f"on {counted(seen['n'], 'validation row')}: {seen['accuracy']:.1%} right{beside}")]


def statuses(statistics: "PredictionStatistics") -> str:
    """How many rows were answered, and how."""
    shares = ", ".join(f"{n:,} {status}" for status, n in statistics.statuses.items() if n)
    return entry("Predicted", counted(statistics.rows, "row") + (f": {shares}" if shares else ""))


def written(*paths: object) -> list[str]:
    """Where the files are."""
    return _under("Wrote", map(str, paths))


def seconds_by_stage(seconds: Mapping[str, float]) -> str:
    """Where the time went."""
    return entry("Seconds", ", ".join(f"{stage} {spent:.1f}" for stage, spent in seconds.items()))
