"""Scored rows in; a page for people, and two tables for programs, out."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.evaluation.outcomes import compare
from pipeline.evaluation.report.categories import count_categories
from pipeline.evaluation.report.mistakes import suspects
from pipeline.evaluation.report.page import render
from pipeline.evaluation.report.tables import category_table, write_table
from pipeline.model.chain import Model
from pipeline.model.explain import discriminative_terms
from pipeline.runtime.atomic import write_text


def write_report(
    folder: Path,
    *,
    title: str,
    model: Model,
    scored: pa.Table,
    metrics: dict[str, Any],
    notes: list[str],
    sample: bool,
) -> None:
    """Write ``report.html``, ``categories.parquet`` and ``suspects.parquet`` into ``folder``, each of them whole.

    ``scored`` holds labelled rows and their answers before any back-off, in the columns id, source, row, text,
    true_path, path, confidence and level_confidence.
    """
    outcomes = compare(scored, [*model.taxonomy.leaf_paths, *model.empty_paths])
    categories = count_categories(outcomes, model.taxonomy.leaf_paths, model.leaf_sizes, discriminative_terms(model))
    doubted = suspects(scored, outcomes, categories)
    page = render(
        outcomes,
        categories,
        scored,
        doubted,
        title=title,
        recipe=model.settings.recipe,
        language=model.info.get("language"),
        metrics=metrics,
        notes=notes,
        sample=sample,
    )
    write_table(category_table(categories), folder / "categories.parquet", sample)
    write_table(doubted, folder / "suspects.parquet", sample)
    write_text(folder / "report.html", page)
