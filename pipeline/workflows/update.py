"""Teach a saved model new rows, without the documents that it learnt before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation.scoring import naming
from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, load_model
from pipeline.runtime.batch import Batch, Part
from pipeline.training import update as training
from pipeline.training.holdout import select
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import CorpusRequest, declared_tree
from pipeline.workflows.fit import Saved, choose_holdout, publish, score_unseen
from pipeline.workflows.gate import Gate
from pipeline.workflows.provenance import digests, forgotten_option, learnt_digests, rests_on_sample


@dataclass(frozen=True)
class Updated:
    """What an update did."""

    old_id: str
    n_added: int = 0
    saved: Saved | None = None  # None if the model had learnt every file already


def update(folder: Path, request: CorpusRequest, gate: Gate, context: Context) -> Updated:
    """Learn the files that the model has not learnt yet, so that a retry changes nothing."""
    old, old_id = load_model(folder)
    if old.settings.recipe != "fast":
        raise InputError(
            f"{folder} has the recipe {old.settings.recipe}, and only fast can be updated: refit it on all the "
            "rows with `hierle fit`"
        )
    corpus = request.open_for_training(context, old)
    check_model_target(folder, corpus.sample)
    context.set_sample(rests_on_sample(old))

    learnt = learnt_digests(old)
    found = digests(corpus.train_files)
    is_new = {file.source: digest not in learnt for file, digest in zip(corpus.train_files, found, strict=True)}
    if not any(is_new.values()):
        return Updated(old_id)
    corpus = replace(corpus, train=select(corpus.train, partial(_from_new_file, is_new)))

    declared = declared_tree(corpus)
    model = update_rows(old, corpus.train, declared, context)
    new_paths = sorted(set(model.taxonomy.leaf_paths).difference(old.taxonomy.leaf_paths))
    if mistake := forgotten_option(corpus.options, old, new_paths):
        raise InputError(mistake)
    scores = None
    if gate.needs_scores:
        holdout = choose_holdout(corpus, 0, context)
        tested = update_rows(old, select(corpus.train, holdout.rest), declared, context) if holdout else model
        scores = score_unseen(tested, corpus, holdout, context)
        gate.check(scores)

    provenance = {**old.provenance, "digests": sorted(learnt.union(found))}
    saved = publish(replace(model, provenance=provenance), scores, folder, context)
    context.notes += naming("New", new_paths)
    return Updated(old_id, model.info["n_train"] - old.info["n_train"], saved)


def update_rows(old: Model, parts: Sequence[Part], declared: Taxonomy | None, context: Context) -> Model:
    """Learn rows that are already open, and save nothing."""
    return training.update(old, parts, context.runner, context.clock, declared)


def _from_new_file(is_new: dict[str, bool], batch: Batch) -> np.ndarray:
    """A batch is named after its file; in a tree of text files, each row's id is its file's name."""
    if batch.source in is_new:
        return np.full(len(batch), is_new[batch.source])
    return np.array([is_new[name] for name in batch.ids.to_pylist()])
