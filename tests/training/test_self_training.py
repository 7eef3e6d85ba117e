from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.sparse import csr_array

from pipeline.encoder.sampling import Encoded
from pipeline.training import self_training, validation
from tests.training.corpora import trained, wordy_corpus


def accuracy_and_confidence(model, texts, paths):
    answers = model.predict(pa.array(texts))
    return np.mean(answers.leaves[:, 0] == model.taxonomy.encode(paths)), np.nanmean(answers.confidences[:, 0])


def first_of_each(paths, n):
    seen = {}
    return [
        path if seen.setdefault(tuple(path), []).append(0) or len(seen[tuple(path)]) <= n else None for path in paths
    ]


def test_guessed_rows_are_counted_nowhere_as_labelled():
    texts, paths = wordy_corpus(600, 10)
    model = trained(texts, first_of_each(paths, 5))
    assert model.info["self_training"]["n_guessed"] > 400
    assert model.info["n_train"] == model.info["validation"]["n"] == 50 and set(model.leaf_sizes) == {5}


def test_no_fold_is_helped_by_guesses_that_its_own_rows_made():
    """Each labelled row has unlabelled twins, and a label that nothing else can tell."""
    random = np.random.default_rng(0)
    words = ["".join(letters) for letters in random.choice(list("bcdfghjkmnpqrtvw"), (2000, 6))]
    texts = [f"{words[row % 100]} {words[100 + row % 100]} {words[200 + row]}" for row in range(1000)]
    model = trained(texts, [(str(row % 10),) if row < 100 else None for row in range(1000)])
    assert model.info["self_training"] and model.info["validation"]["accuracy"] < 0.25


@pytest.mark.parametrize(
    ("n_labelled", "n_rows", "settings"), [(20, 600, {}), (5, 70, {}), (5, 600, {"recipe": "paper"})]
)
def test_it_is_skipped_with_enough_labels_or_too_few_texts(monkeypatch, n_labelled, n_rows, settings):
    monkeypatch.setattr(self_training, "_sample_of_batch", None)  # the input is not even read again
    texts, paths = wordy_corpus(n_rows, 10)
    assert "self_training" not in trained(texts, first_of_each(paths, n_labelled), **settings).info


def test_on_uneven_classes_guesses_must_prove_themselves(monkeypatch):
    def misguess(given, pool, *others):
        rows = np.arange(len(pool.texts))
        return self_training._with_rows(given, pool, rows, rows % given.tree.n_leaves), None

    monkeypatch.setattr(validation, "self_train", misguess)
    texts, paths = wordy_corpus(2000, 10)
    labels = [path if (row < 600 and path == paths[0]) or row < 40 else None for row, path in enumerate(paths)]
    assert "self_training" not in trained(texts, labels).info


@pytest.mark.parametrize(("name", "gain"), [("clinc", 0.005), ("devices", 0)])
def test_five_rows_a_class_gain_on_real_text_and_stay_calibrated(shared, name, gain):
    rows = pq.read_table(shared / "corpora" / name / "train.parquet").to_pydict()
    order = np.random.default_rng(0).permutation(len(rows["text"]))[:8000]
    texts, paths = [rows["text"][row] for row in order], [tuple(rows["path"][row]) for row in order]
    labels = first_of_each(paths[2000:], 5)
    alone = trained(
        *zip(*((text, label) for text, label in zip(texts[2000:], labels, strict=True) if label), strict=True)
    )
    before, _ = accuracy_and_confidence(alone, texts[:2000], paths[:2000])
    after, confidence = accuracy_and_confidence(trained(texts[2000:], labels), texts[:2000], paths[:2000])
    assert after > before + gain and abs(confidence - after) < 0.1


@pytest.mark.parametrize("knows_the_field", [False, True])
def test_an_encoder_leads_the_guessing_only_if_it_beats_the_sparse_model(knows_the_field):
    random, rows = np.random.default_rng(0), np.arange(100)
    labels = np.eye(10)[rows % 10]
    vectors = np.hstack((labels * knows_the_field, random.normal(0, 0.1, (100, 30))))
    encoded = Encoded(None, [], csr_array(labels), rows, vectors, vectors[:0], centres=True)
    half_right = [
        SimpleNamespace(scored=SimpleNamespace(rows=held, is_label=(held < 50)[:, None]))
        for held in rows.reshape(5, 20)
    ]
    even = SimpleNamespace(leaf_sizes=np.full(10, 10))
    pool, _ = self_training.choose_guessing(even, self_training.Pool([], None, encoded), lambda pool: half_right)
    assert (pool.encoder_weight > 1) == knows_the_field
