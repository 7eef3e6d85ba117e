"""What a workflow runs on, and the remarks that it gathers on the way."""

import logging
from dataclasses import dataclass, field

from pipeline.errors import NOTICE
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner

SAMPLE_NOTICE = (
    "this run rests on the bundled chtc sample, which is model-written and model-labelled, so its scores are no "
    "evidence; real data goes in $PIPELINE_CORPORA/chtc"
)
log = logging.getLogger(__name__)


@dataclass
class Run:
    """One run of a workflow."""

    runner: Runner
    clock: Clock = field(default_factory=Clock)
    warnings: list[str] = field(default_factory=list)  # those logged so far, if the caller collects them
    notes: list[str] = field(default_factory=list)  # shown under the summary, and in the report
    sample: bool = False  # whether the corpus or the model is the bundled sample

    def set_sample(self, sample: bool) -> None:
        """Record whether this run rests on the sample, and if so say it."""
        self.sample = sample
        warn_of_sample(sample)

    @property
    def remarks(self) -> list[str]:
        """The warnings and notes that a report repeats. It has a banner of its own for the sample."""
        return [*(warning for warning in self.warnings if warning != SAMPLE_NOTICE), *self.notes]


def warn_of_sample(sample: bool) -> None:
    """Say so if the corpus or the model is the sample, even under ``--quiet``: cron easily loses a variable."""
    if sample:
        log.log(NOTICE, SAMPLE_NOTICE)
