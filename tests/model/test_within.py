import numpy as np
import pyarrow as pa
import pytest

from pipeline import Taxonomy
from pipeline.reading.labels.declared import NO_LEAF, NO_LIMIT
from tests.training.corpora import trained, wordy_corpus

TEXTS = pa.array(wordy_corpus(60, 70, seed=1)[0])


@pytest.fixture(
    scope="module",
    params=[{}, {"recipe": "fast"}, {"recipe": "paper"}, {"multi_label": True}, {"cold_start": True}],
    ids=str,
)
def model(request):
    texts, paths = wordy_corpus(700, 70)
    declared = Taxonomy({*paths, ("empty", "nothing")}, other_parents={paths[0]: [max(paths)[:1], min(paths)[:1]]})
    return trained(texts, paths, declared=declared, **request.param)


def test_every_listed_path_lies_in_the_branch_and_the_batch_changes_nothing(model):
    tree = model.taxonomy
    within = np.random.default_rng(0).integers(1, tree.n_nodes, len(TEXTS), np.int32)
    within[::2] = np.resize(np.flatnonzero(tree.depth == 1), len(within[::2]))
    answers = model.predict(TEXTS, top_k=30, within=within)
    for row, node in enumerate(within.tolist()):
        below = [path for path in tree.leaf_paths if tree.paths[node] in {path, *tree.ancestors_of(path)}]
        assert sorted(tree.leaf_paths[leaf] for leaf in answers.leaves[row] if leaf >= 0) == below
        assert model.settings.multi_label or answers.confidences[row].sum() == pytest.approx(1, abs=0.02)
        if len(below) == 1:
            assert answers.confidences[row, 0] == pytest.approx(1)
        alone = model.predict(TEXTS[row : row + 1], top_k=30, within=within[row : row + 1])
        np.testing.assert_array_equal(alone.confidences[0], answers.confidences[row])


def test_no_limit_changes_nothing_and_a_branch_without_leaves_gets_no_answer(model):
    within = np.resize(np.array([NO_LIMIT, NO_LEAF], np.int32), len(TEXTS))
    free, limited = model.predict(TEXTS), model.predict(TEXTS, within=within)
    np.testing.assert_array_equal(limited.confidences[::2], free.confidences[::2])
    assert (limited.leaves[1::2] == -1).all()
