"""Refits that are almost surely a slip, and would leave a much poorer model in place of a good one."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.errors import InputError, ModelError
from pipeline.model.chain import Model
from pipeline.model.store import is_model, load_model, read_provenance
from pipeline.reading import ReadOptions
from pipeline.tree.taxonomy import Taxonomy

_GIVE_TAXONOMY = "give --taxonomy again, or write to another folder"


def present_taxonomy(folder: Path) -> Taxonomy | None:
    """Return the declared tree of the model that a refit would replace, if it has one."""
    present = _present(folder) if _had_taxonomy(folder) else None
    return None if present is None else present.declared


def check_taxonomy_given(folder: Path, options: ReadOptions) -> None:
    """Refuse, before training, to replace a model that has codes by one that has no taxonomy."""
    if options.taxonomy is None and options.trained_taxonomy is not None and options.trained_taxonomy.codes:
        raise InputError(
            f"{folder} was trained with a taxonomy that has codes, and this run has none: {_GIVE_TAXONOMY}"
        )


def check_replacement(folder: Path, model: Model) -> None:
    """Refuse a new model that has lost the present one's tree, or all of its training rows."""
    is_flat = model.declared is None and _depth(model) == 1
    present = _present(folder) if is_flat and _had_taxonomy(folder) else None
    if present is not None and _depth(present) > 1:
        raise InputError(
            f"{folder} was trained with a taxonomy, and without it the labels are a flat list: {_GIVE_TAXONOMY}"
        )
    present = _present(folder) if model.info["n_train"] == 0 and not model.settings.cold_start else None
    if present is not None and present.info["n_train"]:
        raise InputError(
            f"no row has a label, and {folder} has learnt {present.info['n_train']:,} rows: check --corpus and "
            "--label-column, or give --cold-start to replace it by a model of the categories' names alone"
        )


def _depth(model: Model) -> int:
    return max(map(len, model.taxonomy.leaf_paths))


def _had_taxonomy(folder: Path) -> bool:
    """Ask the manifest alone, so that an ordinary refit does not load the model that it replaces."""
    provenance: dict[str, Any] = {}
    with suppress(ModelError):
        provenance = read_provenance(folder) if is_model(folder) else {}
    return "--taxonomy" in provenance.get("label_options", ())


def _present(folder: Path) -> Model | None:
    """A damaged model is no obstacle, since a refit is how to mend it."""
    with suppress(ModelError):
        return load_model(folder)[0]
    return None
