"""Know a row in whatever file it arrives, so that it is learnt once, and a test row never.

A row's key is 48 bits of a hash of its folded text, then 16 bits of a hash of its labels. Ids play no part, as exports
renumber them. Equal keys are counted, so a file that holds a text twice has two rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np
import pyarrow.compute as pc
from xxhash import xxh3_128

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading.files import InputFile
from pipeline.runtime.digest import file_digest
from pipeline.runtime.documents import Documents, Part, path_keys
from pipeline.runtime.hash_table import ranks_in_groups, scrambled
from pipeline.runtime.run import Run
from pipeline.validation.splits import select, unlabelled
from pipeline.workflows.text_keys import folded_keys

MIN_TO_RECUR = 3  # a text with this many other copies truly recurs, as "thanks" does among tickets
TEXT_BITS = np.uint64(2**64 - 2**16)  # the label's bits are never all 0, so 0 can stand for any label
_PART = 2**40  # a row's place is its part's number times this, plus its row number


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


def count_in(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Count each key's copies in a sorted array."""
    return np.searchsorted(ordered, keys, "right") - np.searchsorted(ordered, keys)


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
