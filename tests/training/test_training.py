import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.model import format_v1
from pipeline.reading import memory_part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import RECIPES, Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features import count_terms
from pipeline.stage4_hierle.scorer import CLEAR_LEAD, SECOND_OPINIONS, SIZES
from pipeline.training import recipes, validation
from pipeline.training.counting import gather
from pipeline.training.recipes import Choice
from pipeline.training.train import train, update
from tests.shop import documents


def trained(texts, paths, workers=2, **settings):
    return train([memory_part(texts, paths)], Settings(**settings), Runner(workers), Clock())


def corpus(shared, name, split):
    table = pq.read_table(shared / "corpora" / name / f"{split}.parquet")
    return table["text"].to_pylist(), table["path"].to_pylist()


def marked(model, texts, paths):
    """Return the answers, and which are right."""
    answers, truth = model.predict(pa.array(texts)), model.taxonomy.encode(paths)
    return answers, (answers.leaves[:, 0] == truth) & (truth >= 0)


def pairs_corpus(n, seed):
    """The label follows from a pair of far-apart words, either of which says nothing alone."""
    random = np.random.default_rng(seed)
    labels = np.random.default_rng(0).integers(0, 14, (20, 20))
    first, second = random.integers(0, 20, (2, n))
    texts = [f"a{a} x{random.integers(9)} y{random.integers(9)} b{b}" for a, b in zip(first, second, strict=True)]
    return texts, [(f"top{label % 3}", f"leaf{label}") for label in labels[first, second]]


@pytest.fixture(scope="module")
def reranking():
    return trained(*pairs_corpus(3000, 1))


def test_nearest_documents_solve_what_no_linear_score_can(reranking):
    assert reranking.ranker.n_clues == SECOND_OPINIONS
    texts, paths = pairs_corpus(1000, 2)
    answers, is_right = marked(reranking, texts, paths)
    assert is_right.mean() > reranking.info["validation"]["closed_form_accuracy"] + 0.05
    assert abs(answers.confidences[:, 0].mean() - is_right.mean()) < 0.07


def test_second_opinions_are_sought_only_where_the_lead_is_small():
    model = trained(*documents(200))
    X = model.vocabulary.features(count_terms(model.tokeniser(documents(100, 1)[0])))
    listed = model.scorer.shortlist(X, np.diff(X.indptr), model.taxonomy, SECOND_OPINIONS)
    close = np.diff(np.sort(listed.scores)[:, -2:]).ravel() < CLEAR_LEAD
    assert 5 < close.sum() < 95
    np.testing.assert_array_equal(listed.clues[:, :, SIZES:].any(axis=(1, 2)), close)
    closed_form = np.take_along_axis((X @ model.scorer.closed_form.to_csr()).toarray(), listed.leaves, axis=1)
    np.testing.assert_allclose(listed.clues[close, :, SIZES + 1], closed_form[close], atol=1e-5)


def test_all_paths_together_have_a_probability_of_one(reranking):
    answers = reranking.predict(pa.array(pairs_corpus(200, 3)[0]), top_k=99)
    assert np.all(np.sort(answers.leaves, axis=1) == np.arange(14))
    assert np.all(np.diff(answers.confidences, axis=1) <= 0)
    np.testing.assert_allclose(answers.level_confidence[:, 1], answers.confidences[:, 0], atol=1e-6)
    np.testing.assert_allclose(answers.confidences.sum(axis=1), 1, atol=1e-5)


def test_neither_the_batch_nor_the_workers_change_a_bit(reranking):
    texts = [*pairs_corpus(300, 4)[0], "", "火锅"]
    together = vars(reranking.predict(pa.array(texts), centroids=True))
    alone = [vars(reranking.predict(pa.array([text]), centroids=True)) for text in texts]
    np.testing.assert_equal({name: np.concatenate([one[name] for one in alone]) for name in together}, together)
    np.testing.assert_equal(format_v1.write(trained(*pairs_corpus(3000, 1), workers=1)), format_v1.write(reranking))


@pytest.mark.parametrize("recipe", RECIPES)
def test_tiny_and_odd_corpora_train(recipe):
    for seed in range(25):
        random = np.random.default_rng(seed)
        pool = ["", "tea", "tea", "tea cake", "火锅", "?", "kite kite", "1"]
        texts = ["tea", "kite", *random.choice(pool, random.integers(0, 12)).tolist()]
        paths = [("a", "x"), ("b",), *(tuple(random.choice(["a", "b", "?"], random.integers(1, 4))) for _ in texts[2:])]
        answers = trained(texts, paths, 1, recipe=recipe).predict(pa.array(["tea", "zzz", ""]))
        assert answers.leaves[0, 0] >= 0 and 0 < answers.confidences[0, 0] <= 1
        assert np.all(answers.leaves[1:] == -1)


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("screen", [5, "all", "auto"])
def test_the_screen_keeps_as_many_terms_as_asked(recipe, screen):
    model = trained(*documents(100), recipe=recipe, screen=screen)
    n_terms, n_kept = model.info["n_terms"], len(model.vocabulary.keys)
    assert n_kept == {5: 5, "all": n_terms}.get(screen, model.info["n_kept_terms"]) <= n_terms


@pytest.mark.parametrize(("default", "other"), [(Choice(2), Choice(1.0)), (Choice(1.0), Choice(2))])
def test_validation_picks_the_better_setting(monkeypatch, default, other):
    monkeypatch.setattr(validation, "_candidates", lambda _: [default, other])
    assert trained(*documents(400)).info["chosen"]["screen"] == 1.0


def test_folds_take_a_fifth_of_each_leaf_and_keep_equal_texts_together():
    texts = [f"text {row // 2 if row >= 500 else row + 500}" for row in range(560)]
    paths = [(f"leaf {row // 10}",) for row in range(560)]
    census = gather([memory_part(texts, paths)], Tokeniser(), Settings(), Runner(1), Clock()).census
    folds = validation.folds(census)
    assert sorted(np.concatenate(folds)) == list(range(560))  # so no leaf's name is ever held out
    for fold in folds:
        assert set(np.bincount(census.leaves[fold])) == {2}
        assert set(fold[fold >= 500] ^ 1) <= set(fold)


def test_a_solver_that_stops_short_says_so(monkeypatch, caplog):
    monkeypatch.setattr(recipes, "MAX_PASSES", 1)
    monkeypatch.setattr(recipes, "TOLERANCE", 1e-3)
    assert not trained(*documents(60)).info["chosen"]["converged"]
    assert "stopped short" in caplog.text


def test_an_update_gives_the_weights_of_a_refit():
    texts, paths = documents(200)
    late = np.array([path[0] == "Gifts" or row > 150 for row, path in enumerate(paths)])
    early, later = (([texts[i] for i in rows], [paths[i] for i in rows]) for rows in map(np.flatnonzero, (~late, late)))
    updated = update(trained(*early, recipe="fast", screen="all"), [memory_part(*later)], Runner(1), Clock())
    refit = trained(texts, paths, recipe="fast", screen="all")
    assert updated.taxonomy.leaf_paths == refit.taxonomy.leaf_paths
    np.testing.assert_array_equal(updated.leaf_sizes, refit.leaf_sizes)
    np.testing.assert_array_equal(updated.vocabulary.keys, refit.vocabulary.keys)
    np.testing.assert_array_equal(updated.scorer.closed_form.pool, refit.scorer.closed_form.pool)


# The floors of accurate are the best peer's scores, less 0.3 points.
@pytest.mark.parametrize(
    ("name", "floors"),
    [
        ("csl", {"paper": 0.38, "fast": 0.635, "accurate": 0.656}),
        ("clinc", {"paper": 0.78, "fast": 0.84, "accurate": 0.917}),
        ("reuters", {"paper": 0.71, "fast": 0.905, "accurate": 0.947}),
        ("devices", {"paper": 0.77, "fast": 0.79, "accurate": 0.917}),
        ("laws", {"fast": 0.78, "accurate": 0.852}),
    ],
)
def test_accuracy_and_calibration_on_real_text(shared, name, floors):
    for recipe, floor in floors.items():
        model = trained(*corpus(shared, name, "train"), recipe=recipe)
        answers, is_right = marked(model, *corpus(shared, name, "test"))
        confidence = np.nan_to_num(answers.confidences[:, 0])
        error = np.abs(np.bincount((10 * confidence).clip(max=9).astype(int), is_right - confidence)).sum() / len(
            is_right
        )
        assert is_right.mean() >= floor
        assert error <= (0.1 if recipe == "paper" else 0.07 if name in ("csl", "clinc") or recipe == "fast" else 0.03)
        assert is_right[confidence >= 0.9].mean() >= (0.9 if recipe == "accurate" else 0.85)
