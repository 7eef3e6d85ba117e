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

# For each part of a model: the attributes that are stored, each under its own name.
_SETTINGS = (
    *("recipe", "loss", "screen", "verify_screening", "language", "user_words", "seed", "tokeniser"),
    *("multi_label", "inner_labels", "encoder", "cold_start", "shards"),
)
_WEIGHTS = "row_index", "buffer", "scale", "parent"
_CSR = "data", "indices", "indptr"
_ARRAYS = {
    "vocabulary": ("keys", "weights"),
    "weights": _WEIGHTS,
    "top_down": ("intercept",),
    "centroids": _WEIGHTS,
    "neighbours": ("indptr", "documents", "values", "leaves", "to_tf_idf"),
    "cooccurrence": _CSR,
    "names": _CSR,
    "reranker": ("inverse_temperature", "mean", "scale", "network"),
    "scope": ("reference",),
    "surface_forms": ("keys", "text"),
    "update_state": ("keys", "sizes", "n_names", "indptr", "classes", "entries"),
}


def write(model: Model) -> tuple[dict[str, Any], Arrays]:
    """Return the model as JSON and arrays."""
    vectoriser, reranker, state = model.vectoriser, model.reranker, model.update_state
    leaf_model, sources = model.scorer.leaf_model, model.scorer.sources
    centroids = sources.centroids.weights if sources.centroids else None
    encoder, encoder_arrays = model.blend.to_stored() if model.blend else (None, {})
    described = {
        "settings": {name: getattr(model.settings, name) for name in _SETTINGS},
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
        **_arrays_of("vocabulary", vectoriser.vocabulary),
        **_arrays_of("weights", leaf_model.weights),
        **_arrays_of("top_down", leaf_model),
        **_arrays_of("centroids", centroids),
        **_arrays_of("neighbours", sources.neighbours),
        "leaves.profiles": sources.leaf_profiles,
        **_arrays_of("cooccurrence", sources.cooccurrence),
        **_arrays_of("names", sources.names and sources.names.matrix),
        **_arrays_of("reranker", reranker),
        **_arrays_of("scope", model.scope),
        **_arrays_of("surface_forms", model.surface_forms),
        **_arrays_of("update_state", state),
        **{f"encoder.{name}": array for name, array in encoder_arrays.items()},
    }
    return described, {name: array for name, array in arrays.items() if array is not None}


def read(described: dict[str, Any], arrays: Arrays) -> Model:
    """Undo ``write``. The kernels check no bounds, so arrays that do not fit together raise ValueError."""
    settings = {name: described["settings"][name] for name in _SETTINGS}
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
        surface_forms=_part_of(SurfaceForms, "surface_forms", arrays),
        update_state=_part_of(UpdateState, "update_state", arrays, label_sets=label_sets),
        cut=Cut(described["screening"]["size"], bool(described["screening"]["by_frequency"])),
        info=described["info"],
        declared=declared,
        scope=_part_of(Scope, "scope", arrays, unit=described["scope_unit"]),
        blend=_blend(described["encoder"], arrays),
    )
    model.check()
    return model


def _scorer(shortlists: dict[str, bool], arrays: Arrays, tree: Taxonomy) -> Scorer:
    weights, centroids = (
        _part_of(Weights, name, arrays, shortlists=bool(shortlists[name])) for name in ("weights", "centroids")
    )
    leaf_model: LeafModel = WholePathModel(weights, tree)
    if "top_down.intercept" in arrays:
        leaf_model = TopDownModel(weights, arrays["top_down.intercept"], tree)
    names = _matrix("names", arrays, len(arrays["vocabulary.keys"]))
    sources = FeatureSources(
        leaf_profiles=arrays.get("leaves.profiles"),
        centroids=WholePathModel(centroids, tree) if centroids else None,
        neighbours=_part_of(Neighbours, "neighbours", arrays),
        names=None if names is None else Names(names, tree.n_leaves),
        cooccurrence=_matrix("cooccurrence", arrays, tree.n_leaves),
    )
    return Scorer(leaf_model, sources)


def _reranker(stored: dict[str, Any], arrays: Arrays) -> Reranker:
    return _part_of(
        Reranker,
        "reranker",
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
    if not (parts := _part_of(dict, prefix, arrays)):
        return None
    matrix = csr_array((parts["data"], parts["indices"], parts["indptr"]), (len(parts["indptr"]) - 1, n_columns))
    matrix.check_format()
    return matrix


def _arrays_of(prefix: str, part: Any) -> dict[str, Any]:
    """Return the arrays of a part, which may be None, under their stored names."""
    return {f"{prefix}.{name}": getattr(part, name, None) for name in _ARRAYS[prefix]}


def _part_of(kind: type, prefix: str, arrays: Arrays, /, **more: Any) -> Any:
    """Rebuild a part from its arrays and ``more`` arguments, or return None if it was not stored."""
    if not any(name.startswith(f"{prefix}.") for name in arrays):
        return None
    return kind(**{name: arrays[f"{prefix}.{name}"] for name in _ARRAYS[prefix]}, **more)
