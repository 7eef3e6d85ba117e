"""The model that a server answers with, which follows its folder."""

import logging
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.errors import NOTICE
from pipeline.model.store import load_model
from pipeline.reading.memory import memory_part
from pipeline.runtime.clock import STATUS
from pipeline.runtime.run import warn_of_sample
from pipeline.stage5_predict import BatchPredictor, PredictOptions

log = logging.getLogger(__name__)


class Served:
    """A folder's latest sound model. A request reads ``present`` once, and so has one model from start to end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen = self._files()
        self.present = self._load()

    def refresh(self) -> None:
        """Take up the folder's model if any file has changed, so that one whose copy was unfinished is tried again."""
        before, self._seen, serving = self._seen, self._files(), self.present.model_id
        if self._seen != before:
            try:
                self.present = self._load()
            except Exception as error:  # whatever is wrong with the new model, the old one can go on
                log.log(NOTICE, "%s. The model %s goes on serving", error, serving)
        if self.present.model_id != serving:
            log.log(STATUS, "now serving the model %s", self.present.model_id)

    def watch(self, stop: threading.Event) -> None:
        """Look for a new model twice a second."""
        while not stop.wait(0.5):
            self.refresh()

    def _load(self) -> BatchPredictor:
        """Make the model ready to answer. It is held in memory, as its files may be overwritten at any time."""
        model, model_id = load_model(self._folder, in_memory=True)
        predictor = BatchPredictor(model, model_id, PredictOptions(), model.provenance.reading.get("path_separator"))
        predicted(predictor, [" ".join(model.taxonomy.leaf_paths[0])], None)  # loads the kernels
        if model.blend is not None:  # it would otherwise start, or fail to, at the first doubtful text
            model.blend.encoder.encode(["start"])
        warn_of_sample(model.provenance.sample)
        model.warn_if_cold()
        return predictor

    def _files(self) -> set[tuple[str, int, int]]:
        with suppress(OSError):
            return {(file.name, (stat := file.stat()).st_ctime_ns, stat.st_size) for file in self._folder.iterdir()}
        return set()


def predicted(predictor: BatchPredictor, texts: list[str], within: list[str | None] | None) -> list[dict[str, Any]]:
    """Return the rows that ``predict`` would write."""
    rows = []
    for batch in memory_part(texts).batches():
        limits = pa.array(within, pa.string()).take(batch.rows - 1) if within else None
        rows += predictor(replace(batch, source="request", within=limits)).to_pylist()
    return rows
