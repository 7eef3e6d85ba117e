import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline import Taxonomy
from pipeline.model.format import write
from pipeline.ranking.features import CLEAR_LEAD, Shortlist
from pipeline.run import main
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import RECIPES, Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.terms import WORD, term_kinds
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.recipes import Accurate, Paper
from pipeline.stages import five_stages
from pipeline.training.folds import holding_out, learning_curve
from pipeline.validation.splits import hold_out, select, validation_folds
from tests.shop import documents
from tests.training.corpora import pairs_corpus, part_of, trained, training_set, update, wordy_corpus


def corpus(shared, name, split):
    table = pq.read_table(shared / "corpora" / name / f"{split}.parquet")
    return table["text"].to_pylist(), table["path"].to_pylist()


def marked(model, texts, paths):
    """Return the answers, and which are right."""
    answers, truth = model.predict(pa.array(texts)), model.taxonomy.encode(paths)
    return answers, (answers.leaves[:, 0] == truth) & (truth >= 0)


def best_by_score(model, texts):
    return model.scorer.leaf_model.candidates(model.vectoriser.from_texts(texts).matrix, 1).leaves[:, 0]


@pytest.fixture(scope="module")
def reranking():
    return trained(*pairs_corpus(3000, 1))


def test_nearest_documents_solve_what_no_linear_score_can(reranking):
    assert "nearest_cosine" in reranking.reranker.names
    texts, paths = pairs_corpus(1000, 2)
    answers, is_right = marked(reranking, texts, paths)
    linear = best_by_score(reranking, texts)
    assert is_right.mean() > np.mean(linear == reranking.taxonomy.encode(paths)) + 0.05
    assert abs(answers.confidences[:, 0].mean() - is_right.mean()) < 0.07


def test_the_centroids_and_neighbours_are_consulted_only_where_the_lead_is_small():
    model = trained(*documents(200))
    features = model.vectoriser.from_texts(documents(100, 1)[0])
    names = "nearest_cosine", "centroid_score"
    candidates, values = model.scorer.describe(features.matrix, features.n_terms, names, Shortlist(), model.link)
    is_close = candidates.scores[:, 0] - candidates.scores[:, 1] < CLEAR_LEAD
    assert 5 < is_close.sum() < 95
    np.testing.assert_array_equal(values.any(axis=(0, 2)), is_close)
    cosines = (features.matrix @ model.scorer.sources.centroids.weights.to_csr()).toarray()
    expected = np.take_along_axis(cosines, candidates.leaves, axis=1)
    np.testing.assert_allclose(values[1, is_close], expected[is_close], atol=1e-5)


def test_on_a_tree_of_more_leaves_than_candidates_all_paths_still_add_up_to_one():
    model, texts = trained(*wordy_corpus(900, 45)), pa.array(wordy_corpus(50, 45, seed=1)[0])
    every, few = model.predict(texts, top_k=99), model.predict(texts, top_k=4)
    assert np.all(np.sort(every.leaves, axis=1) == np.arange(45))
    np.testing.assert_array_equal(every.leaves[:, :4], few.leaves)
    np.testing.assert_allclose(every.confidences.sum(axis=1), 1, atol=0.02)


def test_all_paths_together_have_a_probability_of_one(reranking):
    answers = reranking.predict(pa.array(pairs_corpus(200, 3)[0]), top_k=99)
    assert np.all(np.sort(answers.leaves, axis=1) == np.arange(14))
    assert np.all(np.diff(answers.confidences, axis=1) <= 0)
    np.testing.assert_allclose(answers.level_confidence[:, 0, 1], answers.confidences[:, 0], atol=1e-6)
    # A leaf that was not reranked is never shown as surer than the answer, which can leave a little over.
    is_capped = answers.confidences[:, 1] == answers.confidences[:, 0]
    np.testing.assert_allclose(answers.confidences[~is_capped].sum(axis=1), 1, atol=1e-5)
    assert is_capped.mean() < 0.05


def test_neither_the_batch_nor_the_workers_change_a_bit(reranking):
    texts = [*pairs_corpus(300, 4)[0], "", "火锅"]
    together = vars(reranking.predict(pa.array(texts), centroids=True))
    together = {name: values for name, values in together.items() if values is not None}
    alone = [vars(reranking.predict(pa.array([text]), centroids=True)) for text in texts]
    np.testing.assert_equal({name: np.concatenate([one[name] for one in alone]) for name in together}, together)
    np.testing.assert_equal(write(trained(*pairs_corpus(3000, 1), workers=1)), write(reranking))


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
def test_the_screening_keeps_as_many_terms_as_asked(recipe):
    five, every = (trained(*documents(100), recipe=recipe, screen=screen) for screen in (5, "all"))
    assert len(five.vectoriser.vocabulary.keys) == 5 < len(every.vectoriser.vocabulary.keys) == every.info["n_terms"]


@pytest.mark.parametrize("recipe", ["fast", "accurate"])
def test_by_default_the_screening_drops_ngrams_and_keeps_every_word(recipe):
    default, every = (trained(*wordy_corpus(900, 45), recipe=recipe, screen=screen) for screen in (None, "all"))
    kept, all_terms = (model.vectoriser.vocabulary.keys for model in (default, every))
    assert len(kept) <= 0.91 * len(all_terms)
    assert set(all_terms[term_kinds(all_terms) == WORD]) < set(kept)
    notes = default.info["screening"]
    assert all(term.startswith("own") for term in notes["strongest"][:5])


def test_a_corpus_too_small_to_spare_a_term_keeps_them_all():
    info = trained(*documents(30)).info
    assert info["n_kept_terms"] == info["n_terms"]


@pytest.mark.parametrize("cuts", [[Cut(2), Cut(40)], [Cut(40), Cut(2)]])
def test_validation_picks_the_better_cut_for_the_paper(monkeypatch, cuts):
    monkeypatch.setattr(Paper, "cuts", lambda self, counted: cuts)
    assert trained(*documents(400), recipe="paper").info["chosen"]["screen"] == 40


def test_the_learning_curve_rises_where_labels_are_scarce():
    curve = learning_curve(training_set(*wordy_corpus(400, 45)), Accurate(Settings()), Cut(0.9))
    assert curve["shares"] == [0.25, 0.5, 1] and curve["accuracy"][2] > curve["accuracy"][0] + 0.1


def test_folds_take_a_fifth_of_each_leaf_and_keep_equal_texts_together():
    texts = [f"text {row // 2 if row >= 500 else row + 500}" for row in range(560)]
    texts[-1] = texts[-2] = texts[0]  # under another label too
    paths = [(f"leaf{'x' * (row // 10)}",) for row in range(560)]
    given = training_set(texts, paths)
    counted, helds = given.counted, validation_folds(given)
    assert sorted(np.concatenate(helds)) == list(range(560))  # so no leaf's name is ever held out
    for held in helds:
        assert set(np.bincount(counted.classes[held])[:50]) == {2}
        assert {texts[row] for row in held}.isdisjoint(np.delete(texts, held))


def test_single_near_copies_are_held_out_too_but_count_in_no_score():
    texts, paths = wordy_corpus(600, 10)
    texts, paths = texts + [f"{text}!" for text in texts[:300]], paths + paths[:300]
    given = training_set(texts, paths)
    hashes = given.counted.split_hashes
    for held in validation_folds(given):
        rest = holding_out(given, held, False)
        copies = np.setdiff1d(rest.held, held)
        assert 60 < len(copies) < 130 and np.isin(hashes[copies], hashes[rest.rows]).all()
        assert not np.isin(hashes[held], hashes[rest.rows]).any()
    assert trained(texts, paths).info["validation"]["n"] == 900


def test_the_reranker_does_not_learn_that_the_nearest_row_is_wrong(shared):
    """Many of these headlines have near copies, some of them under other labels."""
    texts, paths = corpus(shared, "tnews", "train")
    model = trained(texts[:-10_000], paths[:-10_000])
    features, truth = model.vectoriser.from_texts(pa.array(texts[-10_000:])), model.taxonomy.encode(paths[-10_000:])
    ranking = model.rank(None, features.matrix, features.n_terms)
    is_near = ranking.features[model.reranker.names.index("nearest_cosine")].max(axis=1) > 0.5
    by_score, reranked = ((leaves[:, 0] == truth)[is_near].mean() for leaves in (ranking.reranked, ranking.leaves))
    assert is_near.sum() > 300 and reranked > by_score - 0.03


def test_one_row_a_category_is_too_few_to_estimate():
    texts = [f"about topic{'x' * number}" for number in range(40)]
    assert trained(texts, [(text[6:],) for text in texts]).info["validation"]["too_few"]
    assert not trained(*documents(200)).info["validation"]["too_few"]


def test_a_run_with_a_hold_out_tokenises_each_row_once_and_ends_with_every_row_learnt(monkeypatch):
    texts, paths = wordy_corpus(900, 45)
    parts, seen, tokenise = [part_of(texts, paths)], [], Tokeniser.__call__
    holdout = hold_out(parts, 0, Runner(1))
    monkeypatch.setattr(Tokeniser, "__call__", lambda self, given: seen.append(len(given)) or tokenise(self, given))
    both = five_stages(select(parts, holdout.rest), Settings(), Run(Runner(1)))
    both = five_stages(select(parts, holdout.held), Settings(), Run(Runner(1)), earlier=both)
    assert sum(seen) == 900 + 3 * 45  # the names are learnt once, and matched in both fits
    assert (both.tested.info["n_train"], both.model.info["n_train"]) == (720, 900)
    unseen = wordy_corpus(2000, 45, seed=1)
    models = both.tested, both.model, trained(texts, paths)
    tested, carried_on, afresh = (
        np.mean(best_by_score(each, unseen[0]) == each.taxonomy.encode(unseen[1])) for each in models
    )
    assert tested < carried_on == pytest.approx(afresh, abs=0.015)


def test_an_update_follows_a_code_to_its_new_name():
    old = Taxonomy(["Food > Fruit", "Gifts"], codes={"Food > Fruit": "1", "Gifts": "2"})
    new = Taxonomy(["Groceries > Fresh", "Gifts"], codes={"Groceries > Fresh": "1", "Gifts": "2"})
    model = trained(["ripe pears", "red ribbon"], old.leaf_paths, recipe="fast", declared=old)
    updated = update(model, [part_of(["plums"], [("Groceries", "Fresh")])], new)
    assert updated.taxonomy.leaf_paths == new.leaf_paths and updated.leaf_sizes.tolist() == [1, 2]
    assert marked(updated, ["pears"], [("Groceries", "Fresh")])[1].all()


def test_an_update_gives_the_weights_of_a_refit():
    texts, paths = documents(200)
    late = np.array([path[0] == "Gifts" or row > 150 for row, path in enumerate(paths)])
    early, later = (([texts[i] for i in rows], [paths[i] for i in rows]) for rows in map(np.flatnonzero, (~late, late)))
    updated = update(trained(*early, recipe="fast", screen="all"), [part_of(*later)])
    refit = trained(texts, paths, recipe="fast", screen="all")
    assert updated.taxonomy.leaf_paths == refit.taxonomy.leaf_paths
    np.testing.assert_array_equal(updated.leaf_sizes, refit.leaf_sizes)
    np.testing.assert_array_equal(updated.vectoriser.vocabulary.keys, refit.vectoriser.vocabulary.keys)
    np.testing.assert_array_equal(updated.scorer.leaf_model.weights.buffer, refit.scorer.leaf_model.weights.buffer)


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


def test_a_run_without_a_test_split_still_has_a_learning_curve(tmp_path):
    assert main(["--corpus", "chtc", "--out", str(tmp_path)]) == 0
    assert "from half of the training rows" in (tmp_path / "report.html").read_text(encoding="utf-8")
