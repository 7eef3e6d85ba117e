"""Sentences that name the categories which a model knows little or nothing of."""

from collections.abc import Sequence

from pipeline.model.chain import Model
from pipeline.tree.taxonomy import LabelPath, joined

FEW_DOCUMENTS = 5  # a category with fewer training documents than this is reported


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


def naming(what: str, paths: Sequence[LabelPath], limit: int = 5) -> list[str]:
    """Return a sentence that names the first few of ``paths``, or no sentence if there is none.

    Examples
    --------
    >>> naming("Rare", [("Food", "Nuts"), ("Toys",)], limit=1)
    ['Rare: Food > Nuts; and 1 more.']
    """
    if not paths:
        return []
    more = f"; and {len(paths) - limit:,} more" if len(paths) > limit else ""
    return [f"{what}: {'; '.join(map(joined, paths[:limit]))}{more}."]
