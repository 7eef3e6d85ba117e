import numpy as np
import pytest
from scipy.stats import entropy

from pipeline.errors import NoRoomError
from pipeline.runtime import spill as scratch
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features import counted as census
from pipeline.stage2_features.counted import Accumulator, count_batch
from pipeline.stage2_features.statistics import term_statistics
from pipeline.stage2_features.terms import WORD, term_kinds

random = np.random.default_rng(0)
TEXTS = [" ".join(random.choice([f"w{i}" for i in range(80)], size)) for size in random.integers(0, 15, 120)]
PATHS = [("abcde"[leaf],) for leaf in random.integers(0, 5, len(TEXTS))]
DRAWS = random.permutation(len(TEXTS)).astype(np.uint64)


def in_batches(size, most_rows=None):
    merger = Accumulator(most_rows)
    for start in range(0, len(TEXTS), size):
        rows = slice(start, start + size)
        merger.add(count_batch(Tokeniser()(TEXTS[rows]), PATHS[rows], DRAWS[rows], words_only=False))
    return merger.finish()


def arrays(found):
    return found.counts.keys, found.sizes, found.tally.toarray(), found.counts.matrix.toarray(), found.leaves


@pytest.mark.parametrize("most_rows", [None, 15])
def test_batches_early_merges_and_the_disk_change_nothing(monkeypatch, most_rows):
    whole = in_batches(1000, most_rows)
    monkeypatch.setattr(census, "MIN_ENTRIES_TO_MERGE", 50)
    monkeypatch.setattr(scratch, "MAX_BYTES_IN_MEMORY", 200)
    pieces = in_batches(7, most_rows)
    np.testing.assert_equal(arrays(pieces), arrays(whole))
    assert pieces.spellings == whole.spellings
    assert sorted(pieces.draws) == list(range(most_rows or len(TEXTS)))
    assert not pieces.counts.matrix.data.flags.owndata


def test_a_full_temporary_folder_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(scratch, "MAX_BYTES_IN_MEMORY", 200)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(NoRoomError, match="TMPDIR"):
        in_batches(7)


def test_rows_can_be_taken_out_exactly():
    whole = in_batches(50)
    rest, kept = whole.without(np.arange(40)), whole.of_rows(np.arange(40, len(TEXTS)))
    np.testing.assert_equal(arrays(rest), arrays(kept))
    assert rest.tally.nnz == kept.tally.nnz < whole.tally.nnz


def test_statistics_are_those_of_the_dense_table():
    whole = in_batches(50)
    terms, present = term_statistics(whole), whole.counts.matrix.toarray() > 0
    by_leaf = np.array([present[whole.leaves == leaf].sum(axis=0) for leaf in range(5)]).T
    wanted = (by_leaf.sum(axis=1) > 1) | (term_kinds(whole.counts.keys) == WORD)
    assert set(terms.keys) == set(whole.counts.keys[wanted])
    by_leaf = by_leaf[[whole.counts.keys.tolist().index(key) for key in terms.keys.tolist()]]
    np.testing.assert_array_equal(terms.presence.toarray(), by_leaf)
    np.testing.assert_allclose(terms.focus**2, (1 - entropy(by_leaf, base=5, axis=1)).clip(0.03**2), atol=1e-5)
    idf = 1 + np.log(121 / (1 + by_leaf.sum(axis=1)))
    np.testing.assert_allclose(terms.rarity, idf / (1 + np.log(121 / 2)), rtol=1e-6)
    assert np.all(np.diff(terms.frequency) <= 0)
