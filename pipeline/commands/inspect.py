"""``inspect``: show a model's settings, scores, terms and tree."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict

from pipeline.commands import summary
from pipeline.commands.terminal import show
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading.taxonomies.declared import describe_taxonomy
from pipeline.runtime.run import warn_of_sample
from pipeline.stage1_tokenise import mask
from pipeline.tree.taxonomy import LabelPath, joined, prefixes

_N_TERMS = 15


def run(args: Namespace) -> None:
    """The tree comes last, as it may be long."""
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
