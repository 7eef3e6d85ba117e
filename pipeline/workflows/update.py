"""Teach a saved model new rows, without the documents that it learnt before."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation import Evaluation, naming
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, load_model
from pipeline.reading import InputFile, declared_taxonomy
from pipeline.runtime.run import Run
from pipeline.stages import five_stages, resumed
from pipeline.training.trained import followed
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.splits import select
from pipeline.workflows.corpora import CorpusRequest, check_labels_read_alike, check_spelt_alike
from pipeline.workflows.fit import choose_holdout, publish, rows_to_learn
from pipeline.workflows.gate import Gate
from pipeline.workflows.rows import TEXT_BITS, RowKeys
from pipeline.workflows.scoring import score, unseen

# A smaller update can do little harm, and may rightly hold only the model's mistakes: it is not judged on its own rows.
MIN_ROWS_TO_JUDGE, MIN_SHARE_TO_JUDGE = 50, 0.1


def update(
    folder: Path, request: CorpusRequest, gate: Gate, run: Run, *, inner_labels: str | None
) -> tuple[Model, Model, Evaluation | None]:
    """Learn the rows that the model has not learnt. Return the old model, the new one and any scores.

    With nothing new, the two are one model, so a retry changes nothing.
    """
    old, _ = load_model(folder)
    _check_updatable(old, folder, request, inner_labels)
    gate, request = replace(gate, present=old), request.read_by(old)
    corpus = request.open_for_training(run)
    check_model_target(folder, corpus.sample)
    gate.check_input(corpus)
    run.set_sample(old.provenance.sample)
    declared = declared_taxonomy(corpus.options) or old.declared
    rows = new_rows(old, rows_to_learn(corpus, run), declared, corpus.train_files, run)
    model = learn(old, rows, declared, corpus.multi_label, run)
    if model is old:
        return old, old, None

    known = old.taxonomy.leaf_paths
    new_paths = sorted(set(model.taxonomy.leaf_paths).difference(known, (followed(p, old, declared) for p in known)))
    check_labels_read_alike(old, corpus.options, new_paths)
    is_large = len(rows.keys) >= max(MIN_ROWS_TO_JUDGE, MIN_SHARE_TO_JUDGE * old.info["n_train"])
    can_hold_out = 2 * len(np.unique(rows.keys & ~TEXT_BITS)) <= len(rows.keys)  # each category keeps a row
    is_judged = len(rows.keys) and (gate.min_accuracy is not None or (is_large and can_hold_out))
    scores = score(model, unseen(old, corpus.test, corpus.test_files, run), run) if corpus.test_labelled else None
    if is_judged and (holdout := choose_holdout(corpus, rows, 0, run)):
        tested = five_stages(select(rows.parts, holdout.rest), old.settings, run, declared, resumed(old, declared))
        scores = score(tested.model, select(rows.parts, holdout.held), run)
    model = publish(model, scores, folder, gate, corpus, request, run)
    run.notes += naming("New", new_paths)
    return old, model, scores


def new_rows(old: Model, rows: RowKeys, declared: Taxonomy | None, files: Sequence[InputFile], run: Run) -> RowKeys:
    """Leave out the rows that the model has learnt, and say how many they are."""
    if not len(rows.keys):
        raise InputError("no row has a label: check --label-column")
    is_learnt = rows.learnt_by(_known_rows(old, declared), old.provenance.digests, files, run)
    if is_learnt.any():
        run.notes.append(f"Skipped, as the model has learnt them: {is_learnt.sum():,} of {len(is_learnt):,} rows.")
    return rows.without(is_learnt)


def learn(old: Model, rows: RowKeys, declared: Taxonomy | None, multi_label: bool, run: Run) -> Model:
    """Return the model that has learnt these rows too, and save nothing. With nothing new, that is ``old``."""
    resumable = resumed(old, declared)
    if multi_label and not old.settings.multi_label:
        raise InputError(
            "the model gives one label a row, and these rows may have several: refit it with --multi-label"
        )
    names = [tree and (tree.leaf_paths, tree.codes) for tree in (declared, old.declared)]
    if not len(rows.keys) and names[0] == names[1]:
        return old
    keys = np.sort(np.concatenate((_known_rows(old, declared), rows.keys)))
    provenance = replace(old.provenance, scores=None, updated=True, rows=keys)
    model = five_stages(rows.parts, old.settings, run, declared, resumable).model
    check_spelt_alike(
        old, [path for path in model.taxonomy.leaf_paths if not declared or path not in declared.node_numbers]
    )
    return replace(model, provenance=provenance)


def _known_rows(old: Model, declared: Taxonomy | None) -> np.ndarray:
    """The keys of the rows learnt. Once a category has been renamed, they are known by their texts alone."""
    is_renamed = any(followed(path, old, declared) != path for path in old.taxonomy.leaf_paths)
    return old.provenance.rows & TEXT_BITS if is_renamed else old.provenance.rows


def _check_updatable(model: Model, folder: Path, request: CorpusRequest, inner_labels: str | None) -> None:
    refit = "refit it on all the rows with `hierle fit`"
    if model.update_state is None:
        raise InputError(f"{folder} has the recipe {model.settings.recipe}, and only fast can be updated: {refit}")
    if request.corrections:
        raise InputError(f"an update cannot unlearn a label, so it takes no --corrections: {refit}")
    meaning = model.settings.inner_labels
    if inner_labels not in (None, "auto", meaning):
        raise InputError(f"{folder} was trained with --inner-labels {meaning}: {refit}")
