"""Model format 1, with every stored name spelt out. Released models hold these names, so they never change."""

from typing import Any

import numpy as np

from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage4_hierle.leaf_models import TopDownModel, WholePathModel
from pipeline.stage4_hierle.reranking.features import FeatureSources
from pipeline.stage4_hierle.reranking.neighbours import Neighbours
from pipeline.stage4_hierle.reranking.reranker import Reranker
from pipeline.stage4_hierle.scorer import Scorer
from pipeline.stage4_hierle.weights.matrix import Weights

Arrays = dict[str, np.ndarray]

# For each part of a model: the attribute that holds an array, and that array's stored name.
_VOCABULARY = {"keys": "keys", "weights": "weights"}
_WEIGHTS = {"row_index": "heads", "buffer": "pool", "scale": "unit", "parent": "parent"}
_NEIGHBOURS = {
    "indptr": "indptr",
    "documents": "documents",
    "values": "values",
    "leaves": "leaves",
    "to_tf_idf": "lift",
}
_RERANKER = {"inverse_temperature": "sharpness", "mean": "centre", "scale": "spread", "network": "network"}
_SURFACE_FORMS = {"keys": "keys", "text": "text"}
_UPDATE_STATE = {"keys": "keys", "sizes": "sizes", "indptr": "indptr", "leaves": "leaves", "entries": "entries"}
# A reranker has the first 5, 7 or 14 of these.
_FEATURES = (
    *("score", "lead", "is_best", "log_length", "is_none", "leaf_size", "length_gap"),
    *("is_close", "centroid_score", "centroid_gap", "nearest_gap", "nearest_cosine", "second_cosine", "seen_share"),
)


def write(model: Model) -> tuple[dict[str, Any], Arrays]:
    """Return the model as JSON and arrays."""
    settings, leaf_model, sources = model.settings, model.scorer.leaf_model, model.scorer.sources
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
        **_named("vocabulary", _VOCABULARY, model.vectoriser.vocabulary),
        **_named("scorer.closed_form", _WEIGHTS, (sources.centroids or leaf_model).weights),
        "scorer.intercept": getattr(leaf_model, "intercept", None),
        **_named("scorer.margin", _WEIGHTS, sources.centroids and leaf_model.weights),
        **_named("scorer.neighbours", _NEIGHBOURS, sources.neighbours),
        "scorer.leaf_profiles": sources.leaf_profiles,
        **_named("ranker", _RERANKER, model.reranker),
        **_named("spellings", _SURFACE_FORMS, model.surface_forms),
        **_named("archive", _UPDATE_STATE, model.update_state),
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
    tree = Taxonomy(described["paths"])
    model = Model(
        settings=settings,
        taxonomy=tree,
        leaf_sizes=arrays["leaf_sizes"],
        empty_paths=[tuple(path) for path in described["empty_paths"]],
        vectoriser=_vectoriser(settings, arrays),
        scorer=_scorer(arrays, tree),
        reranker=_part(Reranker, "ranker", _RERANKER, arrays, names=_FEATURES[: len(arrays["ranker.centre"])]),
        surface_forms=_part(SurfaceForms, "spellings", _SURFACE_FORMS, arrays),
        update_state=_part(UpdateState, "archive", _UPDATE_STATE, arrays),
        info=described["facts"],
    )
    model.check()
    return model


def _vectoriser(settings: Settings, arrays: Arrays) -> Vectoriser:
    """The tokeniser was not stored: it followed from the settings."""
    is_paper = settings.recipe == "paper"
    segmenter = "jieba" if is_paper or settings.user_words else "rjieba"
    stemmer = "nltk" if is_paper else "pystemmer"
    tokeniser = Tokeniser.of_format_1(
        "characters" if settings.language == "en" else segmenter,
        "none" if settings.language == "zh" else stemmer,
        settings.user_words,
    )
    return Vectoriser(tokeniser, Vocabulary(arrays["vocabulary.keys"], arrays.get("vocabulary.weights")), is_paper)


def _scorer(arrays: Arrays, tree: Taxonomy) -> Scorer:
    """``closed_form`` is the paper's A beside an intercept, and otherwise the centroids."""
    closed_form = _part(Weights, "scorer.closed_form", _WEIGHTS, arrays)
    if "scorer.intercept" in arrays:
        return Scorer(TopDownModel(closed_form, arrays["scorer.intercept"], tree), FeatureSources())
    centroids = WholePathModel(closed_form, tree)
    profiles = arrays["scorer.leaf_profiles"]
    margin = _part(Weights, "scorer.margin", _WEIGHTS, arrays)
    if margin is None:
        return Scorer(centroids, FeatureSources(profiles))
    neighbours = _part(Neighbours, "scorer.neighbours", _NEIGHBOURS, arrays)
    return Scorer(WholePathModel(margin, tree), FeatureSources(profiles, centroids, neighbours))


def _named(prefix: str, names: dict[str, str], part: Any) -> dict[str, Any]:
    if part is None:
        return {}
    return {f"{prefix}.{stored}": getattr(part, attribute) for attribute, stored in names.items()}


def _part(kind: type, prefix: str, names: dict[str, str], arrays: Arrays, /, **more: Any) -> Any:
    if not any(name.startswith(f"{prefix}.") for name in arrays):
        return None
    return kind(**{attribute: arrays[f"{prefix}.{stored}"] for attribute, stored in names.items()}, **more)
