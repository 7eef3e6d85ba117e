"""Reads model format 1, with every stored name spelt out. Released models hold these, so they never change."""

from typing import Any

import numpy as np

from pipeline.model.chain import Model
from pipeline.model.stored_parts import Arrays, part_of
from pipeline.ranking.features import FeatureSources
from pipeline.ranking.neighbours import Neighbours
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scorer import Scorer
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage4_hierle.leaf_models import TopDownModel, WholePathModel
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.taxonomy import Taxonomy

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
_UPDATE_STATE = {"keys": "keys", "sizes": "sizes", "indptr": "indptr", "classes": "leaves", "entries": "entries"}
# A reranker has the first 5, 7 or 14 of these.
_FEATURES = (
    *("score", "lead", "is_best", "log_length", "is_none", "leaf_size", "length_gap"),
    *("is_close", "centroid_score", "centroid_gap", "nearest_gap", "nearest_cosine", "second_cosine", "seen_share"),
)


def read(described: dict[str, Any], arrays: Arrays) -> Model:
    """Return the model. The kernels check no bounds, so arrays that do not fit together raise ValueError."""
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
    features = _FEATURES[: len(arrays["ranker.centre"])]
    # Each class of the update state was one leaf, whose name was one of its documents.
    classes = {"label_sets": [(path,) for path in tree.leaf_paths], "n_names": np.ones(tree.n_leaves, np.int64)}
    model = Model(
        settings=settings,
        taxonomy=tree,
        leaf_sizes=arrays["leaf_sizes"],
        empty_paths=[tuple(path) for path in described["empty_paths"]],
        vectoriser=_vectoriser(settings, arrays),
        scorer=_scorer(arrays, tree),
        reranker=part_of(Reranker, "ranker", _RERANKER, arrays, names=features, n_candidates=None),
        surface_forms=part_of(SurfaceForms, "spellings", _SURFACE_FORMS, arrays),
        update_state=part_of(UpdateState, "archive", _UPDATE_STATE, arrays, **classes),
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
    closed_form = part_of(Weights, "scorer.closed_form", _WEIGHTS, arrays)
    if "scorer.intercept" in arrays:
        return Scorer(TopDownModel(closed_form, arrays["scorer.intercept"], tree), FeatureSources())
    centroids = WholePathModel(closed_form, tree)
    profiles = arrays["scorer.leaf_profiles"]
    margin = part_of(Weights, "scorer.margin", _WEIGHTS, arrays)
    if margin is None:
        return Scorer(centroids, FeatureSources(profiles))
    neighbours = part_of(Neighbours, "scorer.neighbours", _NEIGHBOURS, arrays)
    return Scorer(WholePathModel(margin, tree), FeatureSources(profiles, centroids, neighbours))
