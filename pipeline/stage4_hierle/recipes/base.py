"""What every recipe does, and what comes of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from scipy.sparse import csr_array

from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.statistics import TermStatistics
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.update_state import UpdateState
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.screens import Cut, Screened
from pipeline.stage4_hierle.leaf_models import LeafModel, WholePathModel
from pipeline.stage4_hierle.weights.matrix import Weights


@dataclass(frozen=True)
class Start:
    """What a fit to the same rows, or to more, can go on from."""

    duals: list[Any]  # of each shard, held by the runner
    n_rests: int  # of the counted corpus
    vocabulary: Vocabulary
    weights: Weights | None  # on a large tree, where the duals do not give them

    def weights_for(self, vocabulary: Vocabulary) -> csr_array | None:
        """Return the weights (n_terms, n_nodes) of another vocabulary's terms."""
        return self.weights and self.weights.to_csr(self.vocabulary.columns(vocabulary.keys))


@dataclass(frozen=True)
class Fit:
    """The result of stage 4, with what the ranking can make use of."""

    vocabulary: Vocabulary
    leaf_model: LeafModel
    terms: TermStatistics | None = None
    centroids: WholePathModel | None = None  # beside a leaf model of another kind
    features: csr_array | None = None  # X: a row for each row of the counted corpus
    duals: Start | None = None  # from which a later fit can start
    found: dict[str, Any] = field(default_factory=dict)  # what the solver settled on


@dataclass(frozen=True)
class Recipe(ABC):
    """One way through stages 3 and 4."""

    settings: Settings

    tokeniser: ClassVar[str] = "compiled"  # the default of --tokeniser
    words_only: ClassVar[bool] = False  # it learns no n-grams, no names of categories, and no unlabelled rows
    needs_rows: ClassVar[bool] = True  # otherwise the class-term sums are enough, and only a sample of rows is kept

    @abstractmethod
    def cuts(self, counted: CountedCorpus) -> list[Cut]:
        """Return the screening's cut and, after it, any others that validation is to try."""

    @abstractmethod
    def screen(self, given: TrainingSet, cut: Cut, run: Run) -> Screened:
        """Stage 3."""

    @abstractmethod
    def fit(self, given: TrainingSet, screened: Screened, run: Run, start: Start | None = None) -> Fit:
        """Stage 4. ``start`` comes from an earlier fit to the first of these rows."""

    def state(self, counted: CountedCorpus) -> UpdateState | None:
        """Return what a saved model must keep to be updated, if it can be."""
        return None if self.needs_rows else UpdateState.of(counted)
