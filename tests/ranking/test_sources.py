import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline import Taxonomy
from pipeline.ranking import names
from pipeline.ranking.neighbours import N_VOTERS, Neighbours
from pipeline.training.category_documents import names_and_descriptions
from tests.training.corpora import trained


def test_a_name_match_is_the_weighted_share_that_the_text_holds():
    matrix = csr_array(np.array([[-2, 1, 0, 1], [0, 0, -3, 0], [0, 0, 0, 0]], np.float32))  # words are negative
    X = csr_array((np.array([0.6, 0.8], np.float32), np.array([3, 0], np.int32), np.array([0, 2], np.int32)), (1, 4))
    found = names.Names(matrix, 3).matches(X, np.array([[0, 1, 2]], np.int32))[:, 0]
    np.testing.assert_allclose(found[names.SHARE], [0.75, 0, 0])
    np.testing.assert_allclose(found[names.EARLY, 0], (150 / 151 + 2 * 150 / 152) / 4, rtol=1e-6)
    np.testing.assert_allclose(
        found[[names.COVER, names.WORDS, names.RARITY]], [[1, 0, 0], [1, 0, 0], [2, 3, 0]], rtol=1e-6
    )


def test_codes_and_qualifiers_are_no_part_of_a_name():
    tree = Taxonomy(["Mercury (planet)", "Reform [gnd:4115716-3]", "(other)"], descriptions={"(other)": "the rest"})
    assert names_and_descriptions(tree) == ["(other)", "Mercury", "Reform", "the rest", "", ""]


def test_the_nearest_rows_vote_by_their_squared_cosines():
    random = np.random.default_rng(0)
    X = (random.random((220, 300)) * (random.random((220, 300)) < 0.05)).astype(np.float32)
    known, texts, leaves = X[:200], X[200:], np.arange(200) % 9
    index = Neighbours.of(csr_array(known), np.arange(200), leaves, np.ones(300, np.float32), 1.0)
    stored = np.rint(255 * known / np.linalg.norm(known, axis=1, keepdims=True))
    for text, voted, votes in zip(texts, *index.votes(csr_array(texts), 9), strict=True):
        nearest = np.argsort(-stored @ text)[:N_VOTERS]
        expected = np.bincount(leaves[nearest], (stored @ text)[nearest] ** 2, 9)
        np.testing.assert_allclose(np.bincount(voted.clip(0), votes, 9), expected / expected.sum(), atol=1e-3)


def test_a_category_without_rows_is_reached_by_its_name_with_a_lower_confidence():
    random = np.random.default_rng(0)
    words = ["".join(letters) for letters in random.choice(list("bcdfghjkmnpqrtvw"), (700, 6))]
    tree = Taxonomy((f"top {leaf % 5}", words[leaf]) for leaf in range(600))
    shares = 1 / np.arange(5, 605)
    leaves = random.choice(600, 3000, p=shares / shares.sum())
    named = np.where(random.random(3000) < 0.8, leaves, random.integers(600, size=3000))  # a fifth name another
    texts = [" ".join([words[leaf], *random.choice(words[600:], 4)]) for leaf in named]
    paths = [(f"top {leaf % 5}", words[leaf]) for leaf in leaves]
    model = trained(texts[:1500], paths[:1500], declared=tree, cold_start=True)
    answers, truth = model.predict(pa.array(texts[1500:])), model.taxonomy.encode(paths[1500:])
    is_right, is_cold = answers.leaves[:, 0] == truth, model.leaf_sizes[answers.leaves[:, 0]] == 0
    assert is_right[model.leaf_sizes[truth] == 0].mean() > 0.6
    cold, warm = answers.confidences[is_cold, 0].mean(), answers.confidences[~is_cold, 0].mean()
    assert cold < warm - 0.2 and 0.3 < cold < is_right[is_cold].mean() + 0.05
