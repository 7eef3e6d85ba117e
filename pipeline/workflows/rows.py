"""Know a row in whatever file it arrives, so that it is learnt once, and a test row never.

A row's key is 48 bits of a hash of its folded text, then 16 bits of a hash of its labels. Ids play no part, as exports
renumber them. Equal keys are counted, so a file that holds a text twice has two rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from xxhash import xxh3_128

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading.files import InputFile
from pipeline.runtime.arrow import string_buffers
from pipeline.runtime.digest import file_digest
from pipeline.runtime.documents import Documents, Part, path_keys, unlabelled
from pipeline.runtime.hash_table import count_in, ranks_in_groups, scrambled
from pipeline.runtime.jit import kernel
from pipeline.runtime.run import Run
from pipeline.validation.splits import select

MIN_TO_RECUR = 3  # a text with this many other copies truly recurs, as "thanks" does among tickets
TEXT_BITS = np.uint64(2**64 - 2**16)  # the label's bits are never all 0, so 0 can stand for any label
_PART = 2**40  # a row's place is its part's number times this, plus its row number
_MIN_DIGITS = 7
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HIDDEN = np.uint64(52)
_ZERO, _NINE, _AT, _POINT, _SPACE = b"09@. "
# What stands for each code point up to U+FFFF; 0 if it is ignored.
_FOLDED = np.arange(2**16, dtype=np.uint16)
_FOLDED[:0x180] = [ord(c.lower()[0]) * (c.isalnum() or c in "@+#") for c in map(chr, range(0x180))]
_FOLDED[0xFF01:0xFF5F] = _FOLDED[0x21:0x7F]  # full-width ASCII
_FOLDED[0x2000:0x2070] = _FOLDED[0x3000:0x3005] = _FOLDED[0x3008:0x3020] = _FOLDED[0xFEFF] = 0


@dataclass(frozen=True)
class RowKeys:
    """The labelled rows of some parts, in input order."""

    parts: Sequence[Part]
    keys: np.ndarray  # uint64
    places: np.ndarray  # int64
    files: np.ndarray  # int32: the same for the rows of one file
    unlabelled_parts: list[Part]  # those that have a row without a label

    @classmethod
    def of(cls, parts: Sequence[Part], run: Run) -> "RowKeys":
        """Read the parts once."""
        keys, places, files = [np.empty(0, np.uint64)], [np.empty(0, np.int64)], [np.empty(0, np.int32)]
        with_unlabelled, file, last = {}, 0, ("", 0)
        with run.clock.stage("read"):
            for source, rows, is_labelled, found in run.runner.map(_keyed, list(starmap(_Numbered, enumerate(parts)))):
                number, _, name = source.partition(":")
                file += name != last[0] or rows[0] <= last[1]
                last = name, rows[-1]
                keys.append(found)
                places.append(int(number) * _PART + rows[is_labelled])
                files.append(np.full(len(found), file, np.int32))
                if not is_labelled.all():
                    with_unlabelled[number] = parts[int(number)]
        return cls(
            parts, np.concatenate(keys), np.concatenate(places), np.concatenate(files), [*with_unlabelled.values()]
        )

    @property
    def texts(self) -> np.ndarray:
        """The keys without their labels."""
        return self.keys & TEXT_BITS

    def without(self, left_out: np.ndarray) -> "RowKeys":
        """Leave out the rows that a mask marks."""
        if not left_out.any():
            return self
        places, kept = np.sort(self.places[left_out]), ~left_out
        bounds = np.searchsorted(places, _PART * np.arange(1, len(self.parts)))
        parts = [
            select([part], partial(_other_rows, rows))[0] if len(rows) else part
            for part, rows in zip(self.parts, np.split(places % _PART, bounds), strict=True)
        ]
        return RowKeys(parts, self.keys[kept], self.places[kept], self.files[kept], self.unlabelled_parts)

    def among(self, test_texts: np.ndarray) -> np.ndarray:
        """Mark the copies of test rows. A text that truly recurs loses only as many copies as the test rows have."""
        texts = self.texts
        n_tests = count_in(test_texts, texts)
        if not n_tests.any():
            return n_tests > 0
        # Overlapping exports repeat every text, so copies are counted against the number of files that hold one.
        n_files = np.median(np.unique(texts[_copy_numbers(texts, self.files) == 0], return_counts=True)[1])
        recurs = count_in(np.sort(texts), texts) >= (n_tests + MIN_TO_RECUR) * n_files
        return (n_tests > 0) & (~recurs | (ranks_in_groups(texts) < n_tests * n_files))

    def seen_by(self, model: Model, files: Sequence[InputFile], run: Run, *, recurring: bool = False) -> np.ndarray:
        """Mark the rows whose text the model has learnt; those that truly recur only if ``recurring``."""
        texts = self.texts
        n_learnt = count_in(model.provenance.rows & TEXT_BITS, texts)
        is_seen = (n_learnt > 0) & (recurring | (n_learnt < count_in(np.sort(texts), texts) + MIN_TO_RECUR))
        return is_seen | self._in_learnt_files(model.provenance.digests, files, run)

    def learnt_by(self, known: np.ndarray, digests: Sequence[str], files: Sequence[InputFile], run: Run) -> np.ndarray:
        """Mark the rows that an update must skip: each file adds only the copies that the model has not had by then."""
        copies = _copy_numbers(self.keys, self.files)
        n_learnt = count_in(known, self.keys) + count_in(known, self.texts)
        is_in_earlier_file = _copy_numbers(self.keys, copies) > 0
        return (copies < n_learnt) | is_in_earlier_file | self._in_learnt_files(digests, files, run)

    def _in_learnt_files(self, digests: Sequence[str], files: Sequence[InputFile], run: Run) -> np.ndarray:
        """A model of format 1 or 2 knows only whole files."""
        names = {file.source for file in files if digests and _is_among(digests, file)}
        learnt = select(self.parts, partial(_from_files, names)) if names else []
        return np.isin(self.places, RowKeys.of(learnt, run).places)


def may_be_learnt(test_texts: np.ndarray, batch: Documents) -> np.ndarray:
    """Mark all but the unlabelled copies of test rows."""
    return ~unlabelled(batch) | (count_in(test_texts, folded_keys(batch.texts) & TEXT_BITS) == 0)


def _copy_numbers(keys: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Count, for each key, the equal keys before it in its group."""
    return ranks_in_groups(keys + scrambled(groups.astype(np.uint64), 0))


@dataclass(frozen=True)
class _Numbered:
    """A part whose batches say where they come from, since a runner does not."""

    number: int
    part: Part

    def batches(self) -> Iterator[Documents]:
        return (replace(batch, source=f"{self.number}:{batch.source}") for batch in self.part.batches() if len(batch))


def _keyed(batch: Documents) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    labelled = batch.labelled()
    hashes = path_keys(labelled.labels.flatten()) >> np.uint64(16)
    labels = np.zeros(len(labelled), np.uint64)
    np.add.at(labels, pc.list_parent_indices(labelled.labels).to_numpy(), hashes)
    keys = folded_keys(labelled.texts) & TEXT_BITS | labels % ~TEXT_BITS + np.uint64(1)
    return batch.source, batch.rows, ~unlabelled(batch), keys


def _other_rows(rows: np.ndarray, batch: Documents) -> np.ndarray:
    return count_in(rows, batch.rows) == 0


def _is_among(digests: Sequence[str], file: InputFile) -> bool:
    """Tell whether a file has one of the digests. Raise InputError if it had one before it grew."""
    if file_digest(file.path) in digests:
        return True
    known, beginning = set(digests), xxh3_128()
    with file.path.open("rb") as lines:
        for line in iter(partial(lines.readline, 2**20), b""):
            beginning.update(line)
            if beginning.hexdigest() in known:
                raise InputError(
                    f"{file.path} has grown since the model learnt it, and a model of an older format cannot tell "
                    "which rows are new: give those in a file of their own, or refit with `hierle fit`"
                )
    return False


def _from_files(names: set[str], batch: Documents) -> np.ndarray:
    """A batch is named after its file; in a tree of text files, each row's id is its file's name."""
    return np.array([batch.source in names or name in names for name in batch.ids.to_pylist()], bool)


def folded_keys(texts: pa.Array) -> np.ndarray:
    """Hash each text, ignoring case, width, spacing and punctuation. Models store these, so they must never change.

    It reads UTF-8 directly, as tokenising every row once more would add a tenth to a fit. A long number, or the local
    part of an e-mail address, gives only 12 bits, so that nobody can find it by trying them all.
    """
    keys = np.empty(len(texts), np.uint64)
    _hash(*string_buffers(texts), _FOLDED, keys)
    for _ in range(2):
        keys = (keys ^ keys >> np.uint64(32)) * _MULTIPLIER
    return keys


@kernel
def _hash(data: np.ndarray, offsets: np.ndarray, folded: np.ndarray, keys: np.ndarray) -> None:
    for text in range(len(keys)):
        key = before_word = before_number = np.uint64(0)
        at, end, n_digits = np.int64(offsets[text]), np.int64(offsets[text + 1]), 0
        while at < end:
            point, size = np.int64(data[at]), np.int64(1)
            if point >= 0x80:
                size = 2 + (point >= 0xE0) + (point >= 0xF0)
                point &= 0x7F >> size
                for later in range(at + 1, min(at + size, end)):
                    point = point << 6 | data[later] & 0x3F
            at += size
            value = np.int64(folded[point]) if point < len(folded) else point
            if _ZERO <= value <= _NINE:
                before_number = before_number if n_digits else key
                n_digits += 1
            elif n_digits and point == _POINT and at < end and _ZERO <= data[at] <= _NINE:
                value = point  # 1.5 is not 15
            elif value and (n_digits or value == _AT):
                if value == _AT or n_digits >= _MIN_DIGITS:
                    key = (before_word if value == _AT else before_number) + (key >> _HIDDEN)
                n_digits = 0
            mixed = (key ^ key >> np.uint64(29) ^ np.uint64(value)) * _MULTIPLIER
            key = mixed if value else key
            before_word = key if not n_digits and (point <= _SPACE or value >= 0x3000) else before_word
        keys[text] = before_number + (key >> _HIDDEN) if n_digits >= _MIN_DIGITS else key
