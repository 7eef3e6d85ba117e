"""The five stages, in order. A first fit, the held-out rows and ``update`` all come through here."""

from collections.abc import Sequence
from dataclasses import replace

from pipeline.answers import Output, write_answers
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage4_hierle.recipes import RECIPES
from pipeline.training.assembly import assemble
from pipeline.training.counting import count, tokenise
from pipeline.training.trained import Trained
from pipeline.training.validation import carry_over, validate
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.near_copies import NearCopies


def five_stages(
    parts: Sequence[Part],
    settings: Settings,
    run: Run,
    declared: Taxonomy | None = None,
    earlier: Trained | None = None,
    output: Output | None = None,
    copies: NearCopies | None = None,
) -> Trained:
    """Learn the rows of ``parts``, on top of any ``earlier`` ones, and answer the rows of the ``output``."""
    recipe = RECIPES[settings.recipe](settings)

    words = tokenise(parts, recipe, earlier)  # 1. texts to words
    counts = count(words, recipe, run, declared, earlier, copies)  # 2. term frequencies as CSR
    plan = carry_over(earlier, counts, run) if earlier else validate(counts, recipe, run)
    with run.clock.stage("screen"):
        kept = recipe.screen(plan.given, plan.cut, run)  # 3. distance correlation with the embedded labels
    with run.clock.stage("fit"):
        fit = recipe.fit(plan.given, kept, run, plan.start)  # 4. HierLE: B = CᵀX, from path contrasts
        trained = assemble(recipe, counts, plan, kept, fit, earlier, with_curve=output is not None and output.report)
    del counts, plan, kept, fit
    answers = output and write_answers(trained.model, trained.tested, output, run)  # 5. paths to Parquet
    return replace(trained, answers=answers)
