"""Teach a saved model new rows, without the documents that it learnt before."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation import naming
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, load_model
from pipeline.reading import declared_taxonomy
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.run import Run
from pipeline.stages import five_stages, resumed
from pipeline.tree.taxonomy import LabelPath, Taxonomy
from pipeline.validation.holdout import select
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.fit import Saved, choose_holdout, save, score_unseen
from pipeline.workflows.gate import Gate
from pipeline.workflows.provenance import digests, forgotten_option, learnt_digests, rests_on_sample

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Updated:
    """What an update did."""

    old_id: str
    n_added: int = 0
    saved: Saved | None = None  # None if the model had learnt every file already


def update(folder: Path, request: CorpusRequest, gate: Gate, context: Run, *, inner_labels: str | None) -> Updated:
    """Learn the files that the model has not learnt yet, so that a retry changes nothing."""
    old, old_id = load_model(folder)
    _check_updatable(old, folder, request, inner_labels)
    request = request.read_by(old)
    corpus = request.open_for_training(context)
    check_model_target(folder, corpus.sample)
    context.set_sample(rests_on_sample(old))
    declared = declared_taxonomy(corpus.options)
    learnt = learnt_digests(old)
    found = digests(corpus.train_files)
    is_new = {file.source: digest not in learnt for file, digest in zip(corpus.train_files, found, strict=True)}
    if not any(is_new.values()):
        if _names(declared) != _names(old.declared or declared):
            log.warning("there are no new rows, so the changed taxonomy is not applied: refit with `hierle fit`")
        return Updated(old_id)
    gate = gate.before(folder, corpus, request, context)
    corpus = replace(corpus, train=select(corpus.train, partial(_from_new_file, is_new)))

    learn = partial(update_rows, old, declared=declared, multi_label=corpus.multi_label, context=context)
    model = learn(corpus.train)
    new_paths = _new_paths(old, model)
    if mistake := forgotten_option(corpus.options, old, new_paths):
        raise InputError(mistake)
    scores = None
    if gate.needs_scores:
        holdout = choose_holdout(corpus, 0, context)
        tested = learn(select(corpus.train, holdout.rest)) if holdout else model
        scores = score_unseen(tested, corpus, holdout, context)
        gate.check(scores, context)
    corpus.check_unchanged()

    provenance = {**model.provenance, "digests": sorted(learnt.union(found))}
    saved = save(replace(model, provenance=provenance), scores, folder, context)
    context.notes += naming("New", new_paths)
    return Updated(old_id, model.info["n_train"] - old.info["n_train"], saved)


def update_rows(old: Model, parts: Sequence[Part], declared: Taxonomy | None, multi_label: bool, context: Run) -> Model:
    """Learn rows that are already open, and save nothing."""
    if multi_label and not old.settings.multi_label:
        raise InputError(
            "the model gives one label a row, and these rows may have several: refit it with --multi-label"
        )
    declared = declared or old.declared
    model = five_stages(parts, old.settings, context, declared, resumed(old, declared)).model
    if model.info["n_train"] == old.info["n_train"]:
        raise InputError("no row has a label: check --label-column")
    provenance: dict[str, Any] = {**old.provenance, "scores": None}
    if model.declared is not None:
        provenance["label_options"] = sorted({*provenance.get("label_options", ()), "--taxonomy"})
    return replace(model, provenance=provenance)


def _check_updatable(model: Model, folder: Path, request: CorpusRequest, inner_labels: str | None) -> None:
    refit = "refit it on all the rows with `hierle fit`"
    if model.update_state is None:
        raise InputError(f"{folder} has the recipe {model.settings.recipe}, and only fast can be updated: {refit}")
    if request.corrections:
        raise InputError(f"an update cannot unlearn a label, so it takes no --corrections: {refit}")
    if inner_labels not in (None, model.settings.inner_labels):
        raise InputError(f"{folder} was trained with --inner-labels {model.settings.inner_labels}: {refit}")


def _names(tree: Taxonomy | None) -> tuple[list[LabelPath], dict[LabelPath, str]] | None:
    return None if tree is None else (tree.leaf_paths, tree.codes)


def _from_new_file(is_new: dict[str, bool], batch: Documents) -> np.ndarray:
    """A batch is named after its file; in a tree of text files, each row's id is its file's name."""
    if batch.source in is_new:
        return np.full(len(batch), is_new[batch.source])
    return np.array([is_new[name] for name in batch.ids.to_pylist()])


def _new_paths(old: Model, new: Model) -> list[LabelPath]:
    """List the categories that the update added. One that was only renamed or moved is not new."""
    codes = old.taxonomy.codes
    followed = {new.taxonomy.successor(path, codes.get(path)) for path in old.taxonomy.leaf_paths}
    return sorted(set(new.taxonomy.leaf_paths).difference(old.taxonomy.leaf_paths, followed))
