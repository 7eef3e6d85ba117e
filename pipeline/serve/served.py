"""The model that a server answers with, which follows its folder."""

import logging
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.errors import NOTICE
from pipeline.model.store import load_model
from pipeline.reading.parts import bounded
from pipeline.runtime.arrow import numbers_as_text, string_array
from pipeline.runtime.clock import STATUS
from pipeline.runtime.documents import LABEL_SET_TYPE, Documents
from pipeline.runtime.run import warn_of_cold_start, warn_of_sample
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.tree.taxonomy import joined

log = logging.getLogger(__name__)


class Loaded:
    """One model, ready to answer. It is held in memory, as its files may be overwritten at any time."""

    def __init__(self, folder: Path) -> None:
        self.model, self.model_id = load_model(folder, in_memory=True)
        self.predict([" ".join(self.model.taxonomy.leaf_paths[0])], None, PredictOptions())  # loads the kernels
        if self.model.blend is not None:  # it would otherwise start, or fail to, at the first doubtful text
            self.model.blend.encoder.encode(["start"])
        warn_of_sample(self.model.provenance.sample)
        warn_of_cold_start(self.model.info, self.model.taxonomy.n_leaves)

    def predict(self, texts: list[str], within: list[str | None] | None, options: PredictOptions) -> list[Any]:
        """Return the rows that ``predict`` would write."""
        rows = np.arange(1, len(texts) + 1)
        limits = None if within is None else pa.array(within, pa.string())
        labels = pa.nulls(len(texts), LABEL_SET_TYPE)
        documents = Documents("request", rows, numbers_as_text(rows), string_array(texts), labels, within=limits)
        answer = BatchPredictor(self.model, self.model_id, options, self.model.provenance.reading.get("path_separator"))
        return [row for batch in bounded(documents, None) for row in answer(batch).to_pylist()]

    def categories(self) -> list[dict[str, Any]]:
        """List every category, declared or learnt, each after its parent."""
        tree = self.model.taxonomy
        paths = tree.node_numbers | (self.model.declared or tree).node_numbers
        return [
            {
                "path": path,
                "label": joined(path),
                "code": tree.codes.get(path),
                "other_parents": tree.other_parents.get(path, []),
                "learnt": path in tree.branch_numbers,
            }
            for path in sorted(filter(None, paths))
        ]


class Served:
    """A folder's latest sound model. A request reads ``present`` once, and so has one model from start to end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen = self._files()
        self.present = Loaded(folder)

    def refresh(self) -> None:
        """Take up the folder's model if any file has changed, so that one whose copy was unfinished is tried again."""
        before, self._seen = self._seen, self._files()
        if self._seen == before:
            return
        try:
            loaded = Loaded(self._folder)
        except Exception as error:  # whatever is wrong with the new model, the old one can go on
            log.log(NOTICE, "%s. The model %s goes on serving", error, self.present.model_id)
            return
        if loaded.model_id != self.present.model_id:
            log.log(STATUS, "now serving the model %s", loaded.model_id)
        self.present = loaded

    def watch(self, stop: threading.Event) -> None:
        """Look for a new model twice a second."""
        while not stop.wait(0.5):
            self.refresh()

    def _files(self) -> set[tuple[str, int, int]]:
        with suppress(OSError):
            return {(file.name, (stat := file.stat()).st_ctime_ns, stat.st_size) for file in self._folder.iterdir()}
        return set()
