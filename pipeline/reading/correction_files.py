"""One file of --corrections: a filled review, or any table of ids and labels."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from pipeline.errors import InputError
from pipeline.reading.added_columns import open_file
from pipeline.reading.column_names import plain
from pipeline.reading.columns import Layout, id_column, label_columns, text_columns
from pipeline.reading.files import InputFile
from pipeline.reading.formats.detection import open_table
from pipeline.reading.labels.cells import NO_LABEL, Cell, LabelRules
from pipeline.reading.labels.parser import parse_labels
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import TablePart, written_label
from pipeline.reading.review_cells import CHECK, is_label_edited, is_review, restored
from pipeline.reading.table import Table
from pipeline.tree.taxonomy import LabelSet

_REVIEW_COLUMNS = ("label", "source", "row", "draw", "drawn_at", "model_id", "digest", CHECK)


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
