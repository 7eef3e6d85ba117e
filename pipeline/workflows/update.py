"""Teach a saved model new rows, without the documents that it learnt before."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation.evaluator import Evaluation
from pipeline.model.chain import Model
from pipeline.reading.corpus import Corpus
from pipeline.reading.files import InputFile
from pipeline.runtime.run import Run
from pipeline.stages import five_stages
from pipeline.training.trained import followed, resumed
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.splits import select
from pipeline.workflows.corpora import CorpusRequest, check_spelt_alike
from pipeline.workflows.fit import choose_holdout
from pipeline.workflows.rows import TEXT_BITS, RowKeys
from pipeline.workflows.scoring import score, unseen

# A smaller update can do little harm, and may rightly hold only the model's mistakes: it is not judged on its own rows.
MIN_ROWS_TO_JUDGE, MIN_SHARE_TO_JUDGE = 50, 0.1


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


def score_update(
    old: Model, new: Model, corpus: Corpus, rows: RowKeys, declared: Taxonomy | None, is_needed: bool, run: Run
) -> Evaluation | None:
    """Score an update on the test rows. Without any, try it with a fifth of its ``rows`` held out."""
    if corpus.test_labelled:
        return score(new, unseen(old, corpus.test, corpus.test_files, run), run)
    is_large = len(rows.keys) >= max(MIN_ROWS_TO_JUDGE, MIN_SHARE_TO_JUDGE * old.info["n_train"])
    can_hold_out = 2 * len(np.unique(rows.keys & ~TEXT_BITS)) <= len(rows.keys)  # each category keeps a row
    is_judged = len(rows.keys) and (is_needed or (is_large and can_hold_out))
    if is_judged and (holdout := choose_holdout(corpus, rows, 0, run)):
        tested = five_stages(select(rows.parts, holdout.rest), old.settings, run, declared, resumed(old, declared))
        return score(tested.model, select(rows.parts, holdout.held), run)
    return None


def check_updatable(model: Model, folder: Path, request: CorpusRequest, inner_labels: str | None) -> None:
    """Raise InputError if what is asked needs a refit."""
    refit = "refit it on all the rows with `hierle fit`"
    if model.update_state is None:
        raise InputError(f"{folder} has the recipe {model.settings.recipe}, and only fast can be updated: {refit}")
    if request.corrections:
        raise InputError(f"an update cannot unlearn a label, so it takes no --corrections: {refit}")
    meaning = model.settings.inner_labels
    if inner_labels not in (None, "auto", meaning):
        raise InputError(f"{folder} was trained with --inner-labels {meaning}: {refit}")
