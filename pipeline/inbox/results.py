"""The results that a folder holds. Each describes its own input, so there is no ledger that could fall out of step.

The digests of a result's rows lie just before its Parquet metadata, where readers pass over them. As a column they
would show in every query, and inside the metadata every reader would have to load them.

A result has a *name*: a relative path that stands for its input, such as ``2025/a.csv``. A flat folder writes the name
as one file name, and a partitioned one as folders and a file.
"""

import json
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO
from urllib.parse import unquote
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import xxhash

from pipeline.errors import InputError
from pipeline.inbox.rows import DIGESTS, Rows
from pipeline.reading.lakes import is_partition
from pipeline.runtime.atomic import shortened
from pipeline.stage5_predict.parquet import FOOTER_KEY, GROUP_ROWS, VERSION, Footer, read_metadata, table_writer
from pipeline.stage5_predict.schema import SCHEMA, TERMS, Columns, converted, kept_names

_MARK = b"hierle: row digests"  # follows them, unless another program has written the file again
# A slash would escape `*.parquet`, pyarrow skips a leading `_` or `.`, DuckDB a backslash, and Spark fails on a colon.
_AWKWARD_IN_FOLDER = re.compile(r"^[_.]|[/\\:]")
# A `%` is escaped only where it could be taken for one of those escapes, so that no two names share a file.
_AWKWARD_IN_FILE = re.compile(_AWKWARD_IN_FOLDER.pattern + "|%(?=2E|5F|2F|5C|3A|25)")
# The last escaped character before the digest of a name that was cut, which may be half of one.
_LAST_ESCAPES = re.compile(r"(%[C-F]\w(%[89AB]\w)*)?(%\w?)?(?=~\w{16}$)", re.IGNORECASE)


@dataclass(eq=False)
class Result:
    """One file of a folder of results, with the changes that a run has yet to publish."""

    path: Path
    footer: Footer
    columns: Columns
    n_rows: int  # that stay
    place: Path | None  # of its input; the first release recorded none
    new_rows: Rows | None = None  # their digests, if the file does not hold just those
    is_changed: bool = False
    mask: np.ndarray | None = None  # of the file's rows that stay, if they must be written again

    def __post_init__(self) -> None:
        # The input's ``source`` (as in the column), ``name``, ``stamp``, ``digest`` and ``place``.
        self.input: dict[str, Any] = self.footer["input"]
        self.model_id: str = self.footer["model_id"]
        self.time = datetime.fromisoformat(self.footer["time"])

    @property
    def filled(self) -> Columns:
        """The columns that the result's own run filled. The others hold nulls, for the folder's sake."""
        settings = self.footer["settings"]
        names = {name.casefold() for name in kept_names(dict.fromkeys(settings["keep_columns"]))}
        names |= {TERMS.name} if settings["explain"] else set()
        extra = [field for field in self.columns.extra if field.name.casefold() in names]
        return Columns.arrange(self.footer.get("filled_columns", ()), extra)

    def kept(self) -> np.ndarray:
        return np.ones(self.n_rows, bool) if self.mask is None else self.mask

    def keep(self, staying: np.ndarray) -> None:
        """Let go of those of the present rows that ``staying`` does not mark."""
        if not staying.all():
            rows, self.mask = self.rows(), self.kept()
            self.mask[np.flatnonzero(self.mask)] = staying
            self.new_rows = replace(rows, digests=rows.digests[staying])
            self.n_rows, self.is_changed = len(self.new_rows), True

    def rows(self) -> Rows:
        """Return what identifies the rows: the stored digests, or else the ids and the answers."""
        if self.new_rows is not None:
            return self.new_rows
        with self.path.open("rb") as file:
            start, end = _span_of_digests(file, self.n_rows)
            if start < end and "rows" in self.footer:
                file.seek(start)
                return Rows(np.frombuffer(file.read(end - start), DIGESTS, self.n_rows), **self.footer["rows"])
        return self.rows_by_answers()

    def rows_by_answers(self) -> Rows:
        """Identify the rows by the columns alone."""
        batches, has_ids = [], False
        for batch in read_batches(self.path, ["id", "row", "alternatives"]):
            batches.append(Rows.of(batch["id"], best_answers(batch, " > ")[0].fill_null(""), True))
            has_ids |= not batch["row"].cast("string").equals(batch["id"])
        return replace(Rows.joined(batches), has_ids=has_ids, has_texts=False)

    def staged(self, columns: Columns, folder: Path, staging: Path) -> Path:
        """Prepare a file with the changes and these columns, which is to take this one's place in ``folder``."""
        rows, path = self.rows(), self.path if self.path.parent == staging else staging / uuid4().hex
        self.footer["optional_columns"] = columns.optional
        self.footer.pop("rows", None)  # the first footer would claim digests after they were lost: see ``_amend``
        self.input.update(written_place(self.place, folder) if self.place else {})
        if self.mask is not None or self.columns != columns:
            self._rewrite(columns, path)
        elif path != self.path:
            shutil.copyfile(self.path, path)
        self.footer["rows"] = {name: value for name, value in vars(rows).items() if name != "digests"}
        _amend(path, self.footer, rows.digests)
        self.columns, self.new_rows, self.is_changed, self.mask = columns, None, False, None
        return path

    def _rewrite(self, columns: Columns, path: Path) -> None:
        kept, at = self.kept(), SCHEMA.names.index("source")
        with table_writer(path, columns.schema, self.footer) as write:
            for batch in read_batches(self.path):
                table, kept = pa.table(batch).filter(kept[: len(batch)]), kept[len(batch) :]
                table = table.set_column(at, "source", pa.repeat(self.input["source"], len(table)))
                write(converted(table, self.columns.optional, columns))


def read_batches(path: Path, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
    """Read some columns of a result, or all."""
    with path.open("rb") as file:
        yield from pq.ParquetFile(file).iter_batches(GROUP_ROWS, columns=columns)


def best_answers(batch: pa.RecordBatch, separator: str) -> tuple[pa.Array, pa.Array]:
    """Return each row's best path before any back-off, with its names joined, and its confidence; or nulls."""
    paths, confidences = pc.list_slice(batch["alternatives"], 0, 1, return_fixed_size_list=True).flatten().flatten()
    return pc.binary_join(paths, separator), confidences


def written_place(place: Path, folder: Path) -> dict[str, str]:
    """Return the place of an input as a footer in ``folder`` records it. That must not reveal an absolute path."""
    relative = os.path.relpath(place, folder) if place.drive == folder.drive else place
    return {"place": Path(relative).as_posix(), "place_digest": place_digest(place)}


def place_digest(place: Path) -> str:
    return xxhash.xxh3_64_hexdigest(os.fsencode(place))


def read_results(folder: Path) -> list[Result]:
    """Return the results, oldest first. Another command's files, and other folders of results below, are none."""
    found = []
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(("_", ".")))
        found += [_read_result(Path(parent, name), folder) for name in sorted(files) if name.endswith(".parquet")]
    return sorted(filter(None, found), key=lambda result: (result.footer["serial"], result.footer["time"]))


def _read_result(path: Path, folder: Path) -> Result | None:
    if (found := read_metadata(path)) is None:
        return None
    metadata, footer = found
    if footer.get("version", VERSION) not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has the schema version {footer['version']!r}, and this program knows versions up to {VERSION}: "
            "upgrade hierle, or write to another folder"
        )
    if "input" not in footer:
        return None
    if footer["version"] < VERSION:
        footer = _upgraded(footer, path)
    if path.parent != folder:
        expected = folder / result_path(footer["input"]["name"], partitioned=True)
        if (len(path.parts), path.name) != (len(expected.parts), expected.name):
            return None
    optional, place = footer["optional_columns"], footer["input"]["place"]
    known = {*SCHEMA.names, *optional.values()}
    columns = Columns(optional, tuple(field for field in metadata.schema.to_arrow_schema() if field.name not in known))
    return Result(path, footer, columns, metadata.num_rows, place and Path(os.path.normpath(folder / place)))


def _upgraded(footer: Footer, path: Path) -> Footer:
    """Give an older footer today's keys. The next run finds its input and stores it with the digests of its rows."""
    if not (source := footer["input"].get("source")):
        first = next(read_batches(path, ["source"]), None)
        source = first["source"][0].as_py() if first else unquote(path.stem)
    described = {"source": source, "name": source, "place": None, "place_digest": None} | footer["input"]
    return {"optional_columns": {}, **footer, "version": VERSION, "serial": 0, "input": described}


def _amend(path: Path, footer: Footer, digests: np.ndarray) -> None:
    """Put a new footer and digests into a result that is not yet published, without encoding its rows again.

    pyarrow cannot change a file's metadata. That is Thrift, where a string can be swapped on its own. The first footer
    must be whole too: it stays in the Arrow schema, and comes back if someone saves the file again with pyarrow.
    """
    with path.open("r+b") as file:
        old = pq.read_metadata(file).metadata[FOOTER_KEY]
        start, _ = _span_of_digests(file, len(digests))
        metadata = file.read()[:-8].replace(_thrift_string(old), _thrift_string(json.dumps(footer).encode()), 1)
        file.seek(start)
        file.writelines([digests.tobytes(), _MARK, metadata, len(metadata).to_bytes(4, "little"), b"PAR1"])
        file.truncate()
        os.fsync(file.fileno())


def _span_of_digests(file: BinaryIO, n_rows: int) -> tuple[int, int]:
    """Return where the digests and their mark begin and end, and leave the file at the start of its metadata."""
    end = file.seek(-8, os.SEEK_END) - int.from_bytes(file.read(4), "little")
    file.seek(max(end - len(_MARK), 0))
    is_marked = file.read(min(len(_MARK), end)) == _MARK
    return end - is_marked * (len(_MARK) + n_rows * DIGESTS.itemsize), end


def _thrift_string(value: bytes) -> bytes:
    *lower, highest = (len(value) >> shift & 127 for shift in range(0, len(value).bit_length(), 7))
    return bytes([*(128 | bits for bits in lower), highest]) + value


def result_path(name: str, partitioned: bool) -> PurePosixPath:
    """Return the path of the result called ``name``, relative to the folder of results."""
    *folders, file = name.split("/") if partitioned else [name]
    return PurePosixPath(*map(_folder_name, folders), shortened(_escaped(_AWKWARD_IN_FILE, file), 240) + ".parquet")


def partition_keys(name: str) -> set[str]:
    """Return the keys of the ``key=value`` folders on the way to a result, as readers decode them."""
    folders = result_path(name, partitioned=True).parent.parts
    return {unquote(folder.partition("=")[0]).casefold() for folder in folders if is_partition(folder)}


def _folder_name(folder: str) -> str:
    """A ``%`` stays, as the escapes of Spark and DuckDB must. A key that is a fixed column's name would hide it."""
    if is_partition(folder):
        key, _, value = folder.partition("=")
        folder = f"{kept_names([key])[0]}={value}"
    folder = _escaped(_AWKWARD_IN_FOLDER, folder)
    cut = shortened(folder, 255)
    return folder if cut == folder else _LAST_ESCAPES.sub("", cut)


def _escaped(awkward: re.Pattern[str], name: str) -> str:
    return awkward.sub(lambda found: f"%{ord(found[0]):02X}", name)
