"""What a model records of its training, for the summary and the report. No answer depends on it."""

from typing import Any, TypedDict


class Facts(TypedDict, total=False):
    """Models of earlier releases lack some of these."""

    language: str
    segmenter: str
    n_train: int  # labelled rows
    n_partial: int  # those of them whose label means "somewhere below"
    n_near_copies: int
    n_cold: int  # leaves without a labelled row
    n_terms: int
    n_kept_terms: int
    inner_labels: str  # how ``auto`` read the labels that stop early, if there were any
    chosen: dict[str, Any]  # the hyperparameters, as ``inspect`` shows them
    screening: dict[str, Any]  # the strongest words, the weakest dropped ones, and the difference from dcor
    validation: dict[str, Any]  # the number of rows, their scores, and what the drift tests compare with
    learning_curve: dict[str, Any] | None  # how often the best leaf is right, by the share of rows learnt
    self_training: dict[str, int]
    encoder: dict[str, Any]
