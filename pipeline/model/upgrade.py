"""Models of earlier formats are rewritten, as they are opened, one format at a time. The folder is left as it is."""

from typing import Any

import numpy as np

from pipeline.model.format import Arrays

Stored = tuple[dict[str, Any], Arrays]

# A reranker of format 1 has the first 5, 7 or 14 of these.
_FEATURES_1 = (
    *("score", "lead", "is_best", "log_length", "is_none", "leaf_size", "length_gap"),
    *("is_close", "centroid_score", "centroid_gap", "nearest_gap", "nearest_cosine", "second_cosine", "seen_share"),
)
# The parts of an array's name in format 1, and what they are called since.
_NAMES_1 = {
    **{"heads": "row_index", "pool": "buffer", "unit": "scale", "lift": "to_tf_idf", "margin": "weights"},
    **{"ranker": "reranker", "sharpness": "inverse_temperature", "centre": "mean", "spread": "scale"},
    **{"spellings": "surface_forms", "archive": "update_state"},
    **{"intercept": "top_down.intercept", "leaf_profiles": "leaves.profiles"},
}


def upgrade(version: int, described: dict[str, Any], arrays: Arrays) -> Stored:
    """Return a stored model as today's format has it."""
    for step in (_from_1, _from_2)[version - 1 :]:
        described, arrays = step(described, arrays)
    return described, arrays


def _from_1(described: dict[str, Any], arrays: Arrays) -> Stored:
    settings, paths = described["settings"], described["paths"]
    # ``closed_form`` was the centroids beside a margin fit, and otherwise the model's own weights.
    names = {**_NAMES_1, "closed_form": "centroids" if "scorer.margin.pool" in arrays else "weights"}
    arrays = {
        ".".join(names.get(part, part) for part in name.removeprefix("scorer.").split(".")): array
        for name, array in arrays.items()
    }
    if "update_state.leaves" in arrays:  # each class was one leaf, whose name was one of its documents
        arrays["update_state.classes"] = arrays.pop("update_state.leaves")
        arrays["update_state.n_names"] = np.ones(len(paths), np.int64)
    is_paper, language = settings["recipe"] == "paper", settings["language"]
    segmenter = "jieba" if is_paper or settings["user_words"] else "rjieba"
    later = {"tokeniser": None, "multi_label": False, "inner_labels": "final", "encoder": None, "cold_start": False}
    return (
        {
            **described,
            "settings": {**settings, **later},
            "tokeniser": {  # it was not stored, but followed from the settings
                "version": 1,
                "segmenter": "characters" if language == "en" else segmenter,
                "stemmer": "none" if language == "zh" else "nltk" if is_paper else "pystemmer",
                "user_words": settings["user_words"],
                "probes": {},
            },
            "words_only": is_paper,
            "shortlists": {"weights": False, "centroids": False},
            "reranker": {
                "features": _FEATURES_1[: len(arrays["reranker.mean"])],
                "n_candidates": None,
                "tail_share": 1.0,
                "cut": None,
            },
            "label_sets": [[path] for path in paths],
            "info": described["facts"],
            **dict.fromkeys(("declared", "scope_unit", "encoder")),
        },
        arrays,
    )


def _from_2(described: dict[str, Any], arrays: Arrays) -> Stored:
    settings, reranker, chosen = described["settings"], described["reranker"], described["info"].get("chosen", {})
    shortlist = {
        "n_candidates": reranker["n_candidates"] or max(len(described["paths"]), 20),  # None was every leaf
        "n_reranked": 10 if reranker["cut"] is None else 20,
        "is_wide": False,
    }
    size = None if settings["screen"] == "all" else chosen.get("screen", 1.0)
    return {
        **described,
        "settings": {**settings, "shards": None},
        "reranker": {**reranker, **shortlist},
        "screening": {"size": size, "by_frequency": chosen.get("by_frequency", False)},
    }, arrays
