"""What a recipe is: its way of doing stages 3 and 4, and what passes between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.labels.taxonomy import Taxonomy
from pipeline.settings import Settings
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage4_hierle.scorer import Scorer


@dataclass(frozen=True)
class Hyperparameters:
    """The settings that validation rows may decide."""

    screen: int | float = 1.0  # the terms to keep: a number, or as a float a share
    C: float = 0.75  # the weight of the loss against the penalty
    weighting: str = "entropy"  # or "idf"

    def n_kept(self, n_terms: int) -> int:
        """Return how many of so many terms to keep."""
        return self.screen if isinstance(self.screen, int) else int(np.ceil(self.screen * n_terms))


@dataclass(frozen=True)
class FitInput:
    """What one fit learns from: the final one, or one that holds rows out."""

    counted: CountedCorpus
    tree: Taxonomy
    settings: Settings
    hyperparameters: Hyperparameters
    held: np.ndarray | None = None  # rows of the counted corpus

    @property
    def rows(self) -> np.ndarray:
        """The rows that are learnt from."""
        rows = np.arange(self.counted.n_rows)
        return rows if self.held is None else np.delete(rows, self.held)


@dataclass(frozen=True)
class Screened:
    """The result of stage 3."""

    given: FitInput
    kept: Any  # the terms that are kept, in the form that the recipe's fit takes
    n_terms: int  # before screening


@dataclass(frozen=True)
class Fit:
    """The result of stage 4, before calibration."""

    vocabulary: Vocabulary
    scorer: Scorer
    found: dict[str, Any] = field(default_factory=dict)  # what the solver settled on


@dataclass(frozen=True)
class Recipe:
    """One way through the five stages."""

    screen: Callable[[FitInput], Screened]
    fit: Callable[[Screened], Fit]
    grid: Callable[[Settings], list[Hyperparameters]]  # the default first, then others that differ in one setting
    tuned: tuple[str, ...] = ("screen",)  # the hyperparameters that it uses
    tokeniser: str = "compiled"  # the default of --tokeniser
    words_only: bool = False  # no n-grams, and the categories' names are not learnt
    updatable: bool = False  # it reads the class-term sums and no row, so only a sample of rows is kept
    has_centroid_baseline: bool = False  # the nearest centroid's scores are reported beside its own
