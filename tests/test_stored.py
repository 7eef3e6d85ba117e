"""Models and predictions as each release wrote them. They were made from model-written texts, and never change."""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from pipeline import Categoriser
from pipeline.run import main

STORED = Path(__file__).parent / "stored"
MODELS = [f"{version}/{recipe}" for version in (1, 2) for recipe in ("paper", "fast", "accurate")]
MODELS += ["2/several-labels", "2/several-parents"]
# These have over 20 leaves, and categories that differ only in how a word is written. They answered varied.csv.
VARIED = ["1/kana", "1/user-dict", "2/updated-from-1", "2/varied", "3/varied", "3/fast", "3/wide"]


def assert_close(found, expected):
    """Equal, but for the last bits of a confidence, which differ between processors."""
    if isinstance(expected, dict):
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    else:
        assert found == (pytest.approx(expected, abs=1e-4) if isinstance(expected, float) else expected)


def stored_and_new_answers(model, folder):
    old = pq.read_table(STORED / f"{model}.parquet")
    texts = STORED / ("varied.csv" if model in VARIED else "texts.csv")
    flags = ["--model", STORED / model, "--input", texts, "--output", folder / "new.parquet"]
    flags += ["--reject-rate", 0.2] if "scope_score" in old.column_names else []
    flags += ["--top-k", max(map(len, old["alternatives"].to_pylist()))]
    assert main(["predict", *map(str, flags), "--min-confidence", "0.5"]) == 0
    new = pq.read_table(folder / "new.parquet")
    assert new.select(old.column_names).schema.types == old.schema.types
    return old, new


@pytest.mark.parametrize("model", MODELS + VARIED)
def test_a_stored_model_gives_its_stored_answers(model, tmp_path):
    old, new = stored_and_new_answers(model, tmp_path)
    assert_close(new.to_pylist(), old.to_pylist())


def test_a_stored_model_with_an_encoder_gives_its_stored_answers(tmp_path):
    """The encoder is tiny, with random weights. Processors round its 8-bit products differently."""
    pytest.importorskip("onnxruntime")
    old, new = stored_and_new_answers("2/encoder", tmp_path)
    for stored, found in zip(old["alternatives"].to_pylist(), new["alternatives"].to_pylist(), strict=True):
        confidences = {tuple(each["path"]): each["confidence"] for each in found}
        for best in stored[:1]:
            assert confidences[tuple(best["path"])] == pytest.approx(best["confidence"], abs=0.02)


@pytest.mark.parametrize("model", ["1/fast", "2/fast"])
def test_a_stored_model_can_still_be_updated(model, tmp_path):
    shutil.copytree(STORED / model, tmp_path / "model")
    categoriser = Categoriser.load(tmp_path / "model")
    before = categoriser.predict(["火锅 tickets"])
    categoriser.update(["stunt kite", "box kite"], [["Toys"]] * 2)
    assert categoriser.predict(["火锅 tickets", "kite"]) == [*before, ["Toys"]]


def test_an_update_drops_the_rare_words_that_an_old_model_spelt(tmp_path):
    def spelt(folder):
        return b"".join(file.read_bytes() for file in folder.glob("surface_forms.text*"))

    categoriser = Categoriser.load(STORED / "2/updated-from-1")
    categoriser.update(["box kite"], [["Toys", "Kites"]])
    categoriser.save(tmp_path / "model")
    assert b"stunt" in spelt(STORED / "2/updated-from-1")
    assert b"stunt" not in spelt(tmp_path / "model") and b"carpet" in spelt(tmp_path / "model")
