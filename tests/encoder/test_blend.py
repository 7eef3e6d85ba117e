"""The blend, on made-up rows whose vectors and sparse probabilities are two noisy views of the label."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import expit, softmax
from sklearn.metrics import f1_score

from pipeline.encoder import sampling
from pipeline.encoder.blend import Blend, Revision
from pipeline.encoder.fitting import fit_blend
from pipeline.encoder.sampling import Encoded
from pipeline.encoder.source import load_encoder
from pipeline.ranking.link import Link
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from tests.encoder import tiny

N_LEAVES, N_LISTED, WIDTH = 30, 6, 64


def fitted_blend(encoder, texts, labels, answers=None, multi_label=False, workers=1):
    """The sparse model's ``answers`` to the rows are taken to come from five folds."""
    run, folds = Run(Runner(workers)), [np.arange(fold, len(texts), 5) for fold in range(5)]
    counted, sizes = SimpleNamespace(texts=texts, n_rows=len(texts)), np.array([answers is not None])
    given = SimpleNamespace(counted=counted, labels_of=labels.__getitem__, class_sizes=sizes)
    answers = answers and tuple(each[np.concatenate(folds)] for each in answers)
    held = [(rows, None) for rows in folds]
    blend, revised, notes = fit_blend(
        Encoded.of(encoder, given, [], run), held, answers, None, Link.of(multi_label), run
    )
    return SimpleNamespace(blend=blend, revised=revised, notes=notes)


class Rows:
    """Also stands in for the encoder, and records what it was asked."""

    settings = SimpleNamespace(name="made-up")

    def __init__(self, n, signal=0.4, multi_label=False):
        random = np.random.default_rng(0)
        self.multi_label = multi_label
        self.labels = np.eye(N_LEAVES)[np.arange(n) // 5 % N_LEAVES]
        if multi_label:
            self.labels = np.maximum(self.labels, random.random((n, N_LEAVES)) < 0.02)
        self.texts = [f"row {row}" for row in range(n)]
        self.vectors = self.labels @ random.normal(0, signal, (N_LEAVES, WIDTH)) + random.normal(size=(n, WIDTH))
        log_ratios = 3 * (3 * self.labels + random.normal(size=(n, N_LEAVES))) - 4.5  # so these are calibrated
        sparse = expit(log_ratios - 2.9) if multi_label else softmax(log_ratios, axis=1)
        self.leaves = np.argsort(-sparse, axis=1)[:, :N_LISTED]
        self.probabilities = np.take_along_axis(sparse, self.leaves, axis=1).astype(np.float32)
        self.asked = []

    def count_tokens(self, text):
        return 10

    def encode(self, texts, workers=1, advance=None):
        self.asked += texts
        return self.vectors[[int(text.split()[1]) for text in texts]]

    def fit(self, n, workers=1, validated=True):
        answers = (self.leaves[:n], self.probabilities[:n]) if validated else None
        return fitted_blend(self, self.texts[:n], csr_array(self.labels[:n]), answers, self.multi_label, workers)

    def revise(self, blend, rows):
        return blend.revise(self.texts[rows], self.leaves[rows], self.probabilities[rows])

    def is_label(self, leaves, rows):
        return np.take_along_axis(self.labels[rows], leaves, axis=1) > 0


def calibration_error(confidence, is_right):
    return np.abs(np.bincount((confidence * 10).astype(int), confidence - is_right)).sum() / len(confidence)


@pytest.fixture(scope="module")
def rows():
    return Rows(5000)


@pytest.fixture(scope="module")
def blend(rows):
    return rows.fit(900).blend


NEW = slice(900, None)


@pytest.mark.parametrize("n_rows", [5 * N_LEAVES, 900])
def test_an_informative_encoder_helps_and_confidence_stays_calibrated(rows, n_rows):
    revised = rows.revise(rows.fit(n_rows).blend, NEW)
    is_right = rows.is_label(revised.leaves, NEW)[:, 0]
    assert is_right.mean() > rows.is_label(rows.leaves[NEW], NEW)[:, 0].mean() + 0.03
    assert calibration_error(revised.probabilities[:, 0], is_right) < 0.04
    assert (np.diff(revised.probabilities) <= 0).all() and (revised.probabilities.sum(axis=1) < 1.0001).all()


def test_the_validation_score_is_not_flattered_by_the_rows_own_vectors(rows):
    fitted = rows.fit(900)
    on_new_rows = rows.is_label(rows.revise(fitted.blend, NEW).leaves, NEW)[:, 0].mean()
    assert fitted.notes["with"] == pytest.approx(on_new_rows, abs=0.025)


def test_an_encoder_that_knows_nothing_is_dropped_with_a_warning(caplog):
    fitted = Rows(1500, signal=0).fit(1500)
    assert fitted.blend is None and fitted.notes["kept"] is False
    assert [record.levelname for record in caplog.records if "does not help" in record.message] == ["WARNING"]


def test_without_validation_rows_the_encoder_is_kept(rows):
    fitted = rows.fit(150, validated=False)
    assert fitted.notes["kept"] and fitted.revised is None
    assert (rows.revise(fitted.blend, NEW).leaves[:, 0] != rows.leaves[NEW, 0]).any()


def test_rows_that_are_alone_in_their_leaf_decide_nothing(rows):
    texts, labels = rows.texts[:150:5], csr_array(rows.labels[:150:5])
    answers = np.full((30, 6), -1), np.zeros((30, 6))
    fitted, unvalidated = (fitted_blend(rows, texts, labels, each) for each in (answers, None))
    assert fitted.notes == unvalidated.notes
    np.testing.assert_allclose(fitted.blend.weights, unvalidated.blend.weights)


def test_only_doubted_rows_are_encoded_or_changed(rows, blend):
    rows.asked.clear()
    revised = rows.revise(blend, NEW)
    sure = rows.probabilities[NEW, 0] >= 0.9
    assert 0.2 < sure.mean() < 0.8
    assert rows.asked == np.array(rows.texts[NEW])[~sure].tolist()
    np.testing.assert_array_equal(revised.probabilities[sure], rows.probabilities[NEW][sure])


def test_with_several_labels_a_doubted_second_label_counts():
    probabilities = np.array([[0.99, 0.95], [0.99, 0.5], [0.99, 0.02], [0.05, 0.02]])
    assert Revision.of(["a"] * 4, np.tile([0, 1], (4, 1)), probabilities).asked.tolist() == [False, True, False, True]


def test_the_encoder_adds_candidates(rows, blend):
    revised = rows.revise(blend, NEW)
    was_unlisted = ~rows.is_label(rows.leaves[NEW], NEW).any(axis=1)
    assert rows.is_label(revised.leaves, NEW)[was_unlisted].any(axis=1).mean() > 0.3
    assert all(len(set(leaves)) == N_LISTED for leaves in revised.leaves.tolist())


def test_a_text_with_no_known_term_is_answered_unless_it_has_no_letter(rows, blend):
    texts = [*rows.texts[900:1100], "", " 12 -- "]
    revised = blend.revise(texts, np.full((202, N_LISTED), -1), np.full((202, N_LISTED), np.nan))
    assert rows.is_label(revised.leaves[:200], slice(900, 1100))[:, 0].mean() > 0.4
    assert (revised.leaves[:200] >= 0).all() and (revised.leaves[200:] == -1).all()


def test_an_answer_depends_on_its_row_alone(rows, blend):
    together = rows.revise(blend, NEW)
    for row in range(60):
        alone = rows.revise(blend, slice(900 + row, 901 + row))
        for name, values in alone._asdict().items():
            np.testing.assert_array_equal(values[0], getattr(together, name)[row])


def test_the_blend_does_not_depend_on_the_workers(rows, blend):
    np.testing.assert_array_equal(rows.fit(900, workers=3).blend.weights, blend.weights)


def test_the_shift_is_the_change_in_log_probability(rows, blend):
    revised = rows.revise(blend, NEW)
    stays = revised.leaves[:, 0] == rows.leaves[NEW, 0]
    change = np.log(revised.probabilities[:, 0] / rows.probabilities[NEW, 0])
    np.testing.assert_allclose(revised.shift[stays, 0], change[stays], atol=1e-3)
    assert np.abs(change[stays]).max() > 0.5


def test_several_labels_gain_and_stay_calibrated():
    rows = Rows(3000, signal=0.5, multi_label=True)
    revised = rows.revise(rows.fit(900).blend, NEW)

    def micro_f1(leaves, probabilities):
        given = np.zeros_like(rows.labels[NEW])
        np.put_along_axis(given, leaves, probabilities > 0.5, axis=1)
        return f1_score(rows.labels[NEW], given, average="micro")

    assert micro_f1(revised.leaves, revised.probabilities) > micro_f1(rows.leaves[NEW], rows.probabilities[NEW]) + 0.03
    given = revised.probabilities > 0.5
    assert calibration_error(revised.probabilities[given], rows.is_label(revised.leaves, NEW)[given]) < 0.03


def test_a_row_far_from_all_others_gets_a_low_scope_bonus():
    rows = Rows(1500, signal=1)
    rows.vectors[1200:] = np.random.default_rng(1).normal(size=(300, WIDTH))
    blend = rows.fit(900).blend
    revised = rows.revise(blend, NEW)
    bonus = np.where(revised.asked, blend.scope_bonus(revised), np.nan)
    assert abs(np.nanmean(bonus[:300])) < 0.7 and np.nanmean(bonus[300:]) < -2


@pytest.mark.parametrize(("limit", "value", "n"), [("MAX_ROWS", 63, 63), ("MAX_TOKENS", 630, 63), ("MAX_ROWS", 5, 30)])
def test_a_large_corpus_is_sampled_evenly_by_leaf(rows, monkeypatch, limit, value, n):
    monkeypatch.setattr(sampling, limit, value)
    sample = sampling.sample_rows(rows, rows.texts, csr_array(rows.labels))
    assert len(set(sample)) == n and np.ptp(rows.labels[sample].sum(axis=0)) <= 1


def test_an_update_follows_renumbered_leaves_and_learns_new_ones(monkeypatch):
    monkeypatch.setattr("pipeline.encoder.blend.MAX_KEPT_ROWS", 450)
    rows = Rows(1500, signal=1)
    labels = rows.labels.copy()
    rows.labels[:, 0] = 0
    blend = rows.fit(600, validated=False).blend
    more = np.flatnonzero(labels[:900, 0])
    texts = [rows.texts[row] for row in more]
    blend = blend.updated(texts, csr_array(labels[more, ::-1]), np.arange(N_LEAVES)[::-1], Run(Runner(1)))
    assert blend.vectors.labels.sum(axis=0).tolist() == [15] * N_LEAVES
    answers = blend.revise(rows.texts[NEW], np.full((600, 1), -1), np.zeros((600, 1))).leaves[:, 0]
    is_right = answers == labels[NEW, ::-1].argmax(axis=1)
    assert is_right.mean() > 0.95 and is_right[labels[NEW, 0] > 0].mean() > 0.9


def test_a_stored_or_shipped_blend_answers_the_same_without_its_source(tmp_path):
    texts = ["ripe pears", "red kite", "nuts"]
    blend = fitted_blend(load_encoder(tiny.write(tmp_path)), texts, csr_array(np.eye(3))).blend
    (tmp_path / "model.safetensors").unlink()
    described, arrays = blend.to_stored()
    unknown = np.full((3, 3), -1), np.zeros((3, 3))
    for copy in Blend.from_stored(json.loads(json.dumps(described)), arrays), pickle.loads(pickle.dumps(blend)):
        assert copy.revise(texts, *unknown).leaves[:, 0].tolist() == [0, 1, 2]
        assert (copy.revise(texts, *unknown).probabilities == blend.revise(texts, *unknown).probabilities).all()
    for name in ("rows", "leaf_weights", "whitening_mean", "label_leaves"):
        with pytest.raises(ValueError):
            Blend.from_stored(described, arrays | {name: arrays[name][:-1]})
