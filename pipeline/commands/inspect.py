"""``inspect``: show a model's settings, scores and tree."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from pipeline.commands import summary
from pipeline.commands.terminal import show
from pipeline.labels.taxonomy import LabelPath
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.workflows.context import warn_of_sample
from pipeline.workflows.provenance import rests_on_sample


def run(args: Namespace) -> None:
    """The tree comes last, as it may be long."""
    model, model_id = load_model(args.model)
    warn_of_sample(rests_on_sample(model))
    settings = {**asdict(model.settings), "user_words": len(model.settings.user_words) or None}
    settings.update(language=model.info["language"], segmenter=model.info["segmenter"])
    chosen = dict(model.info["chosen"])
    if isinstance(chosen["screen"], float):
        chosen["screen"] = f"{chosen['screen']:.0%}"
    scores = model.provenance.get("scores")
    show(
        [
            summary.entry("Id", model_id),
            *([summary.entry("Corpus", model.provenance["corpus"])] if "corpus" in model.provenance else []),
            *summary.training(model),
            summary.entry("Settings", _listed(settings)),
            summary.entry("Chosen", _listed(chosen)),
            *summary.validation(model),
            *([summary.entry("Scored", _scored(scores))] if scores else []),
            "",
            "Documents  Category",
            *_tree(model),
        ]
    )


def _scored(scores: dict[str, Any]) -> str:
    return f"on {summary.counted(scores['n_test'], 'unseen row')}: {scores['accuracy']:.1%} right"


def _listed(values: dict[str, object]) -> str:
    shown = {name: value for name, value in values.items() if value is not None and value is not False}
    return ", ".join(f"{name} {value:{'.4g' if isinstance(value, float) else ''}}" for name, value in shown.items())


def _tree(model: Model) -> Iterator[str]:
    below: Counter[LabelPath] = Counter()
    sizes = [*zip(model.taxonomy.leaf_paths, model.leaf_sizes, strict=True), *((path, 0) for path in model.empty_paths)]
    for path, size in sizes:
        for end in range(1, len(path) + 1):
            below[path[:end]] += int(size)
    for path, size in sorted(below.items()):
        yield f"{size:>9,}  {'  ' * (len(path) - 1)}{path[-1]}"
