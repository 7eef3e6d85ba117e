"""The verdict: how often a model is right, how much checking it needs, and whether more labels would help."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.evaluation.intervals import Estimate
from pipeline.evaluation.thresholds import Cut
from pipeline.model.chain import Model
from pipeline.tree.taxonomy import LabelPath, joined

TARGET_PRECISION = 0.95
MIN_TEST_ROWS = 100  # with fewer, an accuracy can be over 10 points from the truth
MIN_GAIN = 0.01  # the accuracy that twice the labels must add to be worth having
MIN_ROWS_FOR_NO_GAIN = 400  # on fewer, chance can hide a gain of several points
FEW_DOCUMENTS = 5  # a category with fewer training documents than this is reported
SMALL_CATEGORY = 20  # training documents; accuracy usually rises steeply up to about this many


@dataclass(frozen=True)
class Verdict:
    """The few figures that a person decides from."""

    model: Model
    n_rows: int
    accuracy: Estimate
    micro_f1: float | None  # with several labels
    baseline: float  # the accuracy of ``baseline_name``
    cut: Cut | None  # the lowest threshold that reaches the target precision on these rows
    n_cold_rows: int  # the test rows with a label that no training document has

    @property
    def cold_start_caveat(self) -> str | None:
        """Why the scores flatter the model, if most categories have no documents and the test rows leave them out.

        Of new rows, about as many fall in such categories as there are training documents alone in theirs (Good and
        Turing). Held-out rows never do, as every category keeps a row for training.
        """
        sizes = self.model.leaf_sizes
        n_learnt = np.count_nonzero(sizes)
        n_empty = len(sizes) - n_learnt + len(self.model.empty_paths)
        if not 0 < n_learnt < n_empty or 2 * self.n_cold_rows / self.n_rows > (sizes == 1).sum() / sizes.sum():
            return None
        return (
            f"These scores hold only for the {n_learnt:,} categories that have training documents. The other "
            f"{n_empty:,} are hardly tested, so new text may score far lower: label a random sample to find out."
        )

    @property
    def baseline_name(self) -> str:
        """What could be done without a model."""
        return "always answering the commonest category" if self.model.info["n_train"] else "guessing"

    @property
    def too_few(self) -> bool:
        """Whether there are too few test rows to decide from."""
        return self.n_rows < MIN_TEST_ROWS

    @property
    def threshold(self) -> float | None:
        """The advised ``--min-confidence``, if there is one."""
        return None if self.cut is None or self.too_few else self.cut.threshold

    @property
    def checked_per_1000(self) -> int | None:
        """How many rows in 1,000 are not answered in full at that threshold, rounded up."""
        if self.cut is None or self.too_few:
            return None
        return -(-1000 * (self.n_rows - self.cut.n_full_rows) // self.n_rows)

    @property
    def sentences(self) -> list[str]:
        """The verdict in three sentences."""
        return [self._on_accuracy(), self._on_checking(), _on_more_labels(self.model)]

    def _on_accuracy(self) -> str:
        rows = "test rows that leave out most categories" if self.cold_start_caveat else "the test rows"
        figures = f"{self.accuracy.value:.1%} of {rows}, against {self.baseline:.1%} for {self.baseline_name}"
        if self.micro_f1 is None:
            return f"The model gives the right category for {figures}."
        return f"The model gives exactly the right categories for {figures}; its micro F1 is {self.micro_f1:.1%}."

    def _on_checking(self) -> str:
        target = f"{TARGET_PRECISION:.0%} precision"
        if self.too_few:
            return f"There are too few test rows to say how many rows a person must check for {target}."
        if self.cut is None:
            return f"No confidence threshold reaches {target} on these rows, so for that a person must check them all."
        if self.checked_per_1000 == 0:
            return f"It reaches {target} with no threshold, so a person need check no rows for that."
        rows = "row" if self.checked_per_1000 == 1 else "rows"
        which = "no answer" if self.threshold == 0 else f"no full answer at --min-confidence {self.threshold:g}"
        return f"For {target}, a person must check {self.checked_per_1000:,} {rows} in 1,000: those with {which}."


def _on_more_labels(model: Model) -> str:
    """Judge by the learning curve, or else by the sizes of the categories."""
    if not model.info["n_train"]:
        return "Labels would help, as the model has learnt only from the categories' names."
    if 2 * (n_cold := np.count_nonzero(model.leaf_sizes == 0)) > model.taxonomy.n_leaves:
        return f"More labels would help: {n_cold:,} of the {model.taxonomy.n_leaves:,} categories have none."
    if curve := model.info.get("learning_curve"):  # of a sample of the categories, so only its gains hold
        gain = curve["accuracy"][-1] - curve["accuracy"][-2]
        doubling = "going from half of the training rows to all of them"
        if gain >= MIN_GAIN and curve["n"] >= MIN_TEST_ROWS:
            return f"More labels would probably help: {doubling} added {100 * gain:.1f} points of accuracy."
        if curve["n"] >= MIN_ROWS_FOR_NO_GAIN:
            return f"More labels of the same kind would help little: {doubling} added less than one point of accuracy."
    n_small, n_leaves = np.count_nonzero(model.leaf_sizes < SMALL_CATEGORY), model.taxonomy.n_leaves
    if 2 * n_small > n_leaves:
        return (
            f"More labels would probably help: {n_small:,} of the {n_leaves:,} categories have fewer than "
            f"{SMALL_CATEGORY} training documents."
        )
    return "Whether more labels would help is not known, as this model has no learning curve on enough rows."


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


def naming(what: str, paths: Sequence[LabelPath], width: int = 60) -> list[str]:
    """Return a sentence that names as many of ``paths`` as fit in ``width`` characters, or none if there is none.

    Examples
    --------
    >>> naming("Rare", [("Food", "Nuts"), ("Toys",)], width=12)
    ['Rare: Food > Nuts; and 1 more.']
    """
    if not paths:
        return []
    first = joined(paths[0])
    named = [first if len(first) <= width else f"… {paths[0][-1][:width]}"]
    for label in map(joined, paths[1:width]):
        if len("; ".join([*named, label])) > width:
            break
        named.append(label)
    more = f"; and {len(paths) - len(named):,} more" if len(paths) > len(named) else ""
    return [f"{what}: {'; '.join(named)}{more}."]
