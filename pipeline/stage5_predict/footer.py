"""The footer of a Parquet file of ours, which says how the file was made. Every stored name is spelt out here.

Version 1 has the fixed columns and extra ones of text. Version 2 adds the optional columns, the status
``out_of_scope`` and kept columns of other types. A file states the lowest version that describes it, so that programs
which know only version 1 still read the files that they can.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.model.chain import Model
from pipeline.reading import ReadOptions
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.schema import SCHEMA, TERMS, Columns, kept_names

VERSIONS = (1, 2)
FOOTER_KEY = b"hierle"
Footer = dict[str, Any]


@dataclass(frozen=True)
class Origin:
    """What a result in a folder knows of its input. The first release recorded no place."""

    stamp: list[int]
    digest: str
    source: str  # as in the column
    name: str  # see ``names``
    place: str | None  # the input's path, relative to the folder of results
    place_digest: str | None  # of its absolute path, which still holds if the results alone are moved


def footer_for(model: Model, model_id: str, options: PredictOptions, reading: ReadOptions) -> Footer:
    """Return the footer of a file that is written now, but for what ``with_columns`` and ``with_origin`` add."""
    return {
        "version": 1,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "model_id": model_id,
        "sample": model.provenance.sample,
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
        "multi_label": reading.multi_label,
        "label_separator": reading.label_separator,
        "keep_columns": list(reading.keep_columns),
        "keep_types": reading.keep_types and bool(reading.keep_columns),
        # Only the file's name: results travel, and should say little of this machine.
        "taxonomy": Path(taxonomy).name if isinstance(taxonomy, str | Path) else None,
    }


def gives_same_answers(earlier: Footer, present: Footer) -> bool:
    """Tell whether two footers have the same model and settings. A setting that a footer lacks had its default."""
    defaults = _settings(PredictOptions(), ReadOptions())
    settings = earlier.get("settings") or {}
    same_settings = all(settings.get(name, default) == present["settings"][name] for name, default in defaults.items())
    return same_settings and earlier.get("model_id") == present["model_id"] and not earlier.get("incomplete")


def with_columns(footer: Footer, columns: Columns, *, filled: Columns | None = None) -> Footer:
    """Describe a file's columns in its footer. Rows that are predicted now say which of them they have ``filled``."""
    footer = {**footer, "optional_columns": columns.optional}
    if filled is not None:
        footer["filled_columns"] = [key for key in filled.optional if key in columns.optional]
    is_typed = any(field.type != pa.string() for field in columns.extra if field.name != TERMS.name)
    rejects = footer["settings"].get("reject_rate") is not None
    return {**footer, "version": 2 if columns.optional or is_typed or rejects else 1}


def as_incomplete(footer: Footer) -> Footer:
    """Mark a result that its folder's columns kept from being what its settings ask, so that it counts as stale."""
    return {**footer, "incomplete": True}


def columns_in(footer: Footer, schema: pa.Schema) -> Columns:
    """Return the columns that a file has."""
    optional = footer.get("optional_columns", {})
    known = {*SCHEMA.names, *optional.values()}
    return Columns(optional, tuple(field for field in schema if field.name not in known))


def filled_columns(footer: Footer, columns: Columns) -> Columns:
    """Return those of a file's columns that its own run filled."""
    settings = footer["settings"]
    names = {name.casefold() for name in kept_names(dict.fromkeys(settings.get("keep_columns", ())))}
    if settings.get("explain"):
        names.add(TERMS.name)
    extra = [field for field in columns.extra if field.name.casefold() in names]
    return Columns.arrange(footer.get("filled_columns", ()), extra)


def with_origin(footer: Footer, origin: Origin) -> Footer:
    """Describe a result's input in its footer."""
    described = {
        "stamp": origin.stamp,
        "digest": origin.digest,
        "source": origin.source,
        "name": origin.name,
        "place": origin.place,
        "place_digest": origin.place_digest,
    }
    return {**footer, "input": described}


def origin_in(footer: Footer, find_source: Callable[[], str]) -> Origin:
    """Return what a result's footer says of its input. The first release left the source out."""
    described = footer["input"]
    source = described.get("source") or find_source()
    return Origin(
        stamp=described["stamp"],
        digest=described["digest"],
        source=source,
        name=described.get("name", source),
        place=described.get("place"),
        place_digest=described.get("place_digest"),
    )


def read_metadata(path: Path) -> pq.FileMetaData | None:
    """Return a Parquet file's metadata, or None if ``path`` is no such file."""
    with suppress(OSError, pa.ArrowException):
        if path.is_file():
            with path.open("rb") as file:
                return pq.read_metadata(file)
    return None


def footer_in(metadata: pq.FileMetaData | None) -> Footer | None:
    """Return the footer among a file's metadata, if it has one."""
    if metadata is None:
        return None
    try:
        footer = json.loads((metadata.metadata or {})[FOOTER_KEY])
    except (KeyError, ValueError):
        return None
    return footer if isinstance(footer, dict) else None


def read_footer(path: Path) -> Footer | None:
    """Return the footer of a file that this program wrote, or None for anything else."""
    return footer_in(read_metadata(path))
