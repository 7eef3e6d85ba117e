"""Predictions against labels: the measures, the threshold advice, the report and the comparison of two models."""

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import METRICS, PAGE, check_scores_target, remove_scores, write_scores
from pipeline.evaluation.scored import ScoredRows, score_batch, score_parts
from pipeline.evaluation.verdict import naming, training_notes

__all__ = [
    "METRICS",
    "PAGE",
    "Evaluation",
    "ScoredRows",
    "check_scores_target",
    "naming",
    "remove_scores",
    "score_batch",
    "score_parts",
    "training_notes",
    "write_scores",
]
