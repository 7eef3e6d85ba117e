"""The footer of a Parquet file of ours, which says how the file was made.

Version 2 added the optional columns. Version 3 adds the digests of the rows, for the results in a folder.
"""

import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from pipeline.errors import InputError
from pipeline.reading import ReadOptions
from pipeline.runtime.atomic import refuse_foreign
from pipeline.stage5_predict.decision import PredictOptions
from pipeline.stage5_predict.predictor import BatchPredictor

VERSION = 3
FOOTER_KEY = b"hierle"
Footer = dict[str, Any]
_READING = (
    *("text_columns", "label_columns", "id_column", "within_column", "keep_columns", "taxonomy_columns"),
    *("encoding", "delimiter", "path_separator", "multi_label", "label_separator"),
)


def footer_for(predictor: BatchPredictor, reading: ReadOptions) -> Footer:
    """Return the footer of a file that is written now, but for its columns."""
    model = predictor.model
    settings = {
        "recipe": model.settings.recipe,
        "inner_labels": model.settings.inner_labels,
        **settings_of(predictor.options, reading),
    }
    if predictor.newer:
        settings["names"] = xxhash.xxh3_64_hexdigest(json.dumps(predictor.nodes.paths.to_pylist()).encode())
    return {
        "version": VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "model_id": predictor.model_id,
        "sample": model.provenance.sample,
        "settings": settings,
    }


def settings_of(options: PredictOptions, reading: ReadOptions) -> dict[str, Any]:
    """Return the settings that change the answers, as JSON holds them."""
    # Only the taxonomy file's name: results travel, and should say little of this machine.
    taxonomy = Path(reading.taxonomy).name if isinstance(reading.taxonomy, str | Path) else None
    settings = {**vars(options), **{name: getattr(reading, name) for name in _READING}, "taxonomy": taxonomy}
    return json.loads(json.dumps(settings))


def read_metadata(path: Path) -> tuple[pq.FileMetaData, Footer] | None:
    """Return the metadata and the footer of a file that this program wrote, or None for anything else."""
    with suppress(OSError, KeyError, ValueError, pa.ArrowException):
        if path.is_file():
            with path.open("rb") as file:
                metadata = pq.read_metadata(file)
            footer = json.loads((metadata.metadata or {})[FOOTER_KEY])
            return (metadata, footer) if isinstance(footer, dict) else None
    return None


def read_footer(path: Path) -> Footer | None:
    """Return the footer alone."""
    found = read_metadata(path)
    return found[1] if found else None


def check_output_file(path: Path, sample: bool = False) -> None:
    """Raise InputError if writing would replace someone else's file, or answers on real data with a sample's."""
    footer = read_footer(path) or {}
    refuse_foreign(path, lambda _: "version" in footer and "review" not in footer, "a file of predictions")
    if sample and footer and not footer.get("sample"):
        raise InputError(f"{path} holds the answers of a real model, which a sample's do not replace: write elsewhere")
