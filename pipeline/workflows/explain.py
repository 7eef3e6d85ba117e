"""Answer single texts, with the reasons."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pipeline.model.chain import Model
from pipeline.model.explain import Step, explain
from pipeline.model.store import load_model
from pipeline.runtime.arrow import string_array
from pipeline.runtime.run import warn_of_sample
from pipeline.tree.taxonomy import LabelPath
from pipeline.workflows.provenance import rests_on_sample
from pipeline.workflows.remarks import warn_of_cold_start


@dataclass(frozen=True)
class Answer:
    """A path that the model gives a text."""

    path: LabelPath
    code: str | None
    confidence: float


@dataclass(frozen=True)
class Explained:
    """One text, its answers with the best first, and the steps that lead to them."""

    text: str
    answers: list[Answer]  # none for a text with no known term
    steps: list[Step]


def explain_texts(folder: Path, texts: Sequence[str]) -> list[Explained]:
    """Explain each text by the model in ``folder``."""
    model, _ = load_model(folder)
    warn_of_sample(rests_on_sample(model))
    warn_of_cold_start(model)
    return [Explained(text, _answers(model, text), explain(model, text)) for text in texts]


def _answers(model: Model, text: str) -> list[Answer]:
    predictions = model.predict(string_array([text]), top_k=1)
    n_given = predictions.n_chosen[0]
    given = zip(predictions.leaves[0, :n_given].tolist(), predictions.confidences[0, :n_given].tolist(), strict=True)
    paths = [(model.taxonomy.leaf_paths[leaf], confidence) for leaf, confidence in given if leaf >= 0]
    return [Answer(path, model.taxonomy.codes.get(path), confidence) for path, confidence in paths]
