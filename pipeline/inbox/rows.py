"""Which earlier rows a new result answers again. A row is known by the digests of its id and its text.

Equal ids or texts alone prove little: ids may start at 1 in every file, and texts recur. So the two files as a whole
must bear a match out. In doubt both rows stay.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.arrow import text_digests
from pipeline.runtime.hash_table import count_in, ranks_in_groups

DIGESTS = np.dtype([("id", "<u8"), ("text", "<u8")])
_FIRST_NUMBER = r"(^\D*|[-_ .:/])0*[01]$"
_LOW_BITS = np.uint64(2**24 - 1)
_MIN_TEXTS = 3  # by which a part of a file that has gone is recognised
_MIN_ANSWERS = 10  # the same, for a result that has answers in place of texts


class Relation(Enum):
    """How an earlier result's input stands to a new file."""

    BESIDE = auto()  # both exist, in one input folder
    GONE = auto()  # it has left that folder
    REPLACED = auto()  # the new file has its name, in any format, or supersedes it in a Delta table
    CONTAINED = auto()  # the new file begins with all its bytes


@dataclass(frozen=True)
class Rows:
    """What identifies the rows of one result."""

    digests: np.ndarray  # DIGESTS (n,)
    has_ids: bool
    is_numbered: bool  # the ids start at 0 or 1, as they might in any file
    has_texts: bool = True  # or else digests of the best answers: older results recorded nothing of the texts

    @classmethod
    def of(cls, ids: pa.Array, texts: pa.Array, has_ids: bool) -> "Rows":
        digests = np.rec.fromarrays([text_digests(ids), text_digests(texts)], DIGESTS).view(np.ndarray)
        return cls(digests, has_ids, not has_ids or bool(pc.any(pc.match_substring_regex(ids, _FIRST_NUMBER)).as_py()))

    @classmethod
    def joined(cls, batches: Sequence["Rows"]) -> "Rows":
        digests = np.concatenate([np.zeros(0, DIGESTS), *(batch.digests for batch in batches)])
        return cls(digests, all(one.has_ids for one in batches), any(one.is_numbered for one in batches))

    def __len__(self) -> int:
        return len(self.digests)

    def keys(self, kind: str) -> np.ndarray:
        """Return each row's digest of its ``id``, its ``text`` or ``both``."""
        return self.digests["id"] * np.uint64(3) + self.digests["text"] if kind == "both" else self.digests[kind]

    def shared_key(self, *, has_left: bool) -> str | None:
        """Name the kind of key that a file at another place must have in common with these rows, to answer any."""
        if has_left:
            return "text" if self.is_numbered and self.has_texts else "id"
        return None if not self.has_ids else "both" if self.has_texts else "id"


class Index:
    """Finds which of several lists hold any of some keys. A table of bits rules out most keys without a search."""

    def __init__(self, lists: Sequence[np.ndarray]) -> None:
        keys, owners = np.concatenate(lists), np.repeat(np.arange(len(lists), dtype="i4"), list(map(len, lists)))
        order = np.argsort(keys)
        self._keys, self._owners = keys[order], owners[order]
        self._may_occur = np.zeros(2**24, bool)
        self._may_occur[keys & _LOW_BITS] = True

    def owners_of(self, keys: np.ndarray) -> np.ndarray:
        """Return the numbers of the lists."""
        keys = np.unique(keys[self._may_occur[keys & _LOW_BITS]])
        ends = np.searchsorted(self._keys, keys, "right")
        counts = ends - np.searchsorted(self._keys, keys)
        return np.unique(self._owners[np.repeat(ends - counts.cumsum(), counts) + np.arange(counts.sum())])


class Pairing:
    """Pairs the rows of an earlier result with those rows of a new one that are ``free``."""

    def __init__(self, old: Rows, new: Rows, free: np.ndarray) -> None:
        self.old, self.new, self._free = old, new, free
        self.old_paired, self.new_paired = np.zeros(len(old), bool), np.zeros(len(new), bool)

    def find(self, relation: Relation, is_reshuffled: bool) -> bool:
        """Pair the rows that are the same, and tell whether the files bear the pairs out.

        ``is_reshuffled`` says that nearly all the new texts come from files that have gone, though from none alone.
        """
        old, new, is_replaced = self.old, self.new, relation is Relation.REPLACED
        has_ids, is_numbered = old.has_ids and new.has_ids, old.is_numbered or new.is_numbered
        if not self._free.any() or (relation is Relation.BESIDE and not has_ids):
            return False
        if relation is Relation.CONTAINED:
            self._pair("id")
            self.old_paired[:] = True
            return True
        is_update = is_replaced and not is_numbered and _are_unique(old.keys("id")) and _are_unique(new.keys("id"))
        if not old.has_texts:
            before, now = self._pair("id")
            is_enough = is_replaced or not is_numbered or len(now) >= _MIN_ANSWERS
            return is_update or (is_enough and _agree(old.keys("text")[before], new.keys("text")[now], is_numbered))
        n_same, n_changed = len(self._pair("both")[0]), len(self._pairs("id")[0])
        if not is_numbered:
            if n_same > n_changed or is_update:
                self._pair("id")
            return True
        if has_ids and not np.isin(old.keys("id"), new.keys("id")).any():
            return False
        if relation is not Relation.BESIDE:
            self._pair("text")  # the numbers may have shifted
        if n_same > n_changed and (has_ids or (is_replaced and len(old) == len(new))):
            self._pair("id")
            return True
        return relation is not Relation.BESIDE and self._texts_agree(is_replaced, is_reshuffled)

    def _texts_agree(self, is_replaced: bool, is_reshuffled: bool) -> bool:
        old, new = self.old.keys("text"), self.new.keys("text")
        n_shared = len(np.unique(new[self.new_paired]))
        is_rolling = n_shared > 1 and self.old_paired[-1] and self.new_paired[0]  # it begins where the old one ends
        if n_shared < _MIN_TEXTS and not is_replaced and not self.old_paired.all():
            return False
        n_needed = (0.5 if is_replaced else 0.8) * min(len(np.unique(old)), len(np.unique(new)))
        return is_rolling or is_reshuffled or n_shared >= n_needed

    def _pairs(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Find the free rows with equal keys. Of a key that repeats, the k-th goes with the k-th."""
        before, now = np.flatnonzero(~self.old_paired), np.flatnonzero(self._free & ~self.new_paired)
        keys = _made_distinct(self.old.keys(kind)[before]), _made_distinct(self.new.keys(kind)[now])
        _, in_before, in_now = np.intersect1d(*keys, assume_unique=True, return_indices=True)
        return before[in_before], now[in_now]

    def _pair(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        before, now = self._pairs(kind)
        self.old_paired[before], self.new_paired[now] = True, True
        return before, now


def _are_unique(keys: np.ndarray) -> bool:
    return len(np.unique(keys)) == len(keys)


def _made_distinct(keys: np.ndarray) -> np.ndarray:
    return keys + ranks_in_groups(keys).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


def _agree(before: np.ndarray, now: np.ndarray, is_numbered: bool) -> bool:
    """Tell whether two lists of answers agree much more than by chance: Cohen's kappa is at least a half.

    Rows that are only numbered need two agreements beyond chance, or any two files of one category would pass.
    """
    by_chance = count_in(np.sort(before), now).sum() / max(len(now), 1)
    return len(now) > 0 and np.sum(before == now) - by_chance >= max((len(now) - by_chance) / 2, 2 * is_numbered)
