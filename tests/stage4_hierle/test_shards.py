"""The default recipe on a corpus that outgrows its sample, and with several shards."""

import numpy as np
import pyarrow as pa
import pytest

from pipeline.model.store import model_id
from pipeline.runtime import parallel
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage4_hierle.weights import layout
from pipeline.stages import five_stages
from pipeline.training import counting
from tests.training.corpora import part_of

N_ROWS = 600


def corpus(first=0):
    """Each text is known only by a word of its own, so its answer is right only if it was learnt. Sorted by label."""
    letters = np.random.default_rng(first).choice(list("bcdfghjklmnpqrtvwxz"), (N_ROWS, 9))
    return ["".join(word) for word in letters], [(f"top{n // 200}", f"leaf{n // 50}") for n in range(N_ROWS)]


def fit(texts, labels, rows_per_part=N_ROWS, workers=1, earlier=None, **settings):
    starts = range(0, len(texts), rows_per_part)
    parts = [part_of(texts[i : i + rows_per_part], labels[i : i + rows_per_part]) for i in starts]
    return five_stages(parts, Settings(**settings), Run(Runner(workers)), earlier=earlier)


def solvers_accuracy(model, texts, labels):
    """The centroids come from every row's sums, so only the solver's own scores tell what reached the solver."""
    best = model.scorer.leaf_model.candidates(model.vectoriser.from_texts(pa.array(texts)).matrix, 1).leaves[:, 0]
    return np.mean(best == model.taxonomy.encode(labels))


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(counting, "MAX_SAMPLED", 150)
    monkeypatch.setattr(parallel, "MIN_RUN_SIZE", 20)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("shards", [None, 3])
def test_every_row_is_learnt_though_few_are_kept_and_parts_and_workers_change_nothing(monkeypatch, shards, is_large):
    monkeypatch.setattr(layout, "MAX_DENSE_NODES", 5 if is_large else 1000)
    trained = fit(*corpus(), shards=shards)
    assert 100 < trained.counted.n_rows < 220 and trained.model.info["n_train"] == N_ROWS
    assert len(trained.model.scorer.sources.neighbours.leaves) == trained.counted.n_rows
    assert trained.model.info["chosen"]["shards"] == (shards or 1)
    assert solvers_accuracy(trained.model, *corpus()) == 1
    assert model_id(fit(*corpus(), rows_per_part=70, workers=3, shards=shards).model) == model_id(trained.model)


@pytest.mark.parametrize("n_earlier", [100, N_ROWS])
def test_later_rows_are_learnt_on_top_of_the_earlier_ones(n_earlier):
    texts, labels = (column[:: N_ROWS // n_earlier] for column in corpus())
    model = fit(*corpus(1), earlier=fit(texts, labels, shards=2), shards=2).model
    assert solvers_accuracy(model, texts, labels) == solvers_accuracy(model, *corpus(1)) == 1


def test_more_shards_than_rows_do_no_harm():
    texts, labels = (column[::100] for column in corpus())
    assert solvers_accuracy(fit(texts, labels, shards=1000).model, texts, labels) == 1
