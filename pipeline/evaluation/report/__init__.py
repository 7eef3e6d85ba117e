"""The report: a page for people, and two tables for programs."""

from pathlib import Path

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import CATEGORIES, PAGE, SUSPECTS
from pipeline.evaluation.report.categories import category_table, count_categories
from pipeline.evaluation.report.mistakes import find_suspects
from pipeline.evaluation.report.page import render
from pipeline.evaluation.tables import write_table
from pipeline.model.explain import discriminative_terms
from pipeline.runtime.atomic import write_text


def write_report(
    folder: Path, evaluation: Evaluation, *, title: str, model_id: str, notes: list[str], sample: bool
) -> None:
    """Write ``report.html``, ``categories.parquet`` and ``suspects.parquet`` into ``folder``, each of them whole."""
    categories = count_categories(evaluation, discriminative_terms(evaluation.model))
    suspects = find_suspects(evaluation)
    page = render(evaluation, categories, suspects, notes, title=title, model_id=model_id, sample=sample)
    write_table(category_table(categories), folder / CATEGORIES, sample)
    write_table(suspects, folder / SUSPECTS, sample)
    write_text(folder / PAGE, page)
