"""Model format 3, with every stored name spelt out. Released models hold these names, so they never change."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.model.chain import Model
from pipeline.ranking.features import FeatureSources, Shortlist
from pipeline.ranking.link import Link
from pipeline.ranking.names import Names
from pipeline.ranking.neighbours import Neighbours
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scope import Scope
from pipeline.ranking.scorer import Scorer
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.leaf_models import LeafModel, TopDownModel, WholePathModel
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree import taxonomy
from pipeline.tree.taxonomy import Taxonomy

Arrays = dict[str, np.ndarray]

# For each part of a model: the attribute that holds a value, and that value's stored name.
_SETTINGS = {
    "recipe": "recipe",
    "loss": "loss",
    "screen": "screen",
    "verify_screening": "verify_screening",
    "language": "language",
    "user_words": "user_words",
    "seed": "seed",
    "tokeniser": "tokeniser",
    "multi_label": "multi_label",
    "inner_labels": "inner_labels",
    "encoder": "encoder",
    "cold_start": "cold_start",
    "shards": "shards",
}
_VOCABULARY = {"keys": "keys", "weights": "weights"}
_WEIGHTS = {"row_index": "row_index", "buffer": "buffer", "scale": "scale", "parent": "parent"}
_NEIGHBOURS = {
    "indptr": "indptr",
    "documents": "documents",
    "values": "values",
    "leaves": "leaves",
    "to_tf_idf": "to_tf_idf",
}
_CSR = {"data": "data", "indices": "indices", "indptr": "indptr"}
_RERANKER = {"inverse_temperature": "inverse_temperature", "mean": "mean", "scale": "scale", "network": "network"}
_SURFACE_FORMS = {"keys": "keys", "text": "text"}
_SCOPE = {"reference": "reference"}
_UPDATE_STATE = {
    "keys": "keys",
    "sizes": "sizes",
    "n_names": "n_names",
    "indptr": "indptr",
    "classes": "classes",
    "entries": "entries",
}


def write(model: Model) -> tuple[dict[str, Any], Arrays]:
    """Return the model as JSON and arrays."""
    vectoriser, reranker, state = model.vectoriser, model.reranker, model.update_state
    leaf_model, sources = model.scorer.leaf_model, model.scorer.sources
    centroids = sources.centroids.weights if sources.centroids else None
    encoder, encoder_arrays = model.blend.to_stored() if model.blend else (None, {})
    described = {
        "settings": {stored: getattr(model.settings, attribute) for attribute, stored in _SETTINGS.items()},
        "tokeniser": vectoriser.tokeniser.to_json(with_han=vectoriser.knows_han),
        "words_only": vectoriser.words_only,
        "paths": model.taxonomy.leaf_paths,
        "empty_paths": model.empty_paths,
        "declared": taxonomy.to_json(model.declared) if model.declared else None,
        "shortlists": {
            "weights": leaf_model.weights.shortlists,
            "centroids": bool(centroids and centroids.shortlists),
        },
        "reranker": {
            "features": reranker.names,
            "n_candidates": reranker.shortlist.n_candidates,
            "n_reranked": reranker.shortlist.n_reranked,
            "is_wide": reranker.shortlist.is_wide,
            "tail_share": reranker.tail_share,
            "cut": reranker.link.cut,
        },
        "screening": {"size": model.cut.size, "by_frequency": model.cut.by_frequency},
        "scope_unit": model.scope.unit if model.scope else None,
        "label_sets": state.label_sets if state else None,
        "encoder": encoder,
        "info": model.info,
    }
    arrays = {
        "leaf_sizes": model.leaf_sizes,
        **_arrays_of("vocabulary", _VOCABULARY, vectoriser.vocabulary),
        **_arrays_of("weights", _WEIGHTS, leaf_model.weights),
        **_arrays_of("top_down", {"intercept": "intercept"}, leaf_model),
        **_arrays_of("centroids", _WEIGHTS, centroids),
        **_arrays_of("neighbours", _NEIGHBOURS, sources.neighbours),
        **_arrays_of("leaves", {"leaf_profiles": "profiles"}, sources),
        **_arrays_of("cooccurrence", _CSR, sources.cooccurrence),
        **_arrays_of("names", _CSR, sources.names and sources.names.matrix),
        **_arrays_of("reranker", _RERANKER, reranker),
        **_arrays_of("scope", _SCOPE, model.scope),
        **_arrays_of("surface_forms", _SURFACE_FORMS, model.surface_forms),
        **_arrays_of("update_state", _UPDATE_STATE, state),
        **{f"encoder.{name}": array for name, array in encoder_arrays.items()},
    }
    return described, arrays


def read(described: dict[str, Any], arrays: Arrays) -> Model:
    """Undo ``write``. The kernels check no bounds, so arrays that do not fit together raise ValueError."""
    settings = {attribute: described["settings"][stored] for attribute, stored in _SETTINGS.items()}
    settings["user_words"] = tuple(settings["user_words"])
    declared = taxonomy.from_json(described["declared"]) if described["declared"] else None
    tree = declared.with_leaves(described["paths"]) if declared else Taxonomy(described["paths"])
    vocabulary = Vocabulary(arrays["vocabulary.keys"], arrays.get("vocabulary.weights"))
    label_sets = [tuple(map(tuple, labels)) for labels in described["label_sets"] or ()]
    model = Model(
        settings=Settings(**settings),
        taxonomy=tree,
        leaf_sizes=arrays["leaf_sizes"],
        empty_paths=[tuple(path) for path in described["empty_paths"]],
        vectoriser=Vectoriser(Tokeniser.from_json(described["tokeniser"]), vocabulary, bool(described["words_only"])),
        scorer=_scorer(described["shortlists"], arrays, tree),
        reranker=_reranker(described["reranker"], arrays),
        surface_forms=_part_of(SurfaceForms, "surface_forms", _SURFACE_FORMS, arrays),
        update_state=_part_of(UpdateState, "update_state", _UPDATE_STATE, arrays, label_sets=label_sets),
        cut=Cut(described["screening"]["size"], bool(described["screening"]["by_frequency"])),
        info=described["info"],
        declared=declared,
        scope=_part_of(Scope, "scope", _SCOPE, arrays, unit=described["scope_unit"]),
        blend=_blend(described["encoder"], arrays),
    )
    model.check()
    return model


def _scorer(shortlists: dict[str, bool], arrays: Arrays, tree: Taxonomy) -> Scorer:
    weights, centroids = (
        _part_of(Weights, name, _WEIGHTS, arrays, shortlists=bool(shortlists[name]))
        for name in ("weights", "centroids")
    )
    leaf_model: LeafModel = WholePathModel(weights, tree)
    if "top_down.intercept" in arrays:
        leaf_model = TopDownModel(weights, arrays["top_down.intercept"], tree)
    names = _matrix("names", arrays, len(arrays["vocabulary.keys"]))
    sources = FeatureSources(
        leaf_profiles=arrays.get("leaves.profiles"),
        centroids=WholePathModel(centroids, tree) if centroids else None,
        neighbours=_part_of(Neighbours, "neighbours", _NEIGHBOURS, arrays),
        names=None if names is None else Names(names, tree.n_leaves),
        cooccurrence=_matrix("cooccurrence", arrays, tree.n_leaves),
    )
    return Scorer(leaf_model, sources)


def _reranker(stored: dict[str, Any], arrays: Arrays) -> Reranker:
    return _part_of(
        Reranker,
        "reranker",
        _RERANKER,
        arrays,
        names=tuple(stored["features"]),
        shortlist=Shortlist(int(stored["n_candidates"]), int(stored["n_reranked"]), bool(stored["is_wide"])),
        tail_share=float(stored["tail_share"]),
        link=Link(None if stored["cut"] is None else float(stored["cut"])),
    )


def _blend(stored: dict[str, Any] | None, arrays: Arrays) -> Any:
    if stored is None:
        return None
    from pipeline.encoder.blend import Blend

    return Blend.from_stored(stored, {name.removeprefix("encoder."): array for name, array in arrays.items()})


def _matrix(prefix: str, arrays: Arrays, n_columns: int) -> csr_array | None:
    if not (parts := _part_of(dict, prefix, _CSR, arrays)):
        return None
    matrix = csr_array((parts["data"], parts["indices"], parts["indptr"]), (len(parts["indptr"]) - 1, n_columns))
    matrix.check_format()
    return matrix


def _arrays_of(prefix: str, names: dict[str, str], part: Any) -> Arrays:
    """Return the arrays of a part, which may be None, under their stored names."""
    found = {f"{prefix}.{stored}": getattr(part, attribute, None) for attribute, stored in names.items()}
    return {name: array for name, array in found.items() if array is not None}


def _part_of(kind: type, prefix: str, names: dict[str, str], arrays: Arrays, /, **more: Any) -> Any:
    """Rebuild a part from its arrays and ``more`` arguments, or return None if it was not stored."""
    if not any(name.startswith(f"{prefix}.") for name in arrays):
        return None
    return kind(**{attribute: arrays[f"{prefix}.{stored}"] for attribute, stored in names.items()}, **more)
