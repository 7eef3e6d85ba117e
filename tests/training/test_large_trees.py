from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.run import main
from pipeline.stage4_hierle.recipes import Accurate
from pipeline.stage4_hierle.weights.layout import MAX_DENSE_NODES
from tests.commands import shop
from tests.training.corpora import trained


def test_above_the_shortlists_threshold_the_saved_model_is_as_good_as_it_says(shared):
    """Release 2 is right on 29% of these rows, with a mean confidence of .42. No generated tree showed that."""
    rows = pq.read_table(shared / "corpora" / "tibsid" / "train.parquet")
    rows = rows.take(np.random.default_rng(0).permutation(len(rows))[:25_000]).to_pydict()
    texts, labels = rows["text"], [list(map(tuple, paths)) for paths in rows["paths"]]
    model = trained(texts[2000:], labels[2000:], multi_label=True)
    answers = model.predict(pa.array(texts[:2000]), top_k=20)
    best = [model.taxonomy.leaf_paths[leaf] for leaf in answers.leaves[:, 0]]
    accuracy = np.mean([path in paths for path, paths in zip(best, labels, strict=False)])
    assert model.taxonomy.n_leaves > MAX_DENSE_NODES
    assert accuracy > 0.48 and abs(accuracy - np.nanmean(answers.confidences[:, 0])) < 0.05
    assert (answers.confidences[:, 19] > 0).all() and (np.diff(answers.confidences, axis=1) <= 0).all()


@pytest.mark.parametrize("flags", [[], ["--force"]])
def test_a_final_fit_that_is_worse_than_the_validated_one_replaces_nothing(tmp_path, monkeypatch, capsys, flags):
    def spoilt(recipe, given, *others):
        fit = sound(recipe, given, *others)
        keys = fit.vocabulary.keys if given.held is not None else np.roll(fit.vocabulary.keys, 7)
        return replace(fit, vocabulary=replace(fit.vocabulary, keys=keys))

    shop.write(tmp_path / "labelled.csv", shop.listings())
    command = ["fit", "--corpus", str(tmp_path / "labelled.csv"), "--model", str(tmp_path / "model"), *flags]
    assert main(command) == 0
    before, sound = (tmp_path / "model" / "model.json").read_bytes(), Accurate.fit
    monkeypatch.setattr(Accurate, "fit", spoilt)
    assert main(command) == 3 and "so it is not saved" in capsys.readouterr().err
    assert (tmp_path / "model" / "model.json").read_bytes() == before
