import numpy as np
import pytest

from tests.training.corpora import trained, wordy_corpus


@pytest.mark.parametrize("recipe", ["accurate", "fast"])
def test_labels_that_were_cut_at_random_mean_somewhere_below(recipe):
    texts, paths = wordy_corpus(1500, 15)
    cut = [path[: 1 + row % 2] for row, path in enumerate(paths)]
    model = trained(texts, cut, recipe=recipe)
    assert model.settings.inner_labels == model.info["inner_labels"] == "partial"
    assert model.taxonomy.leaf_paths == sorted(set(paths))


def test_labels_that_stop_for_a_reason_mean_here():
    texts, paths = wordy_corpus(1500, 15)
    firsts = {path[0]: path for path in paths}.values()  # in each branch, one leaf's rows stop early
    model = trained(texts, [path[:1] if path in firsts else path for path in paths])
    assert model.settings.inner_labels == "final" and model.taxonomy.n_leaves == 15


def test_it_is_no_reason_that_stopping_is_commoner_in_one_branch():
    texts, paths = wordy_corpus(2500, 15)
    shares = dict(zip(sorted({path[0] for path in paths}), (0.05, 0.1, 0.5, 0.8, 0.9), strict=True))
    draws = np.random.default_rng(0).random(len(paths))
    cut = [path[:1] if draw < shares[path[0]] else path for path, draw in zip(paths, draws, strict=True)]
    assert trained(texts, cut).settings.inner_labels == "partial"


def test_a_few_rows_are_taken_at_their_word():
    texts, paths = wordy_corpus(60, 15)
    model = trained(texts, [path[:1] if row < 5 else path for row, path in enumerate(paths)])
    assert model.settings.inner_labels == "final"
