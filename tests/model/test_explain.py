import numpy as np
import pyarrow as pa
import pytest

from pipeline.model.explain import discriminative_terms, explain, top_terms
from pipeline.ranking.features import FEATURES, SCORES
from pipeline.settings import RECIPES
from tests.shop import WORDS, documents, trained
from tests.stage1_tokenise.words import words_of
from tests.training.corpora import pairs_corpus, several_labels
from tests.training.corpora import trained as trained_on


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_words_add_up_to_the_difference_in_score(recipe):
    model, texts = trained(recipe), [*documents(30, seed=5)[0], "Apples, apple and 火锅 pears"]
    answers = model.predict(pa.array(texts))
    for text, leaf, levels in zip(texts, answers.leaves[:, 0], answers.level_confidence[:, 0], strict=True):
        steps = explain(model, text)
        assert steps[-1].path == model.taxonomy.leaf_paths[leaf]
        assert [step.confidence for step in steps] == levels[: len(steps)].tolist()
        for step in steps:
            assert step.runner_up != step.path and step.runner_up[: len(step.path) - 1] == step.path[:-1]
            assert step.difference > 0
            assert sum(share for _, share in step.terms) == pytest.approx(step.difference, abs=1e-5)


def test_reranking_is_shown_and_makes_up_the_odds():
    model, text = trained_on(*pairs_corpus(1500, 1)), "a3 x1 y2 b4"
    answers = model.predict(pa.array([text]), top_k=14)
    probability = dict(
        zip((model.taxonomy.leaf_paths[leaf] for leaf in answers.leaves[0]), answers.confidences[0], strict=True)
    )
    first, step = explain(model, text)
    sources = {word for word, _ in first.terms}.symmetric_difference(text.split())
    assert {SCORES} < sources <= {feature.source for feature in FEATURES.values()}
    odds = np.exp(model.reranker.inverse_temperature[0] * sum(share for _, share in step.terms))
    assert odds == pytest.approx(probability[step.path] / probability[step.runner_up], rel=1e-3)


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_deciding_words_are_named_as_written(recipe):
    model, texts = trained(recipe), pa.array(["the Almonds", "", "a kite"])
    assert explain(model, "the Almonds")[-1].terms[0][0] == "Almonds"
    assert explain(model, "?!") == []
    for traced in (False, True):
        assert top_terms(model, texts, model.predict(texts, traced=traced)).to_pylist() == [["Almonds"], [], ["kite"]]
    found = discriminative_terms(model, 2)
    assert set(found) == set(model.taxonomy.paths)
    for path in [("Food", "Nuts"), ("Toys", "Kites"), ("Gifts",)]:
        assert len(found[path]) == 2 and set(found[path]) <= {*WORDS[path].split(), path[-1].lower()}


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("電視", "電視"),
        ("電 視…", "電視"),
        ("<p>Größe&nbsp;</p>", "Größe"),
        ("Gro\u0308\u00adße", "Größe"),
        ("ＣＡＦＥ", "ＣＡＦＥ"),
        ("C++", "C++"),
        ("400 812 3123", "400 812 3123"),
        ("138 0013 8000", "(long number)"),
    ],
)
def test_words_are_spelt_from_the_text_in_hand(text, word):
    words = ["电视", "grösse", "café", "c++", "4008123123"]
    texts = [f"{each} {filler}" for each in words for filler in WORDS[("Food", "Nuts")].split() + list("abcdefgh")]
    model = trained_on(texts, [(text.split()[0],) for text in texts], recipe="fast")
    batch = pa.array(["½ 上 海", text])
    assert top_terms(model, batch, model.predict(batch))[1].as_py() == [word]
    assert word in dict(explain(model, text)[-1].terms)


def test_top_terms_are_the_words_whose_terms_add_most():
    model, texts = trained("paper"), pa.array(documents(40, seed=3)[0])
    answers = model.predict(texts)
    for text, leaf, found in zip(
        texts.to_pylist(), answers.leaves[:, 0], top_terms(model, texts, answers, 2), strict=True
    ):
        words = words_of(model.vectoriser.tokeniser([text]))[0]
        X = model.vectoriser.from_texts([" ".join([word] * words.count(word)) for word in words]).matrix
        parts = model.scorer.leaf_model.contributions(X, np.full(len(words), leaf))
        added = dict(zip(words, np.bincount(X.tocoo().row, parts, len(words)), strict=True))
        largest = sorted((part for part in added.values() if part > 0), reverse=True)[:2]
        assert [added[word.lower()] for word in found.as_py()] == pytest.approx(largest)


def test_discriminative_terms_set_a_branch_against_the_other_leaves():
    model = trained("fast")
    keys, paths = model.vectoriser.vocabulary.keys.tolist(), model.taxonomy.leaf_paths
    W = model.scorer.leaf_model.weights.to_csr().toarray()
    weights = {
        model.surface_forms.words[key]: row
        for key, row in zip(keys, W, strict=True)
        if key in model.surface_forms.words
    }
    for path in [("Food",), ("Toys",), ("Gifts",), ("Food", "Nuts")]:
        inside = np.array([leaf[: len(path)] == path for leaf in paths])
        leads = {word: row[inside].mean() - row[~inside].mean() for word, row in weights.items()}
        assert set(discriminative_terms(model, 99)[path]) == {word for word, lead in leads.items() if lead > 0}
        assert discriminative_terms(model, 1)[path] == [max(leads, key=leads.get)]


def test_each_of_several_paths_is_explained_against_one_that_was_not_given():
    model = trained_on(*several_labels(600), multi_label=True)
    steps = explain(model, "almond cashew kite string")
    ends = {step.path: step for step in steps if len(step.path) == 2}
    assert set(ends) == {("Food", "Nuts"), ("Toys", "Kites")}
    assert all(step.runner_up not in ends and step.difference > 0 for step in ends.values())
