"""A corpus: what to learn from, and perhaps what to test on."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.added_columns import open_file
from pipeline.reading.column_names import plain
from pipeline.reading.columns import listed
from pipeline.reading.encoding import detect_encoding
from pipeline.reading.files import InputFile, real_path, source_name, user_path, with_distinct_sources
from pipeline.reading.formats.plain_text import FolderTable, LineTable
from pipeline.reading.formats.reuters import open_reuters
from pipeline.reading.label_scan import Labels, Places, Source, one_hot_columns, read_labels, scan_labels
from pipeline.reading.locating import BUNDLED, gather_splits, is_sample, locate
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import TablePart, is_empty, parts_of, source_of
from pipeline.reading.streams import Stamps, bare_name
from pipeline.reading.understanding import understand
from pipeline.runtime.documents import Part

Names = str | Path | Sequence[str | Path]


@dataclass(frozen=True)
class Corpus:
    """An opened corpus, with the options that it was read by."""

    name: str
    train: list[Part]
    test: list[Part]
    train_files: list[InputFile]
    test_files: list[InputFile]
    options: ReadOptions
    sample: bool
    notes: list[str]
    multi_label: bool = False
    train_labelled: bool = True  # whether any row of the split has a label
    test_labelled: bool = False
    text_columns: tuple[str, ...] = ()  # of the training tables; none if they differ, or have no named columns
    understanding: list[str] = field(default_factory=list)  # how it was read, in lines for the summary
    stamps: Stamps = field(default_factory=Stamps)

    def remembered(self) -> dict[str, Any]:
        """What a model stores to read later input alike: the options, and the text columns even if none was named."""
        return self.options.recalling({"text_columns": self.text_columns}).remembered()

    def check_unchanged(self) -> None:
        """Raise InputError if a file has changed since the corpus was opened."""
        self.stamps.check()


def open_corpus(
    names: Names,
    options: ReadOptions,
    test: Names | None = None,
    *,
    need_labels: bool = True,
    exclude: Iterable[str | Path] = (),
) -> Corpus:
    """Find one or more corpora, and check their labels as those of one. The test split may lack labels.

    ``test`` takes the place of the corpora's own test splits. Files in ``exclude`` are not taken from folders.
    """
    places = [locate(name) for name in _listed(names)]
    tests = list(map(user_path, _listed(test)))
    not_documents = [*exclude, *([options.taxonomy] if isinstance(options.taxonomy, str | Path) else [])]
    on_disk = [place for place in places if real_path(place) != BUNDLED / "reuters"]
    notes: list[str] = []
    train_files, test_files = gather_splits(on_disk, tests, not_documents, notes)
    if len(on_disk) + len(tests) > 1:
        files = with_distinct_sources(train_files + test_files)
        train_files, test_files = files[: len(train_files)], files[len(train_files) :]
    stamps = Stamps.of(file.path for file in train_files + test_files)

    train = list(_sources(train_files, options, strict=True))
    text_columns = _common_text_columns(train)
    tested = list(_sources(test_files, options.recalling({"text_columns": text_columns}), strict=False))
    if len(on_disk) < len(places):  # the one corpus that is no file of the user's
        stories, test_stories = open_reuters(BUNDLED / "reuters", notes, multi_label=options.multi_label)
        train.append(source_of("training", stories, options, strict=True))
        tested += [] if tests else [source_of("test", test_stories, options, strict=True)]
        train_files.append(InputFile(stories.path, "training"))
    if not train and not tested:
        raise InputError(f"{places[0]}: it holds no train.* file, no tables and no folders of text files")
    train = [_with_labels(source, options, required=need_labels) for source in train]
    tested = [_with_labels(source, options, required=False) for source in tested]
    train_places, test_places = scan_labels(train, options), scan_labels(tested, options)
    labels = read_labels(train_places | test_places | train_places, options, strict=True)
    train_parts, test_parts = parts_of(train, labels, options, "train"), parts_of(tested, labels, options, "test")
    empty = _rows_without_text(train_parts, "rows") + _rows_without_text(test_parts, "test rows")
    if need_labels:
        _require_labels(train or tested, train_places if train else test_places, labels)
    return Corpus(
        name=corpus_name(places[0]),
        train=list(train_parts),
        test=list(test_parts),
        train_files=train_files,
        test_files=test_files,
        options=options,
        sample=any(is_sample(file.path) for file in train_files[:100]),
        notes=list(dict.fromkeys(notes)),
        multi_label=labels.multi_label if labels else options.multi_label,
        train_labelled=labels is not None and labels.any_labelled(train_places),
        test_labelled=labels is not None and labels.any_labelled(test_places),
        text_columns=text_columns,
        understanding=understand(train_parts or test_parts) + empty,
        stamps=stamps,
    )


def corpus_name(corpus: str | Path) -> str:
    """Name a corpus as its output folder will be, without opening it."""
    place = locate(corpus)
    while not place.exists():  # a glob
        place = place.parent
    name = place.resolve().name if place.name in ("", "..") else place.name
    return (name if place.is_dir() else Path(bare_name(Path(name))).stem) or "corpus"


def _listed(names: Names | None) -> Sequence[str | Path]:
    return [names] if isinstance(names, str | Path) else names or []


def _sources(files: list[InputFile], options: ReadOptions, *, strict: bool) -> Iterator[Source]:
    """Open each table, and choose its columns. The documents of a tree of folders are one table."""
    for tree, group in groupby(files, key=lambda file: file.tree):
        if tree is None:
            yield from (source_of(file.source, open_file(file, options), options, strict=strict) for file in group)
        else:
            yield source_of(corpus_name(tree), _folder_table(tree, group, options), options, strict=strict)


def _folder_table(tree: Path, files: Iterable[InputFile], options: ReadOptions) -> FolderTable:
    documents, given = [], options.given().encoding
    for file in files:
        encoding, folders = detect_encoding(file.path, given, options.encoding), source_name(file.path, tree).split("/")
        documents.append((file.source, file.path.relative_to(tree), encoding, folders[:-1]))
    encodings = ", ".join(sorted({encoding for _, _, encoding, _ in documents}))
    return FolderTable(tree, ["id", "text", "path"], documents, encoding=encodings)


def _common_text_columns(sources: Sequence[Source]) -> tuple[str, ...]:
    named = [source for source in sources if source.layout.texts and not source.table.description]
    chosen = [tuple(source.table.names[column] for column in source.layout.texts) for source in named]
    return chosen[0] if len({tuple(map(plain, names)) for names in chosen}) == 1 else ()


def _with_labels(source: Source, options: ReadOptions, *, required: bool) -> Source:
    """Where labels are wanted and no column is named like one, fall back on columns of 0 and 1."""
    table, layout = source.table, source.layout
    if layout.labels or not layout.texts or not (required or options.multi_label):
        return source
    labels = one_hot_columns(table, {*layout.texts, *([] if layout.id is None else [layout.id])})
    if required and not (labels and options.multi_label):
        one_hot = f", or pass --multi-label if {listed(table.names, labels)} mark the labels" if labels else ""
        raise InputError(
            f"{table.path}: no label column among {listed(table.names)}: name it with --label-column{one_hot}"
        )
    return replace(source, layout=replace(layout, labels=labels))


def _rows_without_text(parts: Sequence[TablePart], rows: str) -> list[str]:
    """Count them for the summary."""
    n_empty = n_rows = 0
    for part in parts:
        for batch in replace(part, labels=None, split=None).batches():
            n_empty, n_rows = n_empty + is_empty(batch.texts).true_count, n_rows + len(batch)
    if 0 < n_empty == n_rows:
        path = parts[0].source.table.path
        raise InputError(f"{path}: no row has a text: name the column of texts with --text-column")
    return [f"{n_empty:,} of {n_rows:,} {rows} have no text, and are neither learnt nor scored"] if n_empty else []


def _require_labels(sources: Sequence[Source], places: Places, labels: Labels | None) -> None:
    where = str(sources[0].table.path) + (f" and {len(sources) - 1} more files" if len(sources) > 1 else "")
    if labels is None or not places:
        raise InputError(f"{where}: there are no rows to learn from: give a header and some labelled rows below it")
    if not labels.any_labelled(places):
        remedy = "fill in the label column, or name another with --label-column"
        if isinstance(sources[0].table, LineTable):
            remedy = (
                "add a header row such as 'text,label', or number the columns as in --label-column 1 --text-column 2, "
                "or begin each line as in '__label__Food'"
            )
        raise InputError(f"{where}: no row has a label: {remedy}")
