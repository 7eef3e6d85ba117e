"""What a prediction wrote."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.stage5_predict import PredictionStatistics


@dataclass(frozen=True)
class Predicted:
    """What a prediction wrote."""

    model_id: str
    statistics: PredictionStatistics
    monitoring: dict[str, Any]  # the entries of the run record, with any drift
    written: list[Path]
