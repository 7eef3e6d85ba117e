"""What stays the same through one training run."""

from dataclasses import dataclass, field

from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.near_copies import NearCopies


@dataclass(frozen=True)
class Run:
    """The user's choices, and the means to carry them out."""

    settings: Settings
    runner: Runner
    clock: Clock
    declared: Taxonomy | None = None
    copies: NearCopies = field(default_factory=NearCopies)  # which rows must stay on one side of every split
