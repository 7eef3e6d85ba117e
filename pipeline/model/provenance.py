"""What a model records of its training, and of where it comes from. Neither is part of its id."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np


class Facts(TypedDict, total=False):
    """For the summary and the report. No answer depends on them, and models of earlier releases lack some."""

    language: str
    segmenter: str
    n_train: int  # labelled rows
    n_partial: int  # those of them whose label means "somewhere below"
    n_near_copies: int
    n_cold: int  # leaves without a labelled row
    n_terms: int
    n_kept_terms: int
    inner_labels: str  # how ``auto`` read the labels that stop early, if there were any
    chosen: dict[str, Any]  # the hyperparameters, as ``inspect`` shows them
    screening: dict[str, Any]  # the strongest words, the weakest dropped ones, and the difference from dcor
    validation: dict[str, Any]  # the number of rows, their scores, and what the drift tests compare with
    learning_curve: dict[str, Any] | None  # how often the best leaf is right, by the share of rows learnt
    self_training: dict[str, int]
    encoder: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a model was trained on, and how that was read."""

    corpus: str = ""
    sample: bool = False  # whether the corpus was the bundled sample
    reading: dict[str, Any] = field(default_factory=dict)  # as ``ReadOptions.remembered`` gives it
    form: dict[str, Any] | None = None  # of the labels that ``Categoriser`` was given
    scores: dict[str, Any] | None = None  # on rows that it had not learnt
    corrected: bool = False  # by --corrections
    updated: bool = False  # if so, its validation scores are those of its first fit
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))  # sorted: a key for each row learnt
    # Formats 1 and 2 knew the files that were learnt, and not the rows; and they named options without their values.
    digests: tuple[str, ...] = ()
    label_options: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """Describe all but the rows, which are saved as an array."""
        return {name: value for name, value in vars(self).items() if name != "rows"}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], rows: np.ndarray | None = None) -> "Provenance":
        """Read what ``to_json`` gave. Formats 1 and 2 kept the reading options among the other keys."""
        older = {name: stored[name] for name in ("text_columns", "label_separator") if stored.get(name)}
        return cls(
            corpus=stored.get("corpus", ""),
            sample=bool(stored.get("sample")),
            reading=dict(stored.get("reading", older)),
            form=stored.get("form"),
            scores=stored.get("scores"),
            corrected=bool(stored.get("corrected")),
            updated=stored.get("updated", len(stored.get("digests", ())) > 1),
            rows=np.empty(0, np.uint64) if rows is None else rows.view(np.uint64).ravel(),
            digests=tuple(stored.get("digests", ())),
            label_options=tuple(stored.get("label_options", ())),
        )
