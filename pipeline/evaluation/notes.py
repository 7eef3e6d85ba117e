"""Notes that name categories, for the summary and the report."""

from collections.abc import Sequence

from pipeline.model.chain import Model
from pipeline.tree.taxonomy import LabelPath, joined

FEW_DOCUMENTS = 5  # a category with fewer training documents than this is reported
_WIDTH = 60  # characters, for the names in one note


def training_notes(model: Model) -> list[str]:
    """Say which categories have few training documents, or none."""
    sizes = dict(zip(model.taxonomy.leaf_paths, model.leaf_sizes.tolist(), strict=True))
    rare = [path for path, size in sizes.items() if 0 < size < FEW_DOCUMENTS]
    cold = [path for path, size in sizes.items() if size == 0] if model.info["n_train"] else []
    return [
        *naming(f"Rare, with fewer than {FEW_DOCUMENTS} training documents", rare),
        *naming("With no documents, so learnt from their names and descriptions", cold),
        *naming("Declared but with no documents, so never predicted", model.empty_paths),
    ]


def naming(what: str, paths: Sequence[LabelPath]) -> list[str]:
    """Return a sentence such as "Rare: Food > Nuts; and 1 more.", or none if there are no paths."""
    if not paths:
        return []
    first = joined(paths[0])
    named = [first if len(first) <= _WIDTH else f"… {paths[0][-1][:_WIDTH]}"]
    for label in map(joined, paths[1:_WIDTH]):
        if len("; ".join([*named, label])) > _WIDTH:
            break
        named.append(label)
    more = f"; and {len(paths) - len(named):,} more" if len(paths) > len(named) else ""
    return [f"{what}: {'; '.join(named)}{more}."]
