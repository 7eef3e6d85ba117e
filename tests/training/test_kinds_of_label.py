"""Several labels, partial labels, no labels, and texts that belong nowhere."""

import numpy as np
import pyarrow as pa
import pytest

from pipeline import Taxonomy
from pipeline.errors import InputError
from pipeline.model.store import load_model, save_model
from pipeline.settings import Settings
from tests.training.corpora import part_of, several_labels, trained, update, wordy_corpus


def best_paths(model, texts):
    return [model.taxonomy.leaf_paths[leaf] for leaf in model.predict(pa.array(texts)).leaves[:, 0]]


@pytest.mark.parametrize("recipe", ["fast", "accurate"])
def test_several_paths_are_given_with_calibrated_probabilities_also_after_loading(tmp_path, recipe):
    save_model(trained(*several_labels(1500), recipe=recipe, multi_label=True), tmp_path)
    model, (texts, label_sets) = load_model(tmp_path)[0], several_labels(1500, seed=1)
    found = model.predict(pa.array(texts), top_k=1)
    is_given = np.arange(found.leaves.shape[1]) < found.n_chosen[:, None]
    truth = [model.taxonomy.encode(labels) for labels in label_sets]
    is_right = np.array([np.isin(leaves, own) for leaves, own in zip(found.leaves, truth, strict=True)])[is_given]
    assert 2 * is_right.sum() / (is_given.sum() + sum(map(len, truth))) > 0.93
    assert abs(found.confidences[is_given].mean() - is_right.mean()) < 0.02
    assert (found.confidences[:, 1:][is_given[:, 1:]] >= model.info["chosen"]["cut"] - 1e-6).all()
    assert (found.level_confidence[:, :, 0][is_given] >= found.confidences[is_given] - 1e-6).all()


def test_an_update_with_several_labels_gives_the_weights_of_a_refit():
    texts, label_sets = several_labels(200)
    settings = {"recipe": "fast", "screen": "all", "multi_label": True}
    early = trained(texts[:50], label_sets[:50], **settings)
    updated = update(early, [part_of(texts[50:], label_sets[50:])])
    refit = trained(texts, label_sets, **settings)
    np.testing.assert_array_equal(updated.scorer.leaf_model.weights.buffer, refit.scorer.leaf_model.weights.buffer)
    assert updated.info["n_train"] == 200 < updated.leaf_sizes.sum()


@pytest.mark.parametrize("option", [{"multi_label": True}, {"inner_labels": "partial"}])
def test_the_papers_recipe_says_why_it_needs_one_whole_path(option):
    with pytest.raises(InputError, match="exactly one whole path"):
        Settings(recipe="paper", **option)


@pytest.mark.parametrize("recipe", ["fast", "accurate"])
def test_partial_labels_teach_the_top_level_and_are_never_the_answer(recipe):
    texts, paths = wordy_corpus(1200, 45)
    coarse = paths[:90] + [path[:1] for path in paths[90:]]
    partial = trained(texts, coarse, recipe=recipe, inner_labels="partial")
    dropped = trained(texts[:90], paths[:90], recipe=recipe)
    assert partial.taxonomy.leaf_paths == dropped.taxonomy.leaf_paths
    assert (partial.info["n_partial"], partial.info["validation"]["n"]) == (1110, 90)
    unseen, truth = wordy_corpus(500, 45, seed=1)
    with_them, without = (
        np.mean([ours[0] == theirs[0] for ours, theirs in zip(best_paths(model, unseen), truth, strict=True)])
        for model in (partial, dropped)
    )
    assert with_them > without + 0.15


def test_a_partial_label_above_every_leaf_or_with_no_leaf_below_does_no_harm():
    labels = [("All",), ("All", "Food", "Nuts"), ("All", "Toys")]
    model = trained(["something", "salted almonds", "box kite"], labels, inner_labels="partial")
    assert best_paths(model, ["almonds", "kite"]) == labels[1:]


SHOP = Taxonomy(["Food > Fruit", "Food > Nuts", "Toys > Kites"], descriptions={"Food > Nuts": "almonds and cashews"})


@pytest.mark.parametrize("recipe", ["fast", "accurate"])
@pytest.mark.parametrize("multi_label", [False, True])
def test_a_taxonomy_alone_is_learnt_from_its_names_ancestors_and_descriptions(recipe, multi_label):
    model = trained(["一些没有标签的文字"], [None], declared=SHOP, recipe=recipe, multi_label=multi_label)
    assert best_paths(model, ["dried fruit", "salted almonds", "wooden toys"]) == SHOP.leaf_paths
    assert (model.info["n_train"], model.info["n_cold"], model.info["language"]) == (0, 3, "zh")
    assert not model.can_reject


def test_an_empty_category_can_be_predicted_only_with_a_cold_start():
    rows = ["ripe pears", "box kite"], [("Food", "Fruit"), ("Toys", "Kites")]
    assert trained(*rows, declared=SHOP).empty_paths == [("Food", "Nuts")]
    assert best_paths(trained(*rows, declared=SHOP, cold_start=True), ["cashews"]) == [("Food", "Nuts")]


def test_a_scope_score_is_a_p_value_for_rows_in_scope_and_low_for_others():
    model = trained(*wordy_corpus(4000, 45))
    texts = wordy_corpus(2000, 45, seed=1)[0]
    in_scope = model.predict(pa.array(texts)).scope_scores
    assert 0.01 < np.mean(in_scope < 0.05) < 0.07
    foreign = model.predict(pa.array([text.split(" ", 2)[2] for text in texts])).scope_scores
    assert np.mean(foreign < 0.05) > 0.9
