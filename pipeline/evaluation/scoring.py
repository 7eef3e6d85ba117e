"""The evaluator under its former names."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipeline import evaluation
from pipeline.evaluation import METRICS, PAGE, Evaluation, ScoredRows, check_scores_target, naming, training_notes

__all__ = ["METRICS", "PAGE", "check_scores_target", "naming", "training_notes"]


@dataclass
class ConfusionCounts:
    pieces: list[ScoredRows] = field(default_factory=list)

    def add(self, other: "ConfusionCounts") -> None:
        self.pieces += other.pieces

    @property
    def rows(self) -> bool:
        return any(piece.texts is not None for piece in self.pieces)


def _evaluation(model: Any, marks: ConfusionCounts) -> Evaluation:
    return Evaluation(model, ScoredRows.concatenate(marks.pieces))


def answer_and_mark(model: Any, top_k: int, report: bool, batch: Any) -> tuple[Any, ConfusionCounts]:
    predictions, scored = evaluation.score_batch(model, batch, top_k, report)
    return predictions, ConfusionCounts([scored])


def mark(model: Any, parts: Any, runner: Any, report: bool = False) -> ConfusionCounts:
    return ConfusionCounts([evaluation.score_parts(model, parts, runner, report)])


def measure(model: Any, marks: ConfusionCounts) -> dict[str, Any]:
    return _evaluation(model, marks).metrics


def unseen_labels(model: Any, marks: ConfusionCounts) -> list[Any]:
    return _evaluation(model, marks).unseen_labels


def scoring_notes(model: Any, marks: ConfusionCounts) -> list[str]:
    return _evaluation(model, marks).notes


def write_scores(folder: Path, model: Any, marks: ConfusionCounts, measured: dict[str, Any], **rest: Any) -> None:
    evaluation.write_scores(folder, _evaluation(model, marks), model_id="", sample=measured["sample"], **rest)
