from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.feature_extraction.text import CountVectorizer

from pipeline.runtime.hash_table import KeyIndex
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features import terms
from pipeline.stage2_features.counts import count_terms
from pipeline.stage2_features.weighting import KIND_WEIGHTS, UNKNOWN_WEIGHT, Vocabulary, without_faint_features


def random_texts(n, longest, seed=0):
    random = np.random.default_rng(seed)
    words = ["".join(random.choice(list("abcde"), size)) for size in random.integers(1, 8, 60)]
    return [" ".join(random.choice(words, size)) for size in random.integers(0, longest, n)]


def columns_of(matrix):
    return Counter(map(tuple, matrix.toarray().T.astype(int)))


def of_kind(texts, number):
    counts = count_terms(Tokeniser(stemmer="none")(texts))
    return counts.matrix[:, np.flatnonzero(terms.term_kinds(counts.keys) == number)]


def test_keys_are_numbered_as_a_dict_would():
    keys = np.random.default_rng(0).integers(0, 9000, 30_000).astype(np.uint64) << np.uint64(40)
    numbers, index = {}, KeyIndex()
    assert index.add(keys).tolist() == [numbers.setdefault(key, len(numbers)) for key in keys.tolist()]
    assert index.find(np.array([keys[5], 1], np.uint64)).tolist() == [numbers[int(keys[5])], -1]


@pytest.mark.parametrize(
    ("number", "analyser"),
    [
        (terms.WORD, str.split),
        (terms.LEADING_WORD, lambda text: text.split()[:10]),
        (terms.BIGRAM, CountVectorizer(token_pattern=r"\w+", ngram_range=(2, 2)).build_analyzer()),
        (
            terms.CHARACTER_4GRAM,
            lambda text: [f" {w} "[i : i + 4] for w in text.split()[:60] for i in range(len(w) - 1)],
        ),
    ],
)
def test_each_kind_is_what_scikit_learn_counts(number, analyser):
    texts = random_texts(40, 90)
    assert columns_of(of_kind(texts, number)) == columns_of(CountVectorizer(analyzer=analyser).fit_transform(texts))


def test_han_bigrams_cross_words_but_not_punctuation():
    texts = ["火锅套餐，火锅", "套餐", "锅套", "餐火"]
    pairs = [[2, 0, 0, 0], [1, 0, 1, 0], [1, 1, 0, 0], [0, 0, 0, 1]]  # 火锅, 锅套, 套餐, 餐火
    assert columns_of(of_kind(texts, terms.CHARACTER_BIGRAM)) == Counter(map(tuple, pairs))
    singles = CountVectorizer(token_pattern=r"\w").fit_transform(texts)
    assert columns_of(of_kind(texts, terms.CHARACTER)) == columns_of(singles)


def test_features_follow_the_formula():
    random = np.random.default_rng(1)
    counts = count_terms(Tokeniser()([*random_texts(30, 30), "火锅 hot pot 火锅套餐"]))
    known = random.permutation(len(counts.keys))[: len(counts.keys) * 2 // 3]
    weights = np.full(len(counts.keys), UNKNOWN_WEIGHT)
    weights[known] = random.uniform(0.1, 1, len(known))
    raw, kinds = counts.matrix.toarray(), terms.term_kinds(counts.keys)
    expected = np.where(raw > 0, 1 + np.log(raw.clip(1)), 0) * weights
    for number, weight in enumerate(KIND_WEIGHTS):
        lengths = np.linalg.norm(expected[:, kinds == number], axis=1, keepdims=True)
        expected[:, kinds == number] *= weight / np.sqrt(lengths.clip(1e-30))
    expected /= np.sqrt(1 + (expected**2).sum(axis=1, keepdims=True))
    found = Vocabulary(counts.keys[known], weights[known].astype(np.float32)).features(counts)
    np.testing.assert_allclose(found.toarray(), expected[:, known], atol=1e-6)
    np.testing.assert_array_equal(Vocabulary(counts.keys[known], None).features(counts).toarray(), raw[:, known])


def test_word_counts_tell_unknown_words_and_ignore_other_terms():
    known = count_terms(Tokeniser()(["ripe pear 火锅"])).keys
    counts = count_terms(Tokeniser()(["ripe pears, ripe plums", "", "火锅套餐 kite kite"]))
    assert Vocabulary(known, None).word_counts(counts).tolist() == [[4, 1], [0, 0], [4, 3]]


def test_kana_and_hangul_get_the_n_grams_of_han():
    texts = ["スピーカーを消して", "스피커를 꺼", "ピーカ 커를"]
    pairs = CountVectorizer(analyzer=lambda text: [w[i : i + 2] for w in text.split() for i in range(len(w) - 1)])
    assert columns_of(of_kind(texts, terms.CHARACTER_BIGRAM)) == columns_of(pairs.fit_transform(texts))
    singles = CountVectorizer(token_pattern=r"\w").fit_transform(texts)
    assert columns_of(of_kind(texts, terms.CHARACTER)) == columns_of(singles)
    assert not of_kind(texts, terms.CHARACTER_4GRAM).nnz


def test_a_long_word_gives_its_first_sixty_4grams():
    assert [of_kind(["ab" * size], terms.CHARACTER_4GRAM).sum() for size in (10, 100)] == [19, 60]


def test_faint_features_are_dropped_but_never_a_whole_row():
    X = csr_array(np.array([[0.5, 0.02, 0.03], [0, 0, 0], [0.01, 0.01, 0.001]], np.float32))
    kept = without_faint_features(X, 0.025)
    np.testing.assert_array_equal(kept.toarray(), X.toarray() * [[1, 0, 1], [0, 0, 0], [1, 1, 0]])
