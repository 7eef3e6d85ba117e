"""What a recipe is: its way of doing stages 3 and 4, and what passes between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.ranking.scorer import Scorer
from pipeline.runtime.clock import Clock
from pipeline.settings import Settings
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.verify import Correlate
from pipeline.stage4_hierle.margin.duals import Duals
from pipeline.training.labelling import Labelling


@dataclass(frozen=True)
class Hyperparameters:
    """The settings that validation rows may decide."""

    screen: int | float = 1.0  # a number of terms to keep or, as a float, a share that includes every word
    by_frequency: bool = False  # an n-gram competes only with those of like document frequency
    C: float = 0.75  # the weight of the loss against the penalty
    delta: float = 1.0  # how many times shorter the embedding's steps get from one level to the next
    weighting: str = "entropy"  # or "idf"


@dataclass(frozen=True)
class FitInput:
    """What one fit learns from: the final one, or one that holds rows out."""

    counted: CountedCorpus
    labelling: Labelling
    settings: Settings
    hyperparameters: Hyperparameters
    held: np.ndarray | None = None  # rows of the counted corpus
    is_trial: bool = False  # only its scores are wanted, and no reranker feature
    start: Duals | None = None  # from an earlier fit to some of these rows
    workers: int = 1
    clock: Clock = field(default_factory=Clock)

    @property
    def rows(self) -> np.ndarray:
        """The rows that are learnt from."""
        rows = np.arange(self.counted.n_rows)
        return rows if self.held is None else np.delete(rows, self.held)


@dataclass(frozen=True)
class Screened:
    """The result of stage 3."""

    keys: np.ndarray  # uint64: every term that was screened
    correlations: np.ndarray | None  # None if every term was to be kept
    kept: np.ndarray  # positions in ``keys``
    terms: Any = None  # the kept terms, in the form that the recipe's fit takes


@dataclass(frozen=True)
class Fit:
    """The result of stage 4, before calibration."""

    vocabulary: Vocabulary
    scorer: Scorer
    found: dict[str, Any] = field(default_factory=dict)  # what the solver settled on
    duals: Duals | None = None  # from which a later fit can start


@dataclass(frozen=True)
class Recipe:
    """One way through the five stages."""

    screen: Callable[[FitInput], Screened]
    correlate: Correlate  # how ``screen`` gets its correlations from rows of counts, for --verify-screening
    fit: Callable[[FitInput, Screened], Fit]
    grid: Callable[[FitInput], list[Hyperparameters]]  # the default first, then others that differ in one setting
    tuned: tuple[str, ...] = ("screen",)  # the hyperparameters that it uses
    tokeniser: str = "compiled"  # the default of --tokeniser
    words_only: bool = False  # no n-grams, and the categories' names are not learnt
    updatable: bool = False  # it reads the class-term sums and no row, so only a sample of rows is kept
    has_learning_curve: bool = True  # its fits are cheap enough for a few more
    has_centroid_baseline: bool = False  # the nearest centroid's scores are reported beside its own
