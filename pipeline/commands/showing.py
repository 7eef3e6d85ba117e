"""The commands that show what a saved model has learnt: ``explain`` and ``inspect``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict

from pipeline.commands import summary
from pipeline.commands.terminal import show
from pipeline.model import explain as explanations
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading.taxonomies.declared import describe_taxonomy
from pipeline.runtime.arrow import string_array
from pipeline.runtime.run import warn_of_sample
from pipeline.stage1_tokenise import mask
from pipeline.tree.taxonomy import LabelPath, joined, prefixes

_N_FOR = 8
_N_AGAINST = 4
_MAX_SHOWN = 100  # characters of a text
_N_TERMS = 15


def explain(args: Namespace) -> None:
    """Print a block for each text: the answer, the text, and then the reasons."""
    model, _ = load_model(args.model)
    warn_of_sample(model.provenance.sample)
    model.warn_if_cold()
    for number, text in enumerate(args.texts):
        shown = text if len(text) <= _MAX_SHOWN else f"{text[: _MAX_SHOWN - 1]}…"
        answers = list(_answers(model, text)) or ["Answer: none (no_evidence), as the model knows no term"]
        reasons = [line for step in explanations.explain(model, text) for line in _describe(step)]
        show([*([""] if number else []), *answers, f"Text:   {shown}", *reasons])


def _answers(model: Model, text: str) -> Iterator[str]:
    found = model.predict(string_array([text]), top_k=1)
    for leaf, confidence in zip(found.leaves[0, : found.n_chosen[0]], found.confidences[0], strict=False):
        if leaf >= 0:
            path = model.taxonomy.leaf_paths[leaf]
            code = f"code {model.taxonomy.codes[path]}, " if path in model.taxonomy.codes else ""
            yield f"Answer: {joined(path)}  ({code}confidence {confidence:.2f})"


def _describe(step: explanations.Step) -> Iterator[str]:
    heading = f"  {joined(step.path)}  (confidence {step.confidence:.2f})"
    if step.runner_up is None:
        yield f"{heading}, with no runner-up"
        return
    yield f"{heading}, ahead of {joined(step.runner_up)} by {step.difference:.3f}"
    ranked = sorted(step.terms, key=lambda term: -abs(term[1]))
    shown = {
        "for": [term for term in ranked if term[1] > 0][:_N_FOR],
        "against": [term for term in ranked if term[1] < 0][:_N_AGAINST],
    }
    for side, terms in shown.items():
        if terms:
            yield f"    {side + ':':<9}" + ", ".join(f"{term} {share:+.3f}" for term, share in terms)
    rest = step.difference - sum(share for terms in shown.values() for _, share in terms)
    if abs(rest) >= 0.0005:
        yield f"    {'others:':<9}{rest:+.3f}"


def inspect(args: Namespace) -> None:
    """Print the settings, scores and terms. The tree comes last, as it may be long."""
    model, model_id = load_model(args.model)
    warn_of_sample(model.provenance.sample)
    lines = [summary.entry("Id", model_id), *summary.under("Corpus", _corpus(model)), *summary.training(model)]
    lines += [summary.entry(heading, text) for heading, text in _choices(model).items() if text]
    lines += summary.validation(model)
    if scores := model.provenance.scores:
        rows = summary.counted(scores["n_test"], "unseen row")
        lines.append(summary.entry("Scored", f"on {rows}: {scores['accuracy']:.1%} right"))
    show([*lines, "", "Documents  Category", *_tree(model)])


def _corpus(model: Model) -> Iterator[str]:
    if model.provenance.corpus:
        yield model.provenance.corpus
    for name, value in model.provenance.reading.items():
        values = ", ".join(map(repr, value if isinstance(value, list) else [value]))
        yield f"text from {values}" if name == "text_columns" else f"{name.replace('_', ' ')} {values}"


def _choices(model: Model) -> dict[str, str]:
    """What the user and the training chose, by heading."""
    tokeniser, chosen, screening = model.vectoriser.tokeniser, dict(model.info["chosen"]), model.info.get("screening")
    tools = {"segmenter": tokeniser.segmenter, "stemmer": tokeniser.stemmer}
    if isinstance(chosen.get("screen"), float):
        chosen["screen"] = f"{chosen['screen']:.0%}"
    return {
        "Tokeniser": f"{tokeniser.kind}: {_listed({**tools, 'user words': len(tokeniser.user_words) or None})}",
        "Settings": _listed(asdict(model.settings) | dict.fromkeys(("user_words", "tokeniser", "encoder"))),
        "Chosen": _listed(chosen),
        "Strongest": _terms(screening.get("strongest")) if screening else "",
        "Dropped": _terms(screening.get("dropped")) if screening else "",
        "Taxonomy": describe_taxonomy(model.declared) if model.declared else "",
    }


def _listed(values: Mapping[str, object]) -> str:
    """Name the values that are set. A switch that is on needs only its name."""
    shown = {name: value for name, value in values.items() if value is not None and value is not False}
    return ", ".join(
        name if value is True else f"{name} {value:{'.4g' if isinstance(value, float) else ''}}"
        for name, value in shown.items()
    )


def _terms(terms: list[str] | None) -> str:
    """A model of format 1 or 2 may hold phone numbers among them."""
    return ", ".join([term for term in terms or [] if mask(term) == term][:_N_TERMS])


def _tree(model: Model) -> Iterator[str]:
    tree = model.taxonomy
    sizes = dict.fromkeys(model.empty_paths, 0) | dict(zip(tree.leaf_paths, model.leaf_sizes.tolist(), strict=True))
    below: Counter[LabelPath] = Counter()
    for leaf, size in sizes.items():
        for path in prefixes(leaf):
            below[path] += size
    for path, size in sorted(below.items()):
        code = f"  [{tree.codes[path]}]" if path in tree.codes else ""
        parents = "".join(f"  (also under {joined(parent)})" for parent in tree.other_parents.get(path, ()))
        yield f"{size:>9,}  {'  ' * (len(path) - 1)}{path[-1]}{code}{parents}"
