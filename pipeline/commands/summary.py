"""The lines of the summary on the terminal."""

from collections.abc import Iterable, Mapping
from typing import Any

from pipeline.model.chain import Model


def entry(heading: str, text: str) -> str:
    """One line, with its heading in a column of its own."""
    return f"{heading:<11}{text}"


def under(heading: str, texts: Iterable[str]) -> list[str]:
    """Several lines under one heading. Without lines there is no heading."""
    return [entry("" if number else heading, text) for number, text in enumerate(texts)]


def counted(n: int, one: str, many: str = "") -> str:
    """A number with its noun."""
    return f"{n:,} {one if n == 1 else many or one + 's'}"


def training(model: Model) -> list[str]:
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


def _inner_labels(model: Model) -> str | None:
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


def validation(model: Model) -> list[str]:
    """The accuracy on the rows that tuned the model."""
    seen = model.info.get("validation") or {}
    if not model.info["n_train"]:
        return [entry("Accuracy", "unknown, as no row had a label")]
    if seen.get("too_few") or not seen.get("n"):
        return [entry("Accuracy", "too few rows to estimate")]
    line = f"on {counted(seen['n'], 'validation row')}: {seen['accuracy']:.1%} right"
    if model.is_cold:
        line += ", which cannot allow for the categories that have no rows: expect less on new texts"
    return [entry("Tuned", line)]


def seconds_by_stage(seconds: Mapping[str, float]) -> str:
    """Where the time went. Compiling is no stage, and happens only once."""
    stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in seconds.items() if stage != "compile")
    compiling = f" (of which {seconds['compile']:.1f} compiling, which is done once)" if "compile" in seconds else ""
    return entry("Seconds", stages + compiling)
