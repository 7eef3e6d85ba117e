"""Sentences that name the categories which a model knows little or nothing of."""

from collections.abc import Sequence

import numpy as np

from pipeline.labels.taxonomy import LabelPath, joined
from pipeline.model.chain import Model

FEW_DOCUMENTS = 5  # a category with fewer training documents than this is reported


def training_notes(model: Model) -> list[str]:
    """Say which categories have few training documents, or none."""
    sizes = np.asarray(model.leaf_sizes)
    rare = [model.taxonomy.leaf_paths[leaf] for leaf in np.flatnonzero(sizes < FEW_DOCUMENTS)]
    return [
        *naming(f"Rare, with fewer than {FEW_DOCUMENTS} training documents", rare),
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
