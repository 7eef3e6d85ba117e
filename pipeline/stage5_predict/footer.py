"""The footer of a Parquet file of ours, which says how the file was made. Every stored name is spelt out here."""

import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.model.chain import Model
from pipeline.reading import ReadOptions
from pipeline.stage5_predict.options import PredictOptions

SCHEMA_VERSION = 1
FOOTER_KEY = b"hierle"
Footer = dict[str, Any]


def footer_for(model: Model, model_id: str, options: PredictOptions, reading: ReadOptions) -> Footer:
    """Return the footer of a file that is written now."""
    return {
        "version": SCHEMA_VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "model_id": model_id,
        "sample": bool(model.provenance.get("sample")),
        "settings": {"recipe": model.settings.recipe, **_settings(options, reading)},
    }


def _settings(options: PredictOptions, reading: ReadOptions) -> dict[str, Any]:
    """Return the settings that change the answers, as JSON holds them."""
    taxonomy = reading.taxonomy
    return {
        "top_k": options.top_k,
        "min_confidence": options.min_confidence,
        "explain": options.explain,
        "reject_rate": options.reject_rate,
        "text_columns": list(reading.text_columns),
        "label_columns": list(reading.label_columns),
        "id_column": reading.id_column,
        "encoding": reading.encoding,
        "delimiter": reading.delimiter,
        "path_separator": reading.path_separator,
        "keep_columns": list(reading.keep_columns),
        # Only the file's name: results travel, and say nothing of this machine.
        "taxonomy": Path(taxonomy).name if isinstance(taxonomy, str | Path) else None,
        "trained_text_columns": list(reading.trained_text_columns),
    }


def gives_same_answers(earlier: Footer, present: Footer) -> bool:
    """Tell whether two footers have the same model and settings. A setting that a footer lacks had its default."""
    defaults = _settings(PredictOptions(), ReadOptions())
    settings = earlier.get("settings") or {}
    same_settings = all(settings.get(name, default) == present["settings"][name] for name, default in defaults.items())
    return same_settings and earlier.get("model_id") == present["model_id"]


def read_schema(path: Path) -> pa.Schema | None:
    """Return the schema of a Parquet file with its metadata, or None if ``path`` is no such file."""
    with suppress(OSError, pa.ArrowException):
        if path.is_file():
            with path.open("rb") as file:
                return pq.read_schema(file)
    return None


def footer_in(schema: pa.Schema | None) -> Footer | None:
    """Return the footer among a schema's metadata, if it has one."""
    if schema is None:
        return None
    try:
        footer = json.loads((schema.metadata or {})[FOOTER_KEY])
    except (KeyError, ValueError):
        return None
    return footer if isinstance(footer, dict) else None


def read_footer(path: Path) -> Footer | None:
    """Return the footer of a file that this program wrote, or None for anything else."""
    return footer_in(read_schema(path))
