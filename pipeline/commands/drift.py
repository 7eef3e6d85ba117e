"""Account for predicted rows, and warn when they look unlike what the model was validated on."""

import logging

from pipeline.commands import summary
from pipeline.commands.job import Job
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.model.chain import Model
from pipeline.stage5_predict import PredictionStatistics

FAR = 0.15
log = logging.getLogger(__name__)


def account_for(tally: PredictionStatistics, model: Model, job: Job) -> None:
    """Put the tally in the job's summary and record, with any drift."""
    job.lines.append(summary.statuses(tally))
    now = {"mean_confidence": tally.mean_confidence, "unknown_share": tally.unknown_share}
    then = model.info.get("validation") or {}
    # Both figures are means of numbers from 0 to 1, so chance seldom moves a mean of n by 1/√n.
    far = max(FAR, max(1, min(tally.rows, then.get("n", 0))) ** -0.5)
    moved = [key for key, value in now.items() if None not in (value, then.get(key)) and abs(value - then[key]) > far]
    for key in moved:
        log.warning(
            "the input may have drifted: %s is %.2f, where training saw %.2f; label some recent rows and evaluate",
            *("the mean confidence" if key == "mean_confidence" else "the share of unknown terms", now[key], then[key]),
        )
    if tally.n_cut:
        log.warning("%s cut at %s characters", summary.counted(tally.n_cut, "text"), f"{MAX_TEXT_LENGTH:,}")
    job.record.update(rows=tally.rows, statuses=tally.statuses, n_cut=tally.n_cut, **now, drift=moved)
