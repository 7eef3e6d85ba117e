import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array
from scipy.stats import entropy

from pipeline.errors import NoRoomError
from pipeline.runtime import spill
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counted import Accumulator, CountedCorpus, SeenWords
from pipeline.stage2_features.counts import CountedRows, count_terms
from pipeline.stage2_features.statistics import term_statistics
from pipeline.stage2_features.terms import WORD, term_kinds

random = np.random.default_rng(0)
TEXTS = [" ".join(random.choice([f"w{i}" for i in range(80)], size)) for size in random.integers(0, 15, 120)]
CLASSES = random.integers(0, 5, len(TEXTS))
LABEL_SETS = [((name,),) for name in "abcde"]
HASHES = random.permutation(len(TEXTS)).astype(np.uint64)


def in_batches(size, max_rows=None, first=0):
    total = Accumulator(max_rows)
    for start in range(first, len(TEXTS), size):
        rows = slice(start, start + size)
        tokens = Tokeniser()(TEXTS[rows])
        counts = count_terms(tokens)
        batch = CountedRows(counts.keys, counts.matrix, LABEL_SETS, CLASSES[rows], HASHES[rows])
        total.add(CountedCorpus.of(batch, SeenWords.of(tokens, HASHES[rows])))
    return total.finish()


def arrays(found):
    return found.keys, found.sizes, found.sums.toarray(), found.matrix.toarray(), found.classes


@pytest.mark.parametrize("max_rows", [None, 15])
def test_batches_early_merges_and_the_disk_change_nothing(monkeypatch, max_rows):
    whole = in_batches(1000, max_rows)
    monkeypatch.setattr("pipeline.stage2_features.counted.MIN_ENTRIES_TO_MERGE", 50)
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 200)
    pieces = in_batches(7, max_rows)
    np.testing.assert_equal(arrays(pieces), arrays(whole))
    assert pieces.seen.common_spellings(whole.keys) == whole.seen.common_spellings(whole.keys) != {}
    assert sorted(pieces.split_hashes) == list(range(max_rows or len(TEXTS)))
    assert not pieces.matrix.data.flags.owndata


def test_a_full_temporary_folder_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 200)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(NoRoomError, match="TMPDIR"):
        in_batches(7)


def test_rows_can_be_taken_out_exactly():
    members = eye_array(5, dtype=np.int32, format="csr")
    rest, rest_presence = term_statistics(in_batches(50).without(np.arange(40)), members)
    kept, kept_presence = term_statistics(in_batches(50, first=40), members)
    np.testing.assert_equal(rest.keys, kept.keys)
    np.testing.assert_equal(rest.sums.toarray(), kept.sums.toarray())
    np.testing.assert_equal(rest_presence.toarray(), kept_presence.toarray())


@pytest.mark.parametrize("members", [np.eye(5), [[1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 1, 1], [0, 0, 1]]])
def test_statistics_are_those_of_the_dense_table_with_document_frequency_by_rows(monkeypatch, members):
    monkeypatch.setattr("pipeline.runtime.parallel.MIN_RUN_SIZE", 1)
    whole, members = in_batches(50), np.array(members, np.int32)
    terms, presence = term_statistics(whole, csr_array(members), workers=3)
    present = whole.matrix.toarray() > 0
    wanted = (present.sum(axis=0) > 1) | (term_kinds(whole.keys) == WORD)
    assert set(terms.keys) == set(whole.keys[wanted])
    present = present[:, [whole.keys.tolist().index(key) for key in terms.keys.tolist()]]
    by_label = present.T @ members[whole.classes]
    np.testing.assert_array_equal(presence.toarray(), by_label)
    spread = entropy(by_label, base=members.shape[1], axis=1)
    np.testing.assert_allclose(terms.entropy_weight**2, (1 - spread).clip(0.03**2), atol=1e-5)
    idf = 1 + np.log(121 / (1 + present.sum(axis=0)))
    np.testing.assert_allclose(terms.idf, idf / (1 + np.log(121 / 2)), rtol=1e-6)
    assert np.all(np.diff(terms.document_frequency) <= 0)
