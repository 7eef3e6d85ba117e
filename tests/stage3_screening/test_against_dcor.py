"""The only tests that import dcor, which is slow to load. They are one function so that one process pays for it."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from pipeline import Taxonomy
from pipeline.errors import PipelineError
from pipeline.stage3_screening import screens, verify
from pipeline.stage3_screening.correlation import column_correlations, presence_correlations
from pipeline.stage3_screening.verify import verify_screening
from tests.training.corpora import several_labels, trained, training_set
from tests.trees import label_points, noisy_rows, ragged_tree


def test_screening_agrees_with_dcor_and_verification_notices_if_it_does_not(monkeypatch):
    import dcor

    for seed in range(4):
        tree = ragged_tree(seed)
        X, leaves = noisy_rows(tree, 120, 8, seed)
        X[:, 0], X[:, 1], X[:, 2], X[:, 3] = X[:, 0] > 0, np.log1p(X[:, 1]), X[:, 2] - 2, 0
        X[:, 4] += np.random.default_rng(seed).normal(size=120)
        theirs = [dcor.distance_correlation(x[:, None], label_points(tree, leaves)) for x in X.T]
        np.testing.assert_allclose(column_correlations(csr_array(X), leaves, tree), theirs, rtol=0, atol=1e-9)

    def verified(X, leaves, tree, by_presence=False):
        return verify_screening(csr_array(X), np.arange(len(X)), np.asarray(leaves), tree, by_presence)

    X, leaves = noisy_rows(tree, 500, 40, seed=0)
    assert verified(X, leaves, tree) < 1e-9 and verified(X, leaves, tree, True) < 1e-9
    wide = Taxonomy((f"{i % 3}", f"{i:05}") for i in range(20_000))
    assert verified(X[:40, :3], np.arange(40) * 499, wide) < 1e-9
    # Columns that are exactly independent of the label, with two classes and with three.
    for n_classes in (2, 3):
        independent = np.repeat([[0, 1.1], [1, 0], [0, 3.7]], n_classes, axis=0)
        assert verified(independent, np.tile(range(n_classes), 3), Taxonomy("abc"[:n_classes])) < 1e-9

    # What the default run computes, here with several labels: each label of a row is one observation.
    texts, label_sets = several_labels(40)
    settings = {"multi_label": True, "verify_screening": True}
    given = training_set(texts, label_sets, **settings)
    corpus, screened = given.counted, screens.screen_presence(given, screens.Cut(1.0), 1)
    rows, labels = given.members[corpus.classes].nonzero()
    assert len(rows) > corpus.n_rows and trained(texts, label_sets, **settings).info["screening"]["verified"] < 1e-9
    for key, ours in list(zip(screened.keys, screened.correlations, strict=True))[::40]:
        is_present = corpus.matrix[rows][:, np.flatnonzero(corpus.keys == key)].sign().toarray()
        theirs = dcor.distance_correlation(is_present.astype(float), label_points(given.labels, labels))
        assert ours == pytest.approx(theirs, abs=1e-9)

    monkeypatch.setattr(verify, "presence_correlations", lambda *given: presence_correlations(*given) + 1e-8)
    with pytest.raises(PipelineError, match="differs from dcor by 1e-08"):
        trained(texts, label_sets, **settings)
