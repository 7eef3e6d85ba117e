"""--corrections: labels that replace a corpus's own by id, and new rows for the ids that it lacks."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.corpus import Corpus
from pipeline.reading.correction_files import Correction, read_corrections
from pipeline.reading.files import user_path
from pipeline.reading.label_scan import label_rules
from pipeline.reading.labels.cells import quoted
from pipeline.reading.labels.rules import LabelRules, LabelSet
from pipeline.reading.parts import TablePart, bounded
from pipeline.reading.table import BATCH_ROWS
from pipeline.runtime.arrow import string_array
from pipeline.runtime.documents import Documents, Part, label_set_array
from pipeline.tree.taxonomy import Taxonomy

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CorrectionCounts:
    """What the corrections did, in rows."""

    changed: int
    added: int
    blank: int
    confirmed: int  # filled in with the label that the row already had

    def __str__(self) -> str:
        confirmed = f", {self.confirmed:,} confirmed" if self.confirmed else ""
        return f"{self.changed:,} changed, {self.added:,} added, {self.blank:,} left blank{confirmed}"


@dataclass
class _Document:
    """A row that a correction may be meant for: one of the corpus, or one that an earlier correction added."""

    text: str
    source: str
    is_numbered: bool = False  # its id is only the number of its row
    place: tuple[int, int] | None = None  # its part and row, if it is in the corpus
    paths: LabelSet = ()  # before any correction
    correction: Correction | None = None


@dataclass(frozen=True)
class CorrectedPart:
    """A part with other labels for some of its rows."""

    part: Part
    labels: dict[int, LabelSet]  # by row

    def batches(self) -> Iterator[Documents]:
        """Read the documents."""
        for batch in self.part.batches():
            if self.labels.keys().isdisjoint(batch.rows.tolist()):
                yield batch
            else:
                sets = map(self.labels.get, batch.rows.tolist(), _sets_of(batch))
                yield replace(batch, labels=label_set_array(list(sets)))


@dataclass(frozen=True)
class AddedPart:
    """The new rows of one file of corrections."""

    corrections: list[Correction]

    def batches(self) -> Iterator[Documents]:
        """Pack the documents."""
        for start in range(0, len(self.corrections), BATCH_ROWS):
            rows = self.corrections[start : start + BATCH_ROWS]
            batch = Documents(
                source=rows[0].file.name,
                rows=np.array([row.row for row in rows], np.int64),
                ids=string_array([row.id or str(row.row) for row in rows]),
                texts=string_array([row.text for row in rows]),
                labels=label_set_array([row.paths for row in rows]),
            )
            yield from bounded(batch, rows[0].file)


def apply_corrections(corpus: Corpus, files: Sequence[str | Path]) -> tuple[Corpus, CorrectionCounts]:
    """Relabel the rows of both splits, and add the new rows to the training split. Later files win."""
    rules = _rules(corpus)
    rows = [row for file in files for row in read_corrections(user_path(file), corpus.options, rules)]
    corrections = [row for row in rows if row.paths]
    parts = [*corpus.train, *corpus.test]
    by_id = _documents(parts, len(corpus.train), {correction.id for correction in corrections} - {""})
    documents = _corrected(by_id, corrections)

    labels: dict[int, dict[int, LabelSet]] = defaultdict(dict)
    added = []
    unchanged = []
    for document, correction in documents:
        if document.place is None:
            added.append(replace(correction, text=correction.text or document.text))
        elif set(correction.paths) == set(document.paths):
            unchanged.append(correction)
        else:
            part, row = document.place
            labels[part][row] = correction.paths
    for part, changes in labels.items():
        parts[part] = CorrectedPart(parts[part], changes)
    new_parts = [AddedPart(list(run)) for _, run in groupby(added, lambda row: row.file)]

    n_left = sum(correction.is_blank for correction in unchanged)
    counts = CorrectionCounts(
        changed=sum(map(len, labels.values())),
        added=len(added),
        blank=len(rows) - len(corrections) + n_left,
        confirmed=len(unchanged) - n_left,
    )
    n_train = len(corpus.train)
    return replace(corpus, train=[*parts[:n_train], *new_parts], test=parts[n_train:]), counts


def _rules(corpus: Corpus) -> LabelRules:
    """Where no taxonomy is declared, the corpus's own categories serve as one, which a correction may add to."""
    rules = label_rules(corpus.options, corpus.name, multi_label=corpus.multi_label)
    labels = next((part.labels for part in [*corpus.train, *corpus.test] if isinstance(part, TablePart)), None)
    if labels is None:
        return rules
    rules = replace(rules, path_separator=labels.path_separator)
    every = labels.sets.flatten()
    if rules.taxonomy is None and len(every):
        return replace(rules, taxonomy=Taxonomy(every.to_pylist()), taxonomy_title="the corpus", allow_unknown=True)
    return rules


def _documents(parts: Sequence[Part], n_train: int, ids: Collection[str]) -> dict[str, list[_Document]]:
    """Find the rows with these ids. A test row without a label is left out, so that its correction is learnt."""
    wanted = string_array(sorted(ids))
    by_id = defaultdict(list)
    for number, part in enumerate(parts if ids else ()):
        is_numbered = isinstance(part, TablePart) and part.source.layout.id is None
        for whole in part.batches():
            batch = whole.select(pc.is_in(pc.utf8_trim_whitespace(whole.ids), wanted).to_numpy(zero_copy_only=False))
            columns = batch.ids.to_pylist(), batch.texts.to_pylist(), batch.rows.tolist(), _sets_of(batch)
            for id, text, row, paths in zip(*columns, strict=True):
                if paths or number < n_train:
                    by_id[id.strip()].append(_Document(text, batch.source, is_numbered, (number, row), paths))
    return by_id


def _corrected(by_id: dict[str, list[_Document]], corrections: list[Correction]) -> list[tuple[_Document, Correction]]:
    """Pair each document that is corrected or added with the last correction that is meant for it."""
    retexted = []
    for correction in corrections:
        namesakes = by_id.setdefault(correction.id, [])
        meant = [document for document in namesakes if document.text.split() == correction.text.split()]
        if not meant and correction.id:
            meant = [document for document in namesakes if _is_matched_by_id(document, correction)]
            retexted += [correction] if meant and correction.text else []
        if len(meant) > 1 and not correction.text and any(document.is_numbered for document in meant):
            raise _error(correction, "is only a row's number, which several files have: add the column text")
        if not meant and not correction.text.strip():
            raise _error(correction, "is not in the corpus, and the row has no text: correct the id, or add the text")
        if not meant:
            meant = [_Document(correction.text, correction.source)]
            namesakes += meant
        for document in meant:
            document.correction = correction
    if retexted:
        first = retexted[0]
        remark = "has another text elsewhere, and is taken for the same row; if it is not, give it a new id"
        log.warning(
            "%s, row %d: the id %s %s (%d in all)", first.file, first.row, quoted(first.id), remark, len(retexted)
        )
    pairs = [(document, document.correction) for found in by_id.values() for document in found if document.correction]
    order = {correction: position for position, correction in enumerate(corrections)}
    return sorted(pairs, key=lambda pair: order[pair[1]])


def _is_matched_by_id(document: _Document, correction: Correction) -> bool:
    """Row 7 of one file is not row 7 of another. So against another text, an id counts only if it may be unique."""
    is_from_elsewhere = bool(correction.source and document.source) and correction.source != document.source
    return not correction.text or not (document.is_numbered or is_from_elsewhere)


def _error(correction: Correction, cause: str) -> InputError:
    return InputError(f"{correction.file}, row {correction.row:,}: the id {quoted(correction.id)} {cause}")


def _sets_of(batch: Documents) -> list[LabelSet]:
    return [tuple(map(tuple, paths or ())) for paths in batch.labels.to_pylist()]
