"""A corpus: what to learn from, and perhaps what to test on."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.added_columns import open_file
from pipeline.reading.column_names import plain
from pipeline.reading.columns import listed, one_hot_columns
from pipeline.reading.encoding import detect_encoding
from pipeline.reading.files import InputFile, real_path, source_name, user_path, with_distinct_sources
from pipeline.reading.formats.plain_text import FolderTable, LineTable
from pipeline.reading.formats.reuters import open_reuters
from pipeline.reading.locating import BUNDLED, gather_splits, is_sample, locate
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import TablePart
from pipeline.reading.scan import in_pieces, part_of, read_labels, scan
from pipeline.reading.streams import Stamps, bare_name
from pipeline.reading.understanding import understand

Names = str | Path | Sequence[str | Path]


@dataclass(frozen=True)
class Corpus:
    """An opened corpus, with the options that it was read by."""

    name: str
    train: list[TablePart]
    test: list[TablePart]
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
    """Find the corpora, of which a cold start has none, and check their labels as one. The test split may lack labels.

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

    train = list(_tables(train_files, options, "train"))
    text_columns = _common_text_columns(train)
    tested = list(_tables(test_files, options.recalling({"text_columns": text_columns}), "test"))
    if len(on_disk) < len(places):  # the one corpus that is no file of the user's
        stories, test_stories = open_reuters(BUNDLED / "reuters", notes, multi_label=options.multi_label)
        train.append(part_of("training", stories, options, "train"))
        tested += [] if tests else [part_of("test", test_stories, options, "test")]
        train_files.append(InputFile(stories.path, "training"))
    if places and not train and not tested:
        raise InputError(f"{places[0]}: it holds no train.* file, no tables and no folders of text files")
    train = [_with_labels(part, options, required=need_labels) for part in train]
    tested = [_with_labels(part, options, required=False) for part in tested]

    (train_places, empty), (test_places, test_empty) = scan(train, options), scan(tested, options)
    labels = read_labels(train_places | test_places | train_places, options, strict=True)
    labelled = set(labels.keys.filter(labels.sets.is_valid()).to_pylist() if labels else ())
    needed = train_places if train else test_places
    if need_labels and labelled.isdisjoint(needed):
        raise _without_labels(train or tested, has_rows=bool(needed))
    return Corpus(
        name=corpus_name(places[0]) if places else "",
        train=in_pieces(train, labels),
        test=in_pieces(tested, labels),
        train_files=train_files,
        test_files=test_files,
        options=options,
        sample=any(is_sample(file.path) for file in train_files[:100]),
        notes=list(dict.fromkeys(notes)),
        multi_label=labels.multi_label if labels else options.multi_label,
        train_labelled=not labelled.isdisjoint(train_places),
        test_labelled=not labelled.isdisjoint(test_places),
        text_columns=text_columns,
        understanding=understand(in_pieces(train or tested, labels)) + empty + test_empty,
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


def _tables(files: list[InputFile], options: ReadOptions, split: str) -> Iterator[TablePart]:
    """Open each table, and choose its columns. The documents of a tree of folders are one table."""
    for tree, group in groupby(files, key=lambda file: file.tree):
        if tree is None:
            yield from (part_of(file.source, open_file(file, options), options, split) for file in group)
        else:
            yield part_of(corpus_name(tree), _folder_table(tree, group, options), options, split)


def _folder_table(tree: Path, files: Iterable[InputFile], options: ReadOptions) -> FolderTable:
    documents, given = [], options.given().encoding
    for file in files:
        encoding, folders = detect_encoding(file.path, given, options.encoding), source_name(file.path, tree).split("/")
        documents.append((file.source, file.path.relative_to(tree), encoding, folders[:-1]))
    encodings = ", ".join(sorted({encoding for _, _, encoding, _ in documents}))
    return FolderTable(tree, ["id", "text", "path"], documents, encoding=encodings)


def _common_text_columns(tables: Sequence[TablePart]) -> tuple[str, ...]:
    named = [part for part in tables if part.layout.texts and not part.table.description]
    chosen = [tuple(part.table.names[column] for column in part.layout.texts) for part in named]
    return chosen[0] if len({tuple(map(plain, names)) for names in chosen}) == 1 else ()


def _with_labels(part: TablePart, options: ReadOptions, *, required: bool) -> TablePart:
    """Where labels are wanted and no column is named like one, fall back on columns of 0 and 1."""
    table, layout = part.table, part.layout
    if layout.labels or not layout.texts or not (required or options.multi_label):
        return part
    labels = one_hot_columns(table, layout)
    if required and not (labels and options.multi_label):
        one_hot = f", or pass --multi-label if {listed(table.names, labels)} mark the labels" if labels else ""
        raise InputError(
            f"{table.path}: no label column among {listed(table.names)}: name it with --label-column{one_hot}"
        )
    return replace(part, layout=replace(layout, labels=labels))


def _without_labels(tables: Sequence[TablePart], *, has_rows: bool) -> InputError:
    where = str(tables[0].table.path) + (f" and {len(tables) - 1} more files" if len(tables) > 1 else "")
    if not has_rows:
        return InputError(f"{where}: there are no rows to learn from: give a header and some labelled rows below it")
    remedy = "fill in the label column, or name another with --label-column"
    if isinstance(tables[0].table, LineTable):
        remedy = (
            "add a header row such as 'text,label', or number the columns as in --label-column 1 --text-column 2, "
            "or begin each line as in '__label__Food'"
        )
    return InputError(f"{where}: no row has a label: {remedy}")
