"""Model format 1, with every stored name spelt out. Released models hold these names, so they never change."""

from typing import Any

import numpy as np

from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.settings import Settings
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage4_hierle.reranking.neighbours import Neighbours
from pipeline.stage4_hierle.reranking.reranker import Reranker
from pipeline.stage4_hierle.scorer import Scorer
from pipeline.stage4_hierle.weights.matrix import Weights

Arrays = dict[str, np.ndarray]

# For each part of a model: the attribute that holds an array, and that array's stored name.
_VOCABULARY = {"keys": "keys", "weights": "weights"}
_WEIGHTS = {"heads": "heads", "pool": "pool", "unit": "unit", "parent": "parent"}
_NEIGHBOURS = {"indptr": "indptr", "documents": "documents", "values": "values", "leaves": "leaves", "lift": "lift"}
_RERANKER = {"sharpness": "sharpness", "centre": "centre", "spread": "spread", "network": "network"}
_SURFACE_FORMS = {"keys": "keys", "text": "text"}
_UPDATE_STATE = {"keys": "keys", "sizes": "sizes", "indptr": "indptr", "leaves": "leaves", "entries": "entries"}


def write(model: Model) -> tuple[dict[str, Any], Arrays]:
    """Return the model as JSON and arrays."""
    settings = model.settings
    described = {
        "settings": {
            "recipe": settings.recipe,
            "loss": settings.loss,
            "screen": settings.screen,
            "verify_screening": settings.verify_screening,
            "language": settings.language,
            "user_words": settings.user_words,
            "seed": settings.seed,
        },
        "paths": model.taxonomy.leaf_paths,
        "empty_paths": model.empty_paths,
        "facts": model.info,
    }
    arrays = {
        "leaf_sizes": model.leaf_sizes,
        **_named("vocabulary", _VOCABULARY, model.vocabulary),
        **_named("scorer.closed_form", _WEIGHTS, model.scorer.closed_form),
        "scorer.intercept": model.scorer.intercept,
        **_named("scorer.margin", _WEIGHTS, model.scorer.margin),
        **_named("scorer.neighbours", _NEIGHBOURS, model.scorer.neighbours),
        "scorer.leaf_profiles": model.scorer.leaf_profiles,
        **_named("ranker", _RERANKER, model.ranker),
        **_named("spellings", _SURFACE_FORMS, model.spellings),
        **_named("archive", _UPDATE_STATE, model.archive),
    }
    return described, {name: array for name, array in arrays.items() if array is not None}


def read(described: dict[str, Any], arrays: Arrays) -> Model:
    """Undo ``write``. The kernels check no bounds, so arrays that do not fit together raise ValueError."""
    stored = described["settings"]
    settings = Settings(
        recipe=stored["recipe"],
        loss=stored["loss"],
        screen=stored["screen"],
        verify_screening=stored["verify_screening"],
        language=stored["language"],
        user_words=tuple(stored["user_words"]),
        seed=stored["seed"],
    )
    scorer = Scorer(
        closed_form=_part(Weights, "scorer.closed_form", _WEIGHTS, arrays),
        intercept=arrays.get("scorer.intercept"),
        margin=_part(Weights, "scorer.margin", _WEIGHTS, arrays),
        neighbours=_part(Neighbours, "scorer.neighbours", _NEIGHBOURS, arrays),
        leaf_profiles=arrays.get("scorer.leaf_profiles"),
    )
    model = Model(
        settings=settings,
        taxonomy=Taxonomy(described["paths"]),
        leaf_sizes=arrays["leaf_sizes"],
        empty_paths=[tuple(path) for path in described["empty_paths"]],
        vocabulary=Vocabulary(arrays["vocabulary.keys"], arrays.get("vocabulary.weights")),
        scorer=scorer,
        ranker=_part(Reranker, "ranker", _RERANKER, arrays),
        spellings=_part(SurfaceForms, "spellings", _SURFACE_FORMS, arrays),
        archive=_part(UpdateState, "archive", _UPDATE_STATE, arrays),
        info=described["facts"],
    )
    model.check()
    return model


def _named(prefix: str, names: dict[str, str], part: Any) -> dict[str, Any]:
    if part is None:
        return {}
    return {f"{prefix}.{stored}": getattr(part, attribute) for attribute, stored in names.items()}


def _part(kind: type, prefix: str, names: dict[str, str], arrays: Arrays) -> Any:
    if not any(name.startswith(f"{prefix}.") for name in arrays):
        return None
    return kind(**{attribute: arrays[f"{prefix}.{stored}"] for attribute, stored in names.items()})
