"""Put a model together from the results of the stages, and check that it is the one that was validated."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import AccuracyError
from pipeline.model.chain import Model
from pipeline.model.provenance import Facts
from pipeline.ranking.scorer import Scorer
from pipeline.runtime.spill import release_memory
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.update_state import SurfaceForms
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage3_screening.screens import Screened
from pipeline.stage3_screening.verify import verify_screening
from pipeline.stage4_hierle.recipes import Fit, Recipe
from pipeline.training.counting import Counted
from pipeline.training.folds import is_best, learning_curve, paired_gain
from pipeline.training.trained import Trained
from pipeline.training.validation import Plan

log = logging.getLogger(__name__)

N_SHOWN = 12  # terms, of the strongest and of the dropped
MAX_LOSS_IN_STANDARD_ERRORS = 3


def assemble(
    recipe: Recipe, counts: Counted, plan: Plan, screened: Screened, fit: Fit, earlier: Trained | None, with_curve: bool
) -> Trained:
    """Return the model of the final ``fit``. Raise AccuracyError if it does worse than the validated fit."""
    given, calibration, declared = plan.given, plan.calibration, counts.declared
    tokeniser, link = counts.words.tokeniser, calibration.reranker.link
    forms = SurfaceForms.of(given.counted, screened.keys)
    chosen = {"screen": plan.cut.size or "all", "by_frequency": plan.cut.by_frequency, "cut": link.cut}
    facts: Facts = {
        "language": counts.language,
        "n_near_copies": counts.n_near_copies,
        **calibration.facts,
        "segmenter": tokeniser.segmenter,
        "n_train": int(given.class_sizes.sum()),
        "n_partial": int(given.class_sizes[given.has_partial].sum()),
        "n_cold": int(np.count_nonzero(given.leaf_sizes == 0)),
        "n_terms": len(screened.keys),
        "n_kept_terms": len(fit.vocabulary.keys),
        "chosen": {**chosen, "reranked": calibration.reranker.reorders, **fit.found},
        "screening": _screening_notes(screened, forms, _verify(given, screened, recipe)),
    }
    facts["learning_curve"] = learning_curve(given, recipe, plan.cut) if with_curve else None
    # A model of format 1 kept its empty categories, but not its taxonomy.
    known = declared.leaf_paths if declared else earlier.model.empty_paths if earlier else ()
    encoder = recipe.settings.encoder
    if encoder is not None and Path(encoder).is_absolute():  # a model names no place on this machine
        encoder = Path(encoder).name
    model = Model(
        settings=replace(recipe.settings, inner_labels=plan.inner_labels, encoder=encoder),
        taxonomy=given.tree,
        leaf_sizes=given.leaf_sizes,
        empty_paths=sorted(set(known).difference(given.tree.paths)),
        vectoriser=Vectoriser(tokeniser, fit.vocabulary, recipe.words_only),
        scorer=Scorer.of(given, fit, link),
        reranker=calibration.reranker,
        surface_forms=forms,
        update_state=recipe.state(given.counted),
        cut=plan.cut,
        info=facts,
        declared=declared,
        scope=calibration.scope,
        blend=calibration.blend,
    )
    release_memory()
    _check(model, plan)
    tested = model
    if earlier:  # the report is about that model, and takes the curve from it
        tested = replace(earlier.model, info={**earlier.model.info, "learning_curve": facts["learning_curve"]})
    return Trained(model, tested, given.counted, fit.duals)


def _check(model: Model, plan: Plan) -> None:
    """On rows that it has now learnt, the weights must be right as often as those of a fit that had not seen them.

    The reranker is left out. It is fitted to new texts, and may have learnt to distrust a row that matches too well.
    """
    rows = plan.checked
    if not len(rows):
        return
    is_right = is_best(plan.given, rows, model.vectoriser.vocabulary, model.scorer.leaf_model)
    if paired_gain(plan.was_right, is_right) < -MAX_LOSS_IN_STANDARD_ERRORS:
        raise AccuracyError(
            f"the final model is right on {is_right.mean():.1%} of {len(rows):,} rows that it has learnt, and the "
            f"validated one on {plan.was_right.mean():.1%} without having seen them, so it is not saved: this is a "
            "fault in hierle, which another --seed or --recipe may avoid"
        )


def _screening_notes(screened: Screened, forms: SurfaceForms, verified: float | None) -> dict[str, Any]:
    """A model can spell only its common words, so the terms shown are among those."""
    if screened.correlations is None:
        return {"strongest": [], "dropped": [], "verified": None}
    terms = np.flatnonzero(np.isin(screened.keys, forms.keys))
    terms = terms[np.argsort(-screened.correlations[terms], kind="stable")]
    is_kept = np.isin(terms, screened.kept)
    strongest, dropped = (
        [forms.words[key] for key in screened.keys[shown[:N_SHOWN]].tolist()]
        for shown in (terms[is_kept], terms[~is_kept][::-1])
    )
    return {"strongest": strongest, "dropped": dropped, "verified": verified}


def _verify(given: TrainingSet, screened: Screened, recipe: Recipe) -> float | None:
    """Compare with dcor, if asked to. Each label of a row is one observation, as in the screening itself."""
    if not recipe.settings.verify_screening or screened.correlations is None:
        return None
    log.info("checking the screening against dcor, whose first import compiles for about half a minute")
    pairs = given.members[given.counted.classes].tocoo()
    by_presence, seed = screened.terms is not None, recipe.settings.seed
    return verify_screening(given.counted.matrix, pairs.row, pairs.col, given.labels, by_presence, seed)
