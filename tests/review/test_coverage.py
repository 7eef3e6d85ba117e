import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.preprocessing import normalize

from pipeline.reading.memory import memory_part
from pipeline.review.coverage import most_representative
from pipeline.review.to_label import Shortlist


@pytest.mark.parametrize("seed", range(4))
def test_the_lazy_choice_is_the_plain_greedy_one(seed, monkeypatch):
    monkeypatch.setattr("pipeline.review.coverage.SIMILARITIES_PER_BLOCK", 300)
    random = np.random.default_rng(seed)
    X, weights = normalize(random.random((40, 30)) ** 8), random.random(40)
    cosines, chosen = X @ X.T, []
    for _ in range(8):
        totals = np.array([weights @ cosines[:, [*chosen, row]].max(axis=1) for row in range(40)])
        so_far = weights @ cosines[:, chosen].max(axis=1, initial=0)
        chosen.append(int(np.argmax(np.sqrt(weights) * (totals - so_far))))
    assert most_representative(csr_array(X), weights, np.arange(40), 8) == chosen


def test_a_shortlist_keeps_the_best_in_bounded_memory():
    priorities, shortlist = np.random.default_rng(0).permutation(1000), Shortlist(10)
    (batch,) = memory_part(list(map(str, priorities))).batches()
    shortlist.offer(batch, priorities)
    assert len(shortlist._entries) < 20
    assert [int(row.text) for row in shortlist.best()] == list(range(999, 989, -1))
