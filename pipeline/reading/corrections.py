"""--corrections: labels that replace a corpus's own, and new rows for those that it lacks.

A file of them is a filled review, or any table of ids and labels.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from itertools import groupby
from pathlib import Path
from typing import cast

import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.added_columns import open_file
from pipeline.reading.column_names import plain
from pipeline.reading.columns import Layout, id_column, label_columns, text_columns
from pipeline.reading.corpus import Corpus
from pipeline.reading.files import InputFile, user_path
from pipeline.reading.formats.detection import open_table
from pipeline.reading.labels.cells import NO_LABEL, Cell, LabelRules, quoted
from pipeline.reading.labels.parser import parse_labels
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import TablePart, written_label
from pipeline.reading.review_cells import CHECK, is_label_edited, is_review, restored
from pipeline.reading.scan import label_rules
from pipeline.reading.table import HeldTable, Table
from pipeline.runtime.arrow import string_array
from pipeline.tree.taxonomy import LabelSet, Taxonomy, joined

log = logging.getLogger(__name__)

_REVIEW_COLUMNS = ("label", "source", "row", "draw", "drawn_at", "model_id", "digest", CHECK)
_COMPARED_LENGTH = 300  # characters


@dataclass(frozen=True)
class Correction:
    """One row of such a file."""

    file: Path
    row: int
    id: str  # empty where the cell is
    text: str
    is_blank: bool  # nobody filled it in; ``paths`` is then empty in a review, and in another table its label
    review: dict[str, str] = field(default_factory=dict)  # a review's cells about the row; empty for another table
    paths: LabelSet = ()


def read_corrections(path: Path, options: ReadOptions, rules: LabelRules) -> list[Correction]:
    """Read every row. ``options`` and ``rules`` are the corpus's, and apply unless the file is a review."""
    table = _opened(path, options)
    if is_review(table.names):
        options = ReadOptions(text_columns=("text",), label_columns=("label",))
        rules = replace(rules, label_separator=";" if rules.multi_label else None, detect=False)
    rows = list(_rows(table, options, rules.multi_label)) if table.names else []
    parsed = parse_labels([cell for _, _, cell in rows], replace(rules, where=path, separator_is_recalled=True))
    parsed.check(lambda at: (path, f"row {rows[at][0].row:,}", rows[at][1]))
    return [replace(correction, paths=paths) for (correction, _, _), paths in zip(rows, parsed.sets, strict=True)]


def _opened(path: Path, options: ReadOptions) -> Table:
    """A review is written in its own dialect, whatever the flags say of the corpus's."""
    with suppress(InputError):
        table = open_table(path, ReadOptions())
        if is_review(table.names) or {"id", "correction"} <= set(map(plain, table.names)):
            return restored(table)
    return restored(open_file(InputFile(path, path.name), options))


def _layout(table: Table, options: ReadOptions) -> Layout:
    """The flags that name the corpus's columns count where this file has those columns too."""
    names = set(map(plain, table.names))

    def present(*given: str) -> tuple[str, ...]:
        return given if all(plain(name) in names or name.isdecimal() for name in given) else ()

    given_id = "".join(present(options.id_column or "")) or None
    options = ReadOptions(present(*options.text_columns), present(*options.label_columns), given_id)
    if (ids := id_column(table, options)) is None:
        raise InputError(f"{table.path}: corrections are matched by id, and it has no such column: add one called id")
    texts: tuple[int, ...] = ()
    with suppress(InputError):  # only a new row needs a text
        texts = text_columns(table, options)
    labels = label_columns(table, options, texts, None) if options.label_columns or not is_review(table.names) else ()
    if "correction" not in names and (not labels or is_review(table.names)):
        raise InputError(f"{table.path}: it holds no corrections: they belong in a column called correction")
    return Layout(texts, labels, ids, {})


def _rows(table: Table, options: ReadOptions, multi_label: bool) -> Iterator[tuple[Correction, str, Cell]]:
    """Yield each row, with its label as written and as a cell: the correction if it is filled, or else the label.

    A review's label is only what the corpus once held. So it is passed over, unless a person has edited it.
    """
    layout, names = _layout(table, options), list(map(plain, table.names))
    described = {name: names.index(plain(name)) for name in _REVIEW_COLUMNS if plain(name) in names}
    choices = [(names.index("correction"),) if "correction" in names else (), layout.labels]
    parts = [TablePart("", table, replace(layout, labels=columns)) for columns in choices if columns]
    blank = dict.fromkeys(_REVIEW_COLUMNS if is_review(table.names) else (), "")
    for chunk in table.chunks(range(len(names))):
        keys = [part.keys(chunk).to_pylist() for part in parts]
        ids = chunk.strings(cast(int, layout.id)).to_pylist()
        texts = parts[0].texts(chunk).to_pylist() if layout.texts else [""] * len(ids)
        about = {name: chunk.strings(column).to_pylist() for name, column in described.items() if blank}
        for at, row in enumerate(chunk.rows.tolist()):
            cells = [part.cell(key[at], multi_label=multi_label) for part, key in zip(parts, keys, strict=True)]
            review = blank | {name: column[at] for name, column in about.items()}
            chosen = -1 if cells[0] == NO_LABEL else 0
            is_edited = bool(review) and is_label_edited(ids[at], review["label"], review[CHECK])
            is_blank = cells[0] == NO_LABEL and not is_edited
            found = Correction(table.path, row, ids[at].strip(), texts[at], is_blank, review)
            yield found, written_label(keys[chosen][at]), NO_LABEL if is_blank and review else cells[chosen]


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


@dataclass(frozen=True, eq=False)
class _Document:
    """A row that a correction may be meant for: one of the corpus, or one that an earlier correction added."""

    id: str
    text: str
    source: str
    is_numbered: bool = False  # its id is only the number of its row
    place: tuple[int, int] | None = None  # its part and row, if it is in the corpus
    paths: LabelSet = ()  # before any correction

    @property
    def label(self) -> str:
        return "; ".join(map(joined, self.paths))


def apply_corrections(corpus: Corpus, files: Sequence[str | Path]) -> tuple[Corpus, CorrectionCounts]:
    """Relabel the rows of both splits, and add the new rows to the training split. Later files win."""
    rules = _rules(corpus)
    rows = [row for file in files for row in read_corrections(user_path(file), corpus.options, rules)]
    parts, n_train = [*corpus.train, *corpus.test], len(corpus.train)
    corrections = [row for row in rows if row.paths]
    # A review of version 1 has no checksums, so a label that a person edited looks like one that is out of date.
    unchecked = [row for row in rows if row.is_blank and row.review.get("label") and not row.review[CHECK]]
    documents = _documents(parts, n_train, [*corrections, *unchecked])
    corrected = _corrected(documents, corrections)
    standing = {_spaced(document.text): document.label for document in documents if document not in corrected}
    if other := [row for row in unchecked if standing.get(_spaced(row.text)) not in (None, row.review["label"])]:
        remark = "the label is not the corpus's, and is not used; if a person edited it, copy it to correction"
        log.warning("%s, row %d: %s (%d in all)", other[0].file, other[0].row, remark, len(other))

    changes: list[dict[int, LabelSet]] = [{} for _ in parts]
    added = []
    for document, correction in corrected.items():
        if document.place is None:
            added.append(replace(correction, text=correction.text or document.text))
        elif set(correction.paths) != set(document.paths):
            number, row = document.place
            changes[number][row] = correction.paths
    parts = [replace(part, corrected=labels) for part, labels in zip(parts, changes, strict=True)]
    new_parts = [_added_part(list(run)) for _, run in groupby(added, lambda row: row.file)]
    n_changed = sum(map(len, changes))
    n_blank = sum(row.is_blank or not row.paths for row in rows) - sum(row.is_blank for row in corrected.values())
    counts = CorrectionCounts(n_changed, len(added), max(n_blank, 0), len(corrected) - n_changed - len(added))
    return replace(corpus, train=[*parts[:n_train], *new_parts], test=parts[n_train:]), counts


def _added_part(rows: list[Correction]) -> TablePart:
    """The new rows of one file of corrections."""
    table = HeldTable(rows[0].file, ["id", "text"], [(row.row, [row.id, row.text]) for row in rows])
    layout = Layout(texts=(1,), labels=(), id=0, kept={})
    return TablePart(table.path.name, table, layout, "train", corrected={row.row: row.paths for row in rows})


def _rules(corpus: Corpus) -> LabelRules:
    """Where no taxonomy is declared, the corpus's own categories serve as one, which a correction may add to."""
    rules = label_rules(corpus.options, corpus.name, multi_label=corpus.multi_label)
    labels = next((part.labels for part in [*corpus.train, *corpus.test]), None)
    if labels is None:
        return rules
    rules = replace(rules, path_separator=labels.path_separator)
    every = labels.sets.flatten()
    if rules.taxonomy is None and len(every):
        return replace(rules, taxonomy=Taxonomy(every.to_pylist()), taxonomy_title="the corpus", allow_unknown=True)
    return rules


def _documents(parts: Sequence[TablePart], n_train: int, corrections: list[Correction]) -> list[_Document]:
    """Find the rows with these ids or texts. A test row without a label is left out, so its correction is learnt."""
    ids = string_array(sorted({correction.id for correction in corrections}))
    texts = string_array(sorted({_spaced(correction.text) for correction in corrections} - {""}))
    found = []
    for number, part in enumerate(parts if corrections else ()):
        for whole in part.batches():
            spaced = pc.binary_join(pc.utf8_split_whitespace(pc.utf8_trim_whitespace(whole.texts)), " ")
            is_wanted = pc.or_(pc.is_in(pc.utf8_trim_whitespace(whole.ids), ids), pc.is_in(spaced, texts))
            batch = whole.select(is_wanted.to_numpy(zero_copy_only=False))
            columns = batch.ids.to_pylist(), batch.texts.to_pylist(), batch.rows.tolist(), batch.labels.to_pylist()
            for id, text, row, labels in zip(*columns, strict=True):
                if labels or number < n_train:
                    paths = tuple(map(tuple, labels or ()))
                    found.append(_Document(id.strip(), text, part.name, part.layout.id is None, (number, row), paths))
    return found


def _corrected(documents: list[_Document], corrections: list[Correction]) -> dict[_Document, Correction]:
    """Give each document, old or new, the last correction that is meant for it, in the order of those."""
    by_id, by_text = defaultdict(list), defaultdict(list)
    for document in documents:
        by_id[document.id].append(document)
        by_text[_spaced(document.text)].append(document)
    corrected: dict[_Document, Correction] = {}
    retexted = []
    for correction in corrections:
        namesakes, text = by_id[correction.id], _spaced(correction.text)
        meant = [document for document in namesakes if _spaced(document.text) == text]
        if not meant and text:
            meant = _moved(by_text[text], correction, is_id_taken=bool(correction.id and namesakes))
        if not meant and correction.id:
            meant = [document for document in namesakes if _is_matched_by_id(document, correction)]
            retexted += [correction] if meant and text and not correction.review else []
        if len(meant) > 1 and not text and any(document.is_numbered for document in meant):
            raise _error(correction, "is only a row's number, which several files have: add the column text")
        if not meant and not text:
            raise _error(correction, "is not in the corpus, and the row has no text: correct the id, or add the text")
        if not meant:
            meant = [_Document(correction.id, correction.text, correction.review.get("source", ""))]
            namesakes += meant
            by_text[text] += meant
        for document in meant:
            if not (correction.is_blank and (document.paths or document in corrected)):  # a blank undoes nothing
                corrected.pop(document, None)
                corrected[document] = correction
    if retexted:
        remark = "has another text elsewhere, and is taken for the same row; if it is not, give it a new id"
        log.warning("%s (%d in all)", _error(retexted[0], remark), len(retexted))
    return corrected


def _moved(copies: list[_Document], correction: Correction, *, is_id_taken: bool) -> list[_Document]:
    """Among the rows with the correction's text and another id, find its own: rows move, and ids are dealt anew."""
    rejected = correction.review.get("label", "")
    copies = [
        copy
        for copy in copies
        if rejected
        or (copy.place and not copy.paths)
        or (_is_same_file(copy, correction) and (copy.is_numbered or is_id_taken))
    ]
    wrong = [copy for copy in copies if copy.paths and rejected in ("", copy.label)]
    return wrong or copies[:1]


def _is_matched_by_id(document: _Document, correction: Correction) -> bool:
    """Tell whether a row with the correction's id and another text is the same row, edited.

    A row's number shows nothing. An id may be used again, in another file or a later export, so the text that a review
    copied must still be alike.
    """
    if not correction.text or document.is_numbered:
        return not correction.text
    if not correction.review:
        return True
    short, long = sorted((_spaced(row.text).casefold() for row in (document, correction)), key=len)
    starts = SequenceMatcher(None, short[:_COMPARED_LENGTH], long[:_COMPARED_LENGTH], autojunk=False)
    is_alike = short in long or starts.ratio() > 0.6
    return is_alike and (bool(correction.review["label"]) or _is_same_file(document, correction))


def _is_same_file(document: _Document, correction: Correction) -> bool:
    return not document.source or correction.review.get("source", "") in ("", document.source)


def _spaced(text: str) -> str:
    """A text without the differences of white space that spreadsheet programs make."""
    return " ".join(text.split())


def _error(correction: Correction, cause: str) -> InputError:
    return InputError(f"{correction.file}, row {correction.row:,}: the id {quoted(correction.id)} {cause}")
