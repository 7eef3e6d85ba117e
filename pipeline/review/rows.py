"""What a review holds, however its rows were chosen."""

from dataclasses import dataclass, field
from typing import Any

from pipeline.model.chain import Predictions
from pipeline.runtime.documents import Documents
from pipeline.tree.taxonomy import LabelPath, Taxonomy

N_GUESSES = 3

Guess = tuple[LabelPath, float]  # a path and its confidence


@dataclass(frozen=True)
class ReviewRow:
    """One document, and what the model makes of it."""

    id: str
    text: str
    guesses: list[Guess]  # best first; none for a text without evidence
    source: str
    row: int
    labels: list[LabelPath] = field(default_factory=list)

    @classmethod
    def of(cls, batch: Documents, position: int) -> "ReviewRow":
        """Copy one document out of its batch, as yet without guesses and labels."""
        id, text = batch.ids[position].as_py(), batch.texts[position].as_py()
        return cls(id, text, [], batch.source, int(batch.rows[position]))


@dataclass(frozen=True)
class Review:
    """The chosen rows, most useful first."""

    rows: list[ReviewRow]
    categories: Taxonomy  # its leaves are what a person may choose from
    n_read: int  # the rows that the choice was made from
    n_passed_over: int  # the labelled rows of a pool, or the unlabelled rows of a corpus
    labelled: bool = False  # the rows have labels to check
    multi_label: bool = False
    notes: list[str] = field(default_factory=list)
    more_columns: dict[str, list[Any]] = field(default_factory=dict)


def guesses_of(predictions: Predictions, position: int, tree: Taxonomy) -> list[Guess]:
    """Return one text's predicted paths, best first."""
    ranked = zip(predictions.leaves[position].tolist(), predictions.confidences[position].tolist(), strict=True)
    return [(tree.leaf_paths[leaf], confidence) for leaf, confidence in ranked if leaf >= 0]


def categories_of(declared: Taxonomy | None, paths: list[LabelPath]) -> Taxonomy:
    """Return what a person may choose from: the declared leaves, and the paths in use, which may be inner nodes."""
    return declared.with_leaves([*declared.leaf_paths, *paths]) if declared else Taxonomy(paths)
